"""Places along a front for a few searchers to aim at, whatever its shape."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

from jmopso.core.points import Points, least_by
from jmopso.numerics.sqp import AUGMENTATION
from jmopso.parts.decomposition import weights
from jmopso.parts.elite import Members

_FAR = 100.0  # an offset that takes an objective out of play
_LAPS, PLACES_PER_LAP = 16, 8


def references(count: int, n_obj: int) -> np.ndarray:
    """`(count, n_obj)` offsets of aims. At the ends, the other objectives are too far off to matter."""
    spread = weights(count, n_obj)
    offsets = spread.max(axis=1, keepdims=True) - spread
    return np.where((spread.max(axis=1, keepdims=True) == 1) & (spread == 0), 3.0, offsets)


def nearest_members(members: Members, offsets: jax.Array) -> Points:
    """For each row of `offsets`, the member whose worst scaled objective less its offset is least."""
    (low, span), points = members.scale, members.points
    z = ((points.f - low) / span)[:, None, :]
    costs = (z - offsets[None, :, :]).max(axis=-1) + AUGMENTATION * z.sum(axis=-1)
    return points.take(least_by(jnp.broadcast_to(points.violation[:, None], costs.shape), costs))


def neighbours(count: int, n_obj: int) -> np.ndarray:
    """`(count, at most 2 n_obj - 2)`: the references nearest to each."""
    spread = weights(count, n_obj)
    apart = np.linalg.norm(spread[:, None] - spread[None, :], axis=-1) + np.diag(np.full(count, np.inf))
    return apart.argsort(axis=1, kind="stable")[:, : max(min(2 * n_obj - 2, count - 1), 1)]


@functools.cache
def tour(n_obj: int) -> np.ndarray:
    """Offsets to visit in turn: places that fill the front ever more finely, and the ends after every few."""
    # Roberts' sequence: multiples of the powers of this ratio cover a cube evenly, however many are taken.
    ratio = abs(np.roots([1, *[0] * (n_obj - 2), -1, -1])).max()
    turns = np.arange(_LAPS * PLACES_PER_LAP)
    cuts = np.sort((0.5 + np.outer(turns, ratio ** -np.arange(1, n_obj))) % 1, axis=1)
    spread = np.diff(cuts, axis=1, prepend=0, append=1).reshape(_LAPS, -1, n_obj)
    ends = np.broadcast_to(_FAR * (1 - np.eye(n_obj)), (_LAPS, n_obj, n_obj))
    return np.concatenate([spread.max(axis=2, keepdims=True) - spread, ends], axis=1).reshape(-1, n_obj)


def ends(points: Points) -> jax.Array:
    """The row that is best in each objective. A little of the others' sum breaks near ties."""
    low, span = points.extent()
    z = (points.f - low) / span
    violation = jnp.broadcast_to(points.violation[:, None], z.shape)
    return least_by(violation, z + AUGMENTATION * z.mean(axis=1, keepdims=True))


def is_end(points: Points) -> jax.Array:
    return (jnp.arange(points.size, dtype=jnp.int32)[None, :] == ends(points)[:, None]).any(axis=0)
