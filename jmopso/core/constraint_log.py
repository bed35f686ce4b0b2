"""The value of each constraint at a search's best points, for tables, and which of the constraints bind.

Algorithms keep only the total violation. So after each step, the best points are matched with the earlier
ones and the new ones by a hash, and take their constraint values along.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jmopso.core.points import Points
from jmopso.core.problem import RESERVED_CONSTRAINTS, RESERVED_EQUALITIES, Traits
from jmopso.kernels.pairs import barrier, fold, take

_HASHED_VARIABLES = 16  # at most, evenly spaced; the objectives and the violation are always hashed
_BINDING = 0.005  # a constraint binds if it is within this fraction of its typical size from 0
_TINY = 1e-30  # the size of a value of 0, for its logarithm


class ConstraintLog(NamedTuple):
    """It has a column for each of the problem's constraints, and then for each of its equalities."""

    sizes: (
        jax.Array
    )  # the largest geometric mean of each one's magnitude in any step, or 0 if it was never seen
    values: jax.Array | None  # at the best points, or None if the memory has them as `constraint_values`

    @classmethod
    def begin(cls, traits: Traits, memory: Any, dtype: Any) -> "ConstraintLog | None":
        if not (count := traits.n_constraints - traits.n_focus + traits.n_equalities):
            return None
        is_kept = hasattr(memory, "constraint_values") and memory.constraint_values(traits) is not None
        blank: list[Any] = [
            np.zeros(count, dtype),
            None if is_kept else np.full((memory.best.size, count), np.nan, dtype),
        ]
        return cls(*blank)


def update_sizes(sizes: jax.Array, values: jax.Array, is_finite: jax.Array) -> jax.Array:
    is_used = is_finite[:, None] & jnp.isfinite(values)
    logs, counts = (
        fold(jnp.add, jnp.where(is_used, jnp.log(abs(values) + _TINY), 0)),
        fold(jnp.add, is_used.astype(sizes.dtype)),
    )
    return jnp.where(counts > 0, jnp.maximum(sizes, jnp.exp(logs / counts)), sizes)


def follow_points(
    known: jax.Array, before: Points, new: Points, values: jax.Array, after: Points
) -> jax.Array:
    """Return the constraint values of `after`, given the `known` ones of `before` and those of `new`."""
    sources, targets = barrier((jnp.concatenate([_hash(before), _hash(new)]), _hash(after)))
    index = jnp.arange(len(sources), dtype=jnp.int32)[:, None]
    found = fold(jnp.maximum, jnp.where(sources[:, None] == targets[None, :], index, -1))
    return jnp.where(
        (found >= 0)[:, None], take(jnp.concatenate([known, values]), found.clip(min=0)), jnp.nan
    )


def _hash(points: Points) -> jax.Array:
    stride = -(-points.x.shape[1] // _HASHED_VARIABLES)
    columns = jnp.column_stack([points.x[:, ::stride], points.f, points.violation])
    words = jax.lax.bitcast_convert_type(columns, jnp.uint32).reshape(len(columns), -1)
    factors = np.random.default_rng(0).integers(2**32, size=(1, words.shape[1]), dtype=np.uint32) | np.uint32(
        1
    )
    return ((words ^ (words >> np.uint32(15))) * factors).sum(axis=1, dtype=jnp.uint32)


def get_values(state: Any) -> Any:
    """Return the constraint values at the state's best points, or None if they are not kept."""
    if (log := state.constraint_log) is None:
        return None
    if log.values is not None or not hasattr(state.memory, "constraint_values"):
        return log.values
    return state.memory.constraint_values(state.space.traits)


def to_columns(values: np.ndarray, sizes: np.ndarray, traits: Traits) -> dict[str, Any]:
    """Return a table's columns: g1, g2 and so on, then h1, h2 and so on, and the inequalities that bind."""
    n_constraints = traits.n_constraints - traits.n_focus
    values, columns, binding = np.where(sizes > 0, values, np.nan), {}, {}
    for letter, part, reserved in (
        ("g", slice(n_constraints), RESERVED_CONSTRAINTS),
        ("h", slice(n_constraints, None), RESERVED_EQUALITIES),
    ):
        own, own_sizes = values[:, part].T, sizes[:, part].T
        count = len(own)
        if count == reserved:  # ask and tell reserves this many, and fills those that are not told with 0
            count = np.flatnonzero((own_sizes > 2 * _TINY).any(axis=1)).max(initial=-1) + 1
        for index in range(count):
            columns[f"{letter}{index + 1}"] = own[index]
            if letter == "g":
                binding[f"g{index + 1}"] = own[index] >= -_BINDING * own_sizes[index]
    names = np.array(list(binding), object)
    return columns | (
        {"binding": [", ".join(names[row]) for row in np.transpose([*binding.values()])]} if binding else {}
    )
