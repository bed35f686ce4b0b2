"""The value of each constraint at a search's best points, for tables, and which of the constraints bind.

Algorithms keep only the total violation. So after each step, the best points are matched with the earlier
ones and the new ones by a hash, and take their constraint values along.
"""

from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jmopso.core.points import Points
from jmopso.core.problem import RESERVED_CONSTRAINTS, RESERVED_EQUALITIES, Traits
from jmopso.kernels.pairs import barrier, fold, take

# A point with more variables than the first number is hashed by its values, and this many of its variables.
_MAX_HASHED, _SAMPLED = 1000, 64
_BINDING = 0.005  # a constraint binds if it is within this fraction of its typical size from 0
_MAX_AVERAGED = 24  # of a step's points; more would slow a cheap step
_DROPPED_BITS = 8  # so that the leading bits of those float32s add up within an int32
_TINY = 1e-30  # the size of a value of 0, for its logarithm


class ConstraintLog(NamedTuple):
    """It has a column for each of the problem's constraints, and then for each of its equalities.

    An unknown value is +inf, since a NaN would stop a user who has turned on `jax_debug_nans`.
    """

    sizes: (
        jax.Array
    )  # the largest geometric mean of each one's magnitude in any step, or 0 if it was never seen
    values: Any = None  # at the best points, or None if the memory has them as `constraint_values`
    hashes: Any = None  # of those points

    @classmethod
    def begin(cls, traits: Traits, memory: Any, dtype: Any) -> "ConstraintLog | None":
        if not (count := traits.n_own_constraints + traits.n_equalities):
            return None
        blank: list[Any] = [np.zeros(count, dtype)]
        if not hasattr(memory, "constraint_values") or memory.constraint_values(traits) is None:
            blank += [
                np.full((memory.best.size, count), np.inf, dtype),
                np.zeros(memory.best.size, np.uint32),
            ]
        return cls(*blank)


def update_sizes(sizes: Any, values: Any, is_finite: Any, xp: ModuleType) -> Any:
    """Raise each size to the geometric mean of a step's magnitudes, in arrays of `xp`.

    A float's leading bits stand for its logarithm, so that NumPy and XLA give exactly the same answer.
    """
    values, is_finite = values[:_MAX_AVERAGED], is_finite[:_MAX_AVERAGED]
    is_used = is_finite[:, None] & xp.isfinite(values)
    magnitudes = xp.where(is_used, abs(values), 0).clip(_TINY, 1 / _TINY).astype(np.float32)
    totals = xp.where(is_used, magnitudes.view(np.int32) >> _DROPPED_BITS, 0).sum(axis=0, dtype=np.int32)
    means = totals // is_used.sum(axis=0, dtype=np.int32).clip(min=1)
    return xp.maximum(sizes, (means << _DROPPED_BITS).view(np.float32).astype(sizes.dtype))


def follow_points(log: ConstraintLog, new: Points, values: jax.Array, best: Points) -> ConstraintLog:
    """Return the log of the `best` points, each of which was among the best before, or is `new`."""
    new_hashes, hashes = barrier((_hash(new), _hash(best)))
    sources = barrier(jnp.concatenate([log.hashes, new_hashes]))
    is_usable = jnp.concatenate([jnp.ones(best.size, bool), new.finite])  # a row may not have been evaluated
    index = jnp.where(is_usable, jnp.arange(len(sources), dtype=jnp.int32), -1)[:, None]
    found = fold(jnp.maximum, jnp.where(sources[:, None] == hashes[None, :], index, -1))
    known = take(jnp.concatenate([log.values, values]), found.clip(min=0))
    return log._replace(values=jnp.where((found >= 0)[:, None], known, jnp.inf), hashes=hashes)


def _hash(points: Points) -> jax.Array:
    def hash_rows(rows: jax.Array) -> jax.Array:
        words = jax.lax.bitcast_convert_type(rows, jnp.uint32).reshape(len(rows), -1)
        factors = np.random.default_rng(0).integers(2**32, size=(1, words.shape[1]), dtype=np.uint32)
        return ((words ^ (words >> np.uint32(15))) * (factors | np.uint32(1))).sum(axis=1, dtype=jnp.uint32)

    if points.x.shape[1] <= _MAX_HASHED:
        return hash_rows(points.x)
    return hash_rows(
        jnp.column_stack([points.x[:, :: points.x.shape[1] // _SAMPLED], points.f, points.violation])
    )


def get_values(state: Any) -> Any:
    """Return the constraint values at the state's best points, or None if they are not kept."""
    if (log := state.constraint_log) is None:
        return None
    if log.values is not None or not hasattr(state.memory, "constraint_values"):
        return log.values
    return state.memory.constraint_values(state.space.traits)


def to_columns(values: np.ndarray, sizes: np.ndarray, traits: Traits) -> dict[str, Any]:
    """Return a table's columns: g1, g2 and so on, then h1, h2 and so on, and the inequalities that bind."""
    n_constraints = traits.n_own_constraints
    values, columns, binding = np.where((sizes > 0) & (values < np.inf), values, np.nan), {}, {}
    for letter, part, reserved in (
        ("g", slice(n_constraints), RESERVED_CONSTRAINTS),
        ("h", slice(n_constraints, None), RESERVED_EQUALITIES),
    ):
        own, own_sizes = values[:, part].T, sizes[:, part].T
        count = len(own)
        if count == reserved:  # ask and tell reserves this many, and fills those that are not told with 0
            count = int(np.flatnonzero((own_sizes > 2 * _TINY).any(axis=1)).max(initial=0)) + 1
        for index in range(count):
            columns[f"{letter}{index + 1}"] = own[index]
            if letter == "g":
                binding[f"g{index + 1}"] = own[index] >= -_BINDING * own_sizes[index]
    names = np.array(list(binding), object)
    return columns | (
        {"binding": [", ".join(names[row]) for row in np.transpose([*binding.values()])]} if binding else {}
    )
