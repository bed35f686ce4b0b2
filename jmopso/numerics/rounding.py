"""Rounding that keeps linear constraints: the largest remainder method, for any number of constraints."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jmopso.core.points import divisor
from jmopso.core.space import Space

_PRECISION = 1e-3  # of a unit's largest effect on a constraint
_PATIENCE = 12  # moves that bring the constraints no nearer; a path through a network takes several


class _Moves(NamedTuple):
    y: jax.Array
    values: jax.Array
    moved: jax.Array  # the way that each variable has gone; it never goes back
    best: jax.Array
    least: jax.Array  # the violation there
    idle: jax.Array
    visited: jax.Array  # a mix of the values at each recent point, so that they do not go round in a cycle


def rounded(
    space: Space, x: jax.Array, values: jax.Array, jacobian: jax.Array, is_wanted: Any = True
) -> jax.Array:
    """One point with its wide integers rounded, given the constraints' values and their Jacobian there.

    While a constraint is broken, the variable that repairs most for the least distance from `x` moves by one.
    Constraints that a real variable could repair are left to it.
    """
    is_wide, is_real = space.is_wide(), ~space.layout.is_integer()
    is_equality = (np.arange(len(values)) >= space.traits.n_constraints)[:, None]
    unit = abs(jacobian).max(axis=1)
    is_left = (is_real[None, :] & (jacobian != 0)).any(axis=1) | (unit == 0)
    weight = jnp.where(is_left, 0, 1 / divisor(unit))
    effects, nearest = jacobian * weight[:, None], jnp.where(is_wide, space.snap(x[None])[0], x)
    way = np.repeat(np.array([1, -1], x.dtype), len(x))
    mix = np.random.default_rng(0).uniform(1, 2, len(values)).astype(x.dtype)

    def violation(values: jax.Array) -> jax.Array:
        return (jnp.where(is_equality, abs(values), values) - _PRECISION).clip(min=0).sum(axis=0)

    def move(at: _Moves) -> _Moves:
        after = at.values[:, None] + jnp.tile(effects, 2) * way[None, :]
        left, y = violation(after), jnp.tile(at.y, 2) + way
        is_new = (abs((mix @ after)[None, :] - at.visited[:, None]) > _PRECISION).all(axis=0)
        repaired = violation(at.values[:, None]) - left
        cost = abs(y - jnp.tile(x, 2)) - 0.4  # near 0 for a variable that lay halfway between two values
        is_open = (y > jnp.tile(space.lower[0], 2)) & (y < jnp.tile(space.upper[0], 2))
        is_open &= is_new & jnp.tile(is_wide & effects.any(axis=0), 2) & (jnp.tile(at.moved, 2) != -way)
        # If no move repairs anything, the least harmful one may open a way.
        worth = jnp.where(repaired > _PRECISION, repaired / cost, repaired - 0.1 * cost)
        pick = jnp.where(is_open, worth, -jnp.inf).argmax()
        step = jnp.where(is_open & (jnp.arange(len(way)) == pick), way, 0).reshape(2, -1).sum(axis=0)
        y, is_better = at.y + step, is_open[pick] & (left[pick] < at.least - _PRECISION / 2)
        best, least = jnp.where(is_better, y, at.best), jnp.where(is_better, left[pick], at.least)
        moved, idle = jnp.where(step != 0, step, at.moved), jnp.where(is_better, 0, at.idle + 1)
        visited = jnp.append(at.visited[1:], mix @ after[:, pick])
        return _Moves(y, after[:, pick], moved, best, least, idle, visited)

    values = values * weight + effects @ (nearest - x)
    least = jnp.where(is_wanted, violation(values[:, None])[0], 0)
    start = _Moves(
        nearest, values, jnp.zeros_like(x), nearest, least, jnp.int32(0), jnp.full(_PATIENCE, mix @ values)
    )
    return lax.while_loop(lambda at: (at.least > 0) & (at.idle < _PATIENCE), move, start).best
