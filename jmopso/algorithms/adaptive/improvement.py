"""The expected hypervolume improvement of points, under a Gaussian process for each objective.

A hypervolume is an integral over the rays from the reference point. So a sample of rays, each with one draw
of the objectives, estimates the improvement in any number of objectives.
"""

import numpy as np

from jmopso.core.space import Space
from jmopso.numerics.features import features
from jmopso.numerics.gaussian_process import GaussianProcess
from jmopso.parts.contributions import REFERENCE
from jmopso.parts.surrogate import Training

_RAYS = 256
_FAR = 3.0  # ranges of the front, by which a far reference point lies beyond it at least
_OLDEST = 12  # points show how far the objectives range over the whole box
_CAPPED, _LEAST_CAP = 0.9, 2.0  # a quantile of an objective, and ranges of the front
_SAME = 1e-10  # a squared distance between features


class Improvement:
    """Objectives are scaled so that the best values are 0, and the reference point is 1.

    A reference point that `is_far` favours points that would extend the front over those that fill it.
    """

    def __init__(self, training: Training, space: Space, is_far: bool, random: np.random.Generator) -> None:
        u, outputs = features(training.x, space, xp=np), np.asarray(training.outputs)
        is_tried, is_known = outputs[:, 0] != np.inf, np.isfinite(outputs).all(axis=1)
        f, values = np.hsplit(outputs[is_known], [space.n_obj])
        self._space, self._tried, self._has_failed = space, u[is_tried], ~is_known[is_tried]
        self._is_equality = np.arange(values.shape[1]) >= space.traits.n_constraints
        is_feasible = (np.where(self._is_equality, abs(values) - space.tolerance, values) <= 0).all(axis=1)

        low, span = _extent_of_front(f[is_feasible] if is_feasible.any() else f)
        beyond = np.maximum(f[-_OLDEST:].max(axis=0) - low - span, _FAR * span)
        unit = REFERENCE * span + beyond * (is_far or not span.all())
        z = (f - low) / (unit := np.where(unit > 0, unit, 1))
        # A few dreadful values would bend the fit among the good ones.
        capped = np.minimum(z, np.maximum(np.quantile(z, _CAPPED, axis=0), _LEAST_CAP * span / unit))
        self._objectives = [GaussianProcess.fit(u[is_known], column[:, None]) for column in capped.T]
        self._constraints = GaussianProcess.fit(u[is_known], values) if values.size else None

        rays = abs(random.standard_normal((space.n_obj, _RAYS))) + 1e-6
        self._reciprocals = np.linalg.norm(rays, axis=0) / rays / space.n_obj**0.5
        self._normals = random.standard_normal(rays.shape)
        self._best = self._volumes(z[is_feasible], 0 * z[is_feasible]).max(axis=0, initial=0)

    def draw(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each point, the volume that it dominates along each ray, and its probability of feasibility.

        That is 0 for a point that is known, or whose nearest known point failed.
        """
        from scipy.special import ndtr  # it is slow to import, and few runs need it

        u = features(x, self._space, xp=np)
        mean, deviation = map(np.hstack, zip(*(each.predict(u) for each in self._objectives), strict=True))
        apart = (self._tried**2).sum(axis=1) - 2 * u @ self._tried.T + (u**2).sum(axis=1, keepdims=True)
        chance = np.ones(len(u))
        if self._constraints:
            values, spread = self._constraints.predict(u)
            values /= spread + np.where(self._is_equality, self._space.tolerance, 0) + 1e-30
            chance = np.where(self._is_equality, np.exp(-(values**2) / 2), ndtr(-values)).prod(axis=1)
        is_useless = self._has_failed[apart.argmin(axis=1)] | (apart.min(axis=1) < _SAME)
        return self._volumes(mean, deviation), np.where(is_useless, 0, chance)

    def score(self, volumes: np.ndarray, chance: np.ndarray) -> np.ndarray:
        """The expected improvement. Where no draw improves, it is the nearest miss, which is below 0."""
        lead = volumes - self._best
        expected = lead.clip(min=0).mean(axis=1) * chance
        return np.where(expected > 0, expected, np.where(chance > 0, lead.max(axis=1) + chance - 1, -np.inf))

    def count_on(self, volumes: np.ndarray) -> None:
        """Take these points as evaluated. All share their draws, so points near them then gain little."""
        self._best = np.maximum(self._best, volumes.max(axis=0, initial=0))

    def _volumes(self, mean: np.ndarray, deviation: np.ndarray) -> np.ndarray:
        reach = np.full((len(mean), _RAYS), np.inf, np.float32)
        for centre, spread, normals, reciprocals in zip(
            mean.T, deviation.T, self._normals, self._reciprocals, strict=True
        ):
            own, drawn = np.c_[1 - centre, spread], np.stack([reciprocals, normals * reciprocals])
            np.minimum(reach, own.astype(np.float32) @ drawn.astype(np.float32), out=reach)
        return reach.clip(min=0) ** len(self._reciprocals)


def _extent_of_front(f: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The lowest values and the ranges of the rows that no other dominates."""
    no_worse = (f[:, None] <= f[None, :]).all(axis=-1)
    front = f[~(no_worse & ~no_worse.T).any(axis=0)]
    return front.min(axis=0), np.ptp(front, axis=0)
