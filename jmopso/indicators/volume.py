"""Hypervolume: exact up to a limit, and estimated on request."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jmopso.core import checks
from jmopso.core.directions import reads_tables
from jmopso.indicators.inputs import read
from jmopso.kernels import pairs

# By the number of objectives: past so many points the exact volume takes seconds, and then many minutes.
_POINTS = {4: (200_000, 600_000), 5: (30_000, 90_000), 6: (2000, 20_000), 7: (500, 4000), 8: (200, 1200)}
_POINTS |= {9: (120, 450), 10: (75, 225), 11: (55, 135), 12: (45, 95), 13: (35, 72), 14: (30, 58)}
_POINTS |= {15: (25, 50), 16: (20, 44), 17: (18, 40), 18: (16, 37), 19: (15, 35), 20: (14, 33)}
_POINTS_BEYOND = (12, 28)
_SLICED_FROM = 6  # objectives


class SlowVolume(UserWarning):
    """The exact hypervolume may take minutes."""


class TooManyPoints(ValueError):
    """The exact hypervolume would take too long."""


def most_points(n_obj: int) -> float:
    """That are answered without a warning: non-dominated points that are better than the reference."""
    return np.inf if n_obj <= 3 else _POINTS.get(n_obj, _POINTS_BEYOND)[0]


@reads_tables
def hypervolume(
    f: Any, reference: Any, *, mask: Any = None, maximize: Any = False, estimate: bool = False
) -> Any:
    """The volume that `f` dominates, up to the reference point (in the signs of `f`). Higher is better.

    Traced, it is pure JAX up to 3 objectives, and a callback to moocore beyond. The cost grows exponentially
    with the objectives, so it warns past 2,000 points in 6, 200 in 8 or 45 in 12, and refuses what would take
    many minutes.
    With `estimate`, over 3 objectives it is `moocore.hv_approx`, which takes any number of points.

    >>> float(hypervolume([[1, 3], [2, 2], [3, 1]], [4.5, 4.5]))
    9.25
    """
    xp, f, mask, reference = read(f, mask, reference, maximize)
    if reference is None or reference.ndim != 1:
        raise ValueError(f"reference must be one point, of shape {f.shape[1:]}, not {np.shape(reference)}")
    # Each point's box, as its sides from the reference point.
    sides = xp.where(mask[:, None], reference[None, :] - f, 0).clip(min=0)
    if xp is np:
        return _on_host(sides, estimate)
    if f.shape[1] <= 3:
        return _sweep(sides)
    return _by_callback(sides, estimate)


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def _by_callback(sides: jax.Array, estimate: bool) -> jax.Array:
    shape = jax.ShapeDtypeStruct((), sides.dtype)
    return jax.pure_callback(
        lambda s: _on_host(s, estimate).astype(s.dtype), shape, sides, vmap_method="sequential"
    )


@_by_callback.defjvp
def _no_derivative(*_: Any) -> Any:
    raise TypeError(
        "hypervolume has a derivative in up to 3 objectives: beyond that it is computed outside JAX"
    )


def _on_host(sides: Any, estimate: bool) -> np.float64:
    import moocore  # slow to import, and a run does not need it

    sides = np.asarray(sides, np.float64)
    sides = sides[(sides > 0).all(axis=1)]
    if not len(sides) or sides.shape[1] == 1:
        return sides.max(initial=0)
    n_obj = sides.shape[1]
    if estimate and n_obj > 3:
        # Its directions are spread evenly, so they sample a cube best.
        unit, samples = sides.max(axis=0), int(np.clip(2**32 // len(sides), 2**12, 2**18))
        return np.prod(unit) * moocore.hv_approx(-sides / unit, ref=np.zeros(n_obj), nsamples=samples)
    if len(sides) > (most := most_points(n_obj)):
        sides = _outermost(sides, _POINTS.get(n_obj, _POINTS_BEYOND)[1])
    if len(sides) > most:
        advice = "pass estimate=True for a quick answer"
        slow = f"exact hypervolume of {len(sides):,} points in {n_obj} objectives may take minutes: {advice}"
        checks.warn(slow, SlowVolume)
    return np.float64(_exact(sides))


def _exact(sides: np.ndarray) -> float:
    """Box by box, each less its overlap with the taller ones (While and others, 2012).

    The overlaps have one objective fewer and mostly hide one another, and each leaves room for Ctrl-C.
    """
    import moocore

    n_obj = sides.shape[1]
    if n_obj < _SLICED_FROM or len(sides) <= max(most_points(n_obj) / 4, 8):
        return moocore.hypervolume(-sides, ref=np.zeros(n_obj))
    sides = sides[np.argsort(-sides[:, -1])]
    volume = sides[0].prod()
    for index, box in enumerate(sides[1:], 1):
        overlaps = np.minimum(sides[:index, :-1], box[:-1])
        volume += box[-1] * (box[:-1].prod() - _exact(overlaps[moocore.is_nondominated(-overlaps)]))
    return volume


def _outermost(sides: np.ndarray, most: float) -> np.ndarray:
    """The boxes that lie in no other. None lies in a smaller one, so the largest show an excess early."""
    import moocore

    sides, kept = sides[np.argsort(-np.log(sides).sum(axis=1))], sides[:0]
    step = int(max(2 * most, 2000))
    for start in range(0, len(sides), step):
        kept = np.concatenate([kept, sides[start : start + step]])
        kept = kept[moocore.is_nondominated(-kept)]
        if len(kept) > most:
            raise TooManyPoints(
                f"exact hypervolume in {sides.shape[1]} objectives is limited to {most:,} non-dominated "
                "points, and there are more: pass estimate=True, which uses moocore.hv_approx"
            )
    return kept


def _sweep(sides: jax.Array) -> jax.Array:
    """The volume of a union of boxes at the origin, in slices from the widest box down."""
    if sides.shape[1] == 1:
        return sides.max()
    sides = pairs.take(sides, pairs.order(-sides[:, 0]))
    widths = -jnp.diff(sides[:, 0], append=jnp.zeros(1, sides.dtype))

    def area(heights: jax.Array) -> jax.Array:
        return jnp.sum(widths * lax.cummax(heights))

    if sides.shape[1] == 2:
        return area(sides[:, 1])
    levels = jnp.sort(sides[:, 2])
    areas = lax.map(
        lambda z: area(jnp.where(sides[:, 2] >= z, sides[:, 1], 0)), levels, batch_size=min(len(sides), 256)
    )
    return jnp.sum(areas * jnp.diff(levels, prepend=jnp.zeros(1, sides.dtype)))
