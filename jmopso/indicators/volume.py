"""The hypervolume indicator: exact while that is affordable, and estimated on request.

Each point spans a box with the reference point, and the hypervolume is the volume of the union of these
boxes. The functions here take `sides`, the boxes' side lengths, so that every box has a corner at the origin.

Traced values in up to 3 objectives use a dimension sweep in JAX. Everything else goes to moocore. For large
sets in 6 or more objectives, we do the outer levels of the WFG algorithm's recursion in Python and leave the
small subproblems to moocore, so that Ctrl-C can interrupt the computation.

References:
    While, Bradstreet and Barone, "A fast way of calculating exact hypervolumes", IEEE Transactions on
    Evolutionary Computation 16(1), 2012.
"""

import functools
from typing import NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from numpy.typing import ArrayLike

from jmopso.core import checks
from jmopso.core.directions import reads_tables
from jmopso.indicators.inputs import Array, Front, Scalar, read_arguments, reads_results
from jmopso.kernels import pairs

# For each number of objectives, two counts of non-dominated points. Past the first, the exact hypervolume
# takes seconds, and we warn. Past the second, it takes many minutes, and we refuse.
_POINT_LIMITS = {
    4: (200_000, 600_000),
    5: (30_000, 90_000),
    6: (2000, 20_000),
    7: (500, 4000),
    8: (200, 1200),
    9: (120, 450),
    10: (75, 225),
    11: (55, 135),
    12: (45, 95),
    13: (35, 72),
    14: (30, 58),
    15: (25, 50),
    16: (20, 44),
    17: (18, 40),
    18: (16, 37),
    19: (15, 35),
    20: (14, 33),
}
_POINT_LIMITS_PAST_20 = (12, 28)
_MIN_OBJECTIVES_TO_RECURSE = 6  # With fewer objectives, moocore gets the whole set in one call.
_ESTIMATE_WORK = 2**32  # An estimate aims at this product of its samples and its points.
_MIN_SAMPLES, _MAX_SAMPLES = 2**12, 2**18
_MIN_FILTER_BLOCK = 2000  # Dominated boxes are removed in blocks of at least this many.
_SLICES_PER_BATCH = 256  # This bounds the memory of the sweep in 3 objectives.


class SlowVolume(UserWarning):
    """The exact hypervolume may take minutes."""


class TooManyPoints(ValueError):
    """The exact hypervolume would take too long."""


def max_points_without_warning(n_obj: int) -> float:
    """Return how many points the exact hypervolume takes before it warns that it is slow.

    Only non-dominated points that are better than the reference point count.
    """
    return np.inf if n_obj <= 3 else _POINT_LIMITS.get(n_obj, _POINT_LIMITS_PAST_20)[0]


@reads_results
@reads_tables
def hypervolume(
    f: Front,
    reference: ArrayLike,
    *,
    mask: ArrayLike | None = None,
    maximize: ArrayLike = False,
    estimate: bool = False,
) -> Scalar:
    """Compute the hypervolume that a front dominates, up to a reference point.

    ```text
    hypervolume = volume of the union, over a in A, of the boxes {z : a[i] <= z[i] <= r[i] for all i}
    ```

    Here A is the set of points in `f`, r is the reference point, and i runs over the minimised objectives.
    A maximised objective is negated first. A point adds volume only if it is better than r in every
    objective.

    The cost grows exponentially with the number of objectives. So there is a warning past 2,000 non-dominated
    points in 6 objectives, 200 in 8 or 45 in 12, and a set that would take many minutes is refused.

    Under `jit`, `vmap` or `grad`, the computation is pure JAX for up to 3 objectives. With more, it is a
    callback to moocore, which has no derivative.

    Args:
        f: Objective values, of shape `(n, n_obj)`. Points that are not finite are ignored. A `Result` gives
            a value for each of its runs.
        reference: The reference point, of shape `(n_obj,)`, in the same units and signs as `f`. It is usually
            a little worse than the worst value of each objective on the front.
        mask: Flags of shape `(n,)`. A point whose flag is False is ignored.
        maximize: Whether the objectives are maximised: one flag, or one for each objective.
        estimate: Whether to approximate the value with `moocore.hv_approx`, which takes any number of points.
            For up to 3 objectives the value is always exact.

    Returns:
        The hypervolume, as a scalar. Higher is better, and an empty front gives 0.

    Raises:
        ValueError: If `reference` is not one finite point, or if there are too many points for the exact
            value.

    Examples:
        >>> import jmopso
        >>> float(jmopso.indicators.hypervolume([[1, 3], [2, 2], [3, 1]], [4.5, 4.5]))
        9.25
        >>> float(jmopso.indicators.hypervolume([[1, 3]], [2, 0], maximize=[False, True]))
        3.0

    References:
        Zitzler and Thiele, "Multiobjective optimization using evolutionary algorithms: a comparative case
        study", Parallel Problem Solving from Nature (PPSN V), 1998.
    """
    xp, f, mask, point = read_arguments(f, mask, reference, maximize)
    if point is None or point.ndim != 1:
        raise ValueError(f"reference must be one point, of shape {f.shape[1:]}, not {np.shape(point)}")
    sides = xp.where(mask[:, None], point[None, :] - f, 0).clip(min=0)
    if xp is np:
        return _volume_on_host(sides, estimate)
    if f.shape[1] <= 3:
        return _volume_by_sweep(sides)
    return _volume_by_callback(sides, estimate)


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def _volume_by_callback(sides: jax.Array, estimate: bool) -> jax.Array:
    shape = jax.ShapeDtypeStruct((), sides.dtype)
    return jax.pure_callback(
        lambda s: _volume_on_host(s, estimate).astype(s.dtype), shape, sides, vmap_method="sequential"
    )


