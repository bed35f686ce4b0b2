"""Choosing one point of a front, also known as multi-criteria decision making.

Each function takes a `Result`, a pandas table or an `(n, n_obj)` array, and returns the index of a row. For a
`Result`, that is a row of `result.front()`. Otherwise it is a row of what was given, so use `iloc` on a
table. A dominated point is never chosen.

The objectives are first normalised, so that the non-dominated points span 0 (best) to 1 (worst) in each.
A `Result` knows which objectives are maximised. So does `Result.table()`, unless `maximize` is given, and
from a whole table only the objectives are used. With arrays, the functions also work under `jit`.

Examples:
    >>> import jmopso
    >>> f = [[0, 10], [1, 2], [5, 1], [10, 0]]
    >>> f[jmopso.choose.knee(f)]
    [1, 2]
    >>> f[jmopso.choose.nearest(f, [6, 0])]
    [5, 1]
"""

import contextlib
from collections.abc import Mapping
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from jmopso import pareto
from jmopso._jax.tracing import has_tracer, is_tracing
from jmopso.core import checks
from jmopso.core.directions import objectives_only, reads_tables
from jmopso.core.result import Result

__all__ = ["knee", "nearest", "weighted"]

Array = jax.Array | np.ndarray
PerObjective = ArrayLike | Mapping[str, float]

_MIN_KNEE_DEPTH = 1e-3  # A knee's normalised sum is at least this much below that of every extreme point.


@objectives_only
@reads_tables
def knee(
    front: Result | ArrayLike, *, maximize: ArrayLike = False, mask: ArrayLike | None = None
) -> int | jax.Array:
    """Choose the knee point, where the front bulges farthest towards the ideal point.

    The knee is the point with the least sum of normalised objectives. In 2 objectives, that is the point
    farthest from the line through the front's two ends. A flat or concave front has no knee, and gives its
    most balanced point: the one whose worst normalised objective is least.

    Args:
        front: A `Result` of one run, a pandas table, or objective values of shape `(n, n_obj)`.
        maximize: Whether the objectives are maximised: one flag, or one for each objective. A `Result` uses
            its own flags.
        mask: Flags of shape `(n,)`. A point whose flag is False is ignored.

    Returns:
        The index of the chosen row of `front`, or of `front.front()` for a `Result`.

    Raises:
        ValueError: If the front is empty.
        TypeError: If a `Result` is traced, or comes with a `mask`.

    Examples:
        >>> import jmopso
        >>> jmopso.choose.knee([[0, 10], [1, 2], [5, 1], [10, 0]])
        1
    """
    points = _NormalisedFront(front, maximize, mask)
    xp, sums = points.xp, points.f.sum(axis=1)
    extremes = xp.where(points.mask[:, None], points.f, -1).argmax(axis=0)
    has_knee = sums[points.argmin(sums)] < sums[extremes].min() - _MIN_KNEE_DEPTH
    return points.argmin(xp.where(has_knee, sums, points.f.max(axis=1)))


@objectives_only
@reads_tables
def weighted(
    front: Result | ArrayLike,
    weights: PerObjective,
    *,
    maximize: ArrayLike = False,
    mask: ArrayLike | None = None,
) -> int | jax.Array:
    """Choose the point that minimises the weighted Tchebycheff (Chebyshev) function.

    A point's score is the largest of its normalised objectives, each times its weight. Unlike a weighted
    sum, this can choose a point on a concave part of the front. Ties go to the least sum of normalised
    objectives.

    Args:
        front: A `Result` of one run, a pandas table, or objective values of shape `(n, n_obj)`.
        weights: How much each objective matters, as numbers of at least 0. For a `Result` or a table this
            may be a dict by the objectives' names, where a missing name has the weight 0.
        maximize: Whether the objectives are maximised: one flag, or one for each objective. A `Result` uses
            its own flags.
        mask: Flags of shape `(n,)`. A point whose flag is False is ignored.

    Returns:
        The index of the chosen row of `front`, or of `front.front()` for a `Result`.

    Raises:
        ValueError: If the front is empty, a weight is negative, or all weights are 0.
        TypeError: If a `Result` is traced, or comes with a `mask`.

    Examples:
        >>> import jmopso
        >>> f = [[0, 10], [1, 2], [5, 1], [10, 0]]
        >>> jmopso.choose.weighted(f, [1, 1]), jmopso.choose.weighted(f, [1, 4])
        (1, 2)
    """
    points = _NormalisedFront(front, maximize, mask, weights)
    weights = points.read_vector("weights", _order_by_objective(front, weights, 0))
    if not has_tracer(weights) and ((weights < 0).any() or not weights.any()):
        raise ValueError(f"weights must be at least 0, and not all 0, not {weights[0].tolist()}")
    tchebycheff = (points.f * weights).max(axis=1)
    is_best = tchebycheff == tchebycheff[points.argmin(tchebycheff)]
    return points.argmin(points.xp.where(is_best, points.f.sum(axis=1), np.inf))


