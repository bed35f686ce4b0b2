"""Choosing the settings to try, by an estimation-of-distribution algorithm with a surrogate.

The first round is a Latin hypercube. Each later round samples a kernel density around the elites, which are
the best points so far. The kernel has the elites' own covariance, so it follows ridges, such as that between
a swarm's inertia and its attraction. A Gaussian process screens these samples by its lower confidence bound.
It also smooths the scores, so that one lucky run counts for less.

References:
    López-Ibáñez, Dubois-Lacoste, Pérez Cáceres, Birattari and Stützle (2016). The irace package: iterated
        racing for automatic algorithm configuration. Operations Research Perspectives 3, 43-58.
"""

from typing import NamedTuple

import numpy as np

from jmopso.numerics.gaussian_process import GaussianProcess, blas_threads
from jmopso.tuning.settings import STATIC_LEVELS, SettingSpace

_ELITE_FRACTION, _MIN_ELITES = 0.15, 4  # the fraction is of one round's points
_BANDWIDTH = 1.1  # of the kernel, relative to the spread of the elites
_MIN_SPREAD = 0.1  # of the kernel, along every axis of the cube
_NEW_OPTION_RATE = 0.4  # how often a sample redraws one of its categorical settings
_NEW_PROGRAMS = 2  # the most compilations that a later round may ask for
_SAMPLES_PER_POINT = 8  # the surrogate picks one of this many
_CONFIDENCE = 2.0  # the lower confidence bound lies this many standard deviations below the mean
_SURROGATE_RUNS = 2.0  # the surrogate's prediction weighs as much as this many runs
_MAX_FITTED = 240  # points of the surrogate, of which half are the best and half are spread over the rest
_CAP_QUANTILE = 0.8  # scores are capped here, so that the surrogate does not spend itself on the failures
_MAX_ONE_HOT = 16  # the surrogate's inputs for one categorical setting; further options share them


class Trials(NamedTuple):
    """The points that have been tried. A lower score is better."""

    points: np.ndarray
    scores: np.ndarray
    runs: np.ndarray  # how many each score is the mean of


def sample_first(space: SettingSpace, rng: np.random.Generator, count: int) -> np.ndarray:
    """Return a Latin hypercube, in which the static settings take only a few combinations."""
    strata = rng.permuted(np.tile(np.arange(count), (space.n_axes, 1)), axis=1).T
    points = (strata + rng.random(strata.shape)) / count
    n_programs = min(count, space.n_options[space.is_static].max(initial=STATIC_LEVELS))
    programs = rng.permuted(np.tile(np.linspace(0, 1, n_programs), (space.n_axes, 1)), axis=1).T
    return space.snap(np.where(space.is_static, programs[np.arange(count) % n_programs], points))


class Sampler:
    """Proposes the points of the next round, given the trials so far."""

    def __init__(self, space: SettingSpace, trials: Trials) -> None:
        self._space, self._points = space, trials.points
        points, scores, runs = trials
        best, rest = np.split(np.argsort(scores), [_MAX_FITTED // 2])
        fitted = np.concatenate([best, rest[:: -(-len(rest) // len(best)) or 1]])
        capped = np.minimum(scores[fitted], np.quantile(scores, _CAP_QUANTILE))
        with blas_threads().limit(limits=1):
            self._surrogate = GaussianProcess.fit(self._encode(points[fitted]), capped[:, None])
        predicted, weight = self._predict(points[best])[0], runs[best] / (runs[best] + _SURROGATE_RUNS)
        smoothed = weight * scores[best] + (1 - weight) * predicted
        self._ranking = best[np.argsort(smoothed, kind="stable")]

    def _encode(self, points: np.ndarray) -> np.ndarray:
        """Give each option of a categorical setting an input of its own, since options have no order."""
        columns = []
        for column, n_options in zip(points.T, self._space.n_options, strict=True):
            option = (column * n_options).astype(int) % _MAX_ONE_HOT
            columns.append(np.eye(min(n_options, _MAX_ONE_HOT))[option] if n_options else column)
        return np.column_stack(columns)

    def _predict(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        with blas_threads().limit(limits=1):
            mean, deviation = self._surrogate.predict(self._encode(points))
        return mean[:, 0], deviation[:, 0]

    def _find_elites(self, round_size: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the best points, in order, and weights that fall with their rank."""
        elites = self._points[self._ranking[: max(round(_ELITE_FRACTION * round_size), _MIN_ELITES)]]
        weights = np.log(len(elites) + 1) - np.log(np.arange(1, len(elites) + 1))
        return elites, weights / weights.sum()

    def sample_next(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """Return `count` promising points around the elites."""
        space, (elites, weights) = self._space, self._find_elites(count)
        parents = elites[rng.choice(len(elites), _SAMPLES_PER_POINT * count, p=weights)]
        deviations = (elites - weights @ elites) * np.sqrt(weights)[:, None]
        steps = _BANDWIDTH * rng.normal(size=(len(parents), len(elites))) @ deviations
        steps += _MIN_SPREAD * rng.normal(size=parents.shape)
        is_categorical = space.n_options > 0
        is_redrawn = rng.random(parents.shape) * is_categorical.sum() < _NEW_OPTION_RATE
        options = np.where(is_redrawn, rng.random(parents.shape), parents)
        samples = space.snap(np.where(is_categorical, options, parents + steps))

        mean, deviation = self._predict(samples)
        bounds = (mean - _CONFIDENCE * deviation).reshape(count, _SAMPLES_PER_POINT)
        picks = bounds.argmin(axis=1) + _SAMPLES_PER_POINT * np.arange(count)
        picks = picks[np.argsort(bounds.min(axis=1))]
        return self._limit_compilations(samples[picks], parents[picks])

    def _limit_compilations(self, points: np.ndarray, parents: np.ndarray) -> np.ndarray:
        """Let the first few new combinations of static settings through. The others keep their parent's."""
        is_static = self._space.is_static
        programs = set(map(tuple, self._points[:, is_static].tolist()))
        most_programs = len(programs) + _NEW_PROGRAMS
        for point, parent in zip(points, parents, strict=True):
            if len(programs) < most_programs:
                programs.add(tuple(point[is_static]))
            elif tuple(point[is_static]) not in programs:
                point[is_static] = parent[is_static]
        return points

    def choose_finalists(self, round_size: int) -> np.ndarray:
        """Return the points to race: the best ones, and the mean of the elites, in which noise cancels."""
        elites, weights = self._find_elites(round_size)
        is_fixed = self._space.is_static | (self._space.n_options > 0)
        weights = weights * (elites == elites[0])[:, is_fixed].all(axis=1)
        mean = np.where(is_fixed, elites[0], weights @ elites / weights.sum())
        best = self._points[self._ranking[: int(round_size**0.5)]]
        return np.concatenate([self._space.snap(mean[None]), best])