@_volume_by_callback.defjvp
def _refuse_derivative(*_: object) -> NoReturn:
    raise TypeError(
        "hypervolume has a derivative in up to 3 objectives: beyond that it is computed outside JAX"
    )


def _volume_on_host(sides: Array, estimate: bool) -> np.float64:
    """Compute or estimate the volume in float64, and warn or refuse if the exact value is slow."""
    import moocore  # It is slow to import, and a run does not need it.

    sides = np.asarray(sides, np.float64)
    sides = sides[(sides > 0).all(axis=1)]
    if not len(sides) or sides.shape[1] == 1:
        return sides.max(initial=0)
    n_obj = sides.shape[1]
    if estimate and n_obj > 3:
        # hv_approx samples evenly spread directions, so it is most accurate on boxes scaled to a unit cube.
        scale = sides.max(axis=0)
        n_samples = int(np.clip(_ESTIMATE_WORK // len(sides), _MIN_SAMPLES, _MAX_SAMPLES))
        return np.prod(scale) * moocore.hv_approx(-sides / scale, ref=np.zeros(n_obj), nsamples=n_samples)
    warning_limit = max_points_without_warning(n_obj)
    if len(sides) > warning_limit:
        sides = _remove_dominated(sides, _POINT_LIMITS.get(n_obj, _POINT_LIMITS_PAST_20)[1])
    if len(sides) > warning_limit:
        advice = "pass estimate=True for a quick answer"
        slow = f"exact hypervolume of {len(sides):,} points in {n_obj} objectives may take minutes: {advice}"
        checks.warn(slow, SlowVolume)
    return np.float64(_exact_volume(sides))


def _exact_volume(sides: np.ndarray) -> float:
    """Sum each box's exclusive volume, as the WFG algorithm does.

    The boxes are sorted by their last side, longest first. Each adds its own volume, less its overlap with
    the earlier boxes. That overlap is a hypervolume in one objective fewer, in which most boxes are
    dominated.
    """
    import moocore

    n_obj = sides.shape[1]
    is_quick = len(sides) <= max(max_points_without_warning(n_obj) / 4, 8)
    if n_obj < _MIN_OBJECTIVES_TO_RECURSE or is_quick:
        return moocore.hypervolume(-sides, ref=np.zeros(n_obj))
    sides = sides[np.argsort(-sides[:, -1])]
    volume = sides[0].prod()
    for index, box in enumerate(sides[1:], 1):
        overlaps = np.minimum(sides[:index, :-1], box[:-1])
        overlap_volume = _exact_volume(overlaps[moocore.is_nondominated(-overlaps)])
        volume += box[-1] * (box[:-1].prod() - overlap_volume)
    return volume


def _remove_dominated(sides: np.ndarray, max_points: float) -> np.ndarray:
    """Return the boxes that lie inside no other box, or raise if more than `max_points` do.

    The boxes are filtered in blocks, largest volume first. No box lies inside a smaller one, so the count
    of kept boxes never falls, and an excess is found without filtering the rest.
    """
    import moocore

    sides, kept = sides[np.argsort(-np.log(sides).sum(axis=1))], sides[:0]
    block_size = int(max(2 * max_points, _MIN_FILTER_BLOCK))
    for start in range(0, len(sides), block_size):
        kept = np.concatenate([kept, sides[start : start + block_size]])
        kept = kept[moocore.is_nondominated(-kept)]
        if len(kept) > max_points:
            raise TooManyPoints(
                f"exact hypervolume in {sides.shape[1]} objectives is limited to {max_points:,} "
                "non-dominated points, and there are more: pass estimate=True, which uses moocore.hv_approx"
            )
    return kept


def _volume_by_sweep(sides: jax.Array) -> jax.Array:
    """Compute the volume in up to 3 objectives by a dimension sweep.

    An area is summed in strips, from the widest box to the narrowest. A volume is summed in slices along the
    third objective, each of which is such an area.
    """
    if sides.shape[1] == 1:
        return sides.max()
    sides = pairs.take(sides, pairs.order(-sides[:, 0]))
    widths = -jnp.diff(sides[:, 0], append=jnp.zeros(1, sides.dtype))

    def area(heights: jax.Array) -> jax.Array:
        return jnp.sum(widths * lax.cummax(heights))

    def slice_area(depth: jax.Array) -> jax.Array:
        return area(jnp.where(sides[:, 2] >= depth, sides[:, 1], 0))

    if sides.shape[1] == 2:
        return area(sides[:, 1])
    depths = jnp.sort(sides[:, 2])
    areas = lax.map(slice_area, depths, batch_size=min(len(sides), _SLICES_PER_BATCH))
    return jnp.sum(areas * jnp.diff(depths, prepend=jnp.zeros(1, sides.dtype)))