@objectives_only
@reads_tables
def nearest(
    front: Result | ArrayLike,
    aspiration: PerObjective,
    *,
    maximize: ArrayLike = False,
    mask: ArrayLike | None = None,
) -> int | jax.Array:
    """Choose the point nearest to an aspiration point.

    The distance is Euclidean, and is measured in the normalised objectives that have a wish.

    Args:
        front: A `Result` of one run, a pandas table, or objective values of shape `(n, n_obj)`.
        aspiration: The desired values, in the objectives' own units and signs, with None for an objective
            that you have no wish for. For a `Result` or a table this may be a dict by some objectives' names.
        maximize: Whether the objectives are maximised: one flag, or one for each objective. A `Result` uses
            its own flags.
        mask: Flags of shape `(n,)`. A point whose flag is False is ignored.

    Returns:
        The index of the chosen row of `front`, or of `front.front()` for a `Result`.

    Raises:
        ValueError: If the front is empty, or `aspiration` has no wish or one that is not finite.
        TypeError: If a `Result` is traced, or comes with a `mask`.

    Examples:
        >>> import jmopso
        >>> jmopso.choose.nearest([[0, 10], [1, 2], [5, 1], [10, 0]], [6, 0])
        2
    """
    points = _NormalisedFront(front, maximize, mask, aspiration)
    wishes: Any = _order_by_objective(front, aspiration, None)
    has_wish = np.ones(1, bool)
    if isinstance(wishes, list | tuple) and len(wishes) == points.f.shape[1]:
        has_wish, wishes = (
            np.array([wish is not None for wish in wishes]),
            [0 if wish is None else wish for wish in wishes],
        )
    if not has_wish.any():
        raise ValueError("aspiration is empty: give the desired value of at least one objective")
    gaps = points.f - points.normalise(points.read_vector("aspiration", wishes))
    distances = points.xp.where(has_wish[None, :], gaps**2, 0).sum(axis=1)
    if has_wish.all():
        return points.argmin(distances)
    is_nearest = distances == distances[points.argmin(distances)]  # the other objectives settle a tie
    return points.argmin(points.xp.where(is_nearest, points.f.sum(axis=1), np.inf))


def _order_by_objective(front: Result | ArrayLike, values: PerObjective, default: float | None) -> ArrayLike:
    """Turn a dict by the objectives' names into a list in their order. Other values pass through."""
    names = front.names if isinstance(front, Result) else list(getattr(front, "columns", ()))
    return checks.order_by_objective(values, names, default)


class _NormalisedFront:
    """A set of points, normalised so that its ideal point is 0 and its nadir point is 1.

    Attributes:
        xp: `jax.numpy` if the points, their mask or the user's `preference` are traced, and else `numpy`.
        mask: Flags of the non-dominated points.
        f: The normalised objectives. The rows outside `mask` are set to 1.
    """

    def __init__(
        self,
        front: Result | ArrayLike,
        maximize: ArrayLike,
        mask: ArrayLike | None,
        preference: PerObjective | None = None,
    ) -> None:
        if isinstance(front, Result):
            if has_tracer(front) or mask is not None:
                raise TypeError(
                    "under jit, or with a mask, give the arrays, and get a row of result.x: "
                    "choose.knee(result.f, mask=result.mask, maximize=result.maximize)"
                )
            maximize, front = front.maximize, front.front()[1]
        xp: ModuleType = jnp if has_tracer(front, mask, preference) else np
        f = checks.point_set("front", front)
        f = xp.asarray(f if has_tracer(f) else np.asarray(f), float)
        with jax.ensure_compile_time_eval() if xp is np and is_tracing() else contextlib.nullcontext():
            self.xp, self.mask = xp, xp.asarray(pareto.non_dominated(f, maximize=maximize, mask=mask))
        if xp is np and not self.mask.any():
            raise ValueError("the front is empty, so there is no point to choose")
        self._signs = np.where(np.broadcast_to(maximize, (1, f.shape[1])), -1, 1).astype(f.dtype)
        # The nadir point is a maximum, taken as the negated minimum of the negated values.
        self._ideal, nadir = (
            sign * xp.where(self.mask[:, None], sign * self._signs * f, np.inf).min(axis=0, keepdims=True)
            for sign in (1, -1)
        )
        self._span = xp.where(nadir > self._ideal, nadir - self._ideal, 1)
        self.f = xp.where(self.mask[:, None], self.normalise(f), 1)

    def normalise(self, f: Array) -> Array:
        """Map objectives from the user's units and signs to the normalised ones."""
        return (f * self._signs - self._ideal) / self._span

    def argmin(self, scores: Array) -> int | jax.Array:
        """Return the index of the non-dominated point with the least score."""
        index = self.xp.where(self.mask, scores, np.inf).argmin()
        return int(index) if self.xp is np else index

    def read_vector(self, name: str, values: ArrayLike) -> Array:
        """Check that there is one finite number for each objective, and return them as `(1, n_obj)`."""
        xp: ModuleType = jnp if has_tracer(values) else np
        vector = xp.asarray(values, self.f.dtype)
        if vector.shape != self.f.shape[1:] or not (has_tracer(vector) or np.isfinite(vector).all()):
            given = vector if has_tracer(vector) else vector.tolist()
            raise ValueError(
                f"{name} must be {self.f.shape[1]} finite numbers, one per objective, not {given}"
            )
        return vector[None, :]
