"""Choosing which of many candidates to evaluate, by the values that a surrogate expects of them."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jmopso.core.points import Points, divisor
from jmopso.core.space import Space
from jmopso.kernels import pairs
from jmopso.kernels.pairs import columns, indices
from jmopso.parts.elite import Members

PASSED_OVER = 8  # taken off a score, to put it below all others


def candidates(x: jax.Array, outputs: jax.Array, space: Space, slack: Any = 0) -> Points:
    """Points whose expected objectives, constraints and equalities are `outputs`."""
    f, values = jnp.split(outputs, [space.n_obj], axis=1)
    if not values.size:
        return Points(x, f, jnp.zeros(len(x), f.dtype))
    is_equality = (indices(values.shape[1]) >= space.traits.n_constraints)[None, :]
    excess = jnp.where(is_equality, abs(values) - space.tolerance, values)
    # A constraint that is met exactly must not fail by the surrogate's rounding.
    excess = jnp.where(excess > 1e-4 * abs(values).max(axis=0, keepdims=True), excess, 0).sum(axis=1)
    return Points(x, f, jnp.where(excess > slack, excess, 0))


def gains(candidates: Points, members: Points, span: jax.Array) -> jax.Array:
    """How far each candidate is ahead of the members in its best objective; below -1 if it is infeasible."""
    own, theirs = columns(candidates.f / span), columns(members.f / span)
    rivals = members.finite & (members.violation <= 0)

    def lead(a: pairs.Columns, b: pairs.Columns) -> jax.Array:
        return (2 + functools.reduce(jnp.maximum, (p - q for p, q in zip(a, b, strict=True)))).clip(1, 3)

    gain = pairs.least(lead, [jnp.where(rivals, column, jnp.inf) for column in theirs], own) - 2
    excess = candidates.violation / divisor(pairs.folds((jnp.maximum, candidates.violation))[0])
    return jnp.nan_to_num(jnp.where(candidates.violation > 0, -2 - excess, gain), nan=-3)


def front_gains(new: Points, members: Members, span: jax.Array) -> jax.Array:
    """How far each row takes the front on: past a member, or into a gap that a full front would not have.

    While no member is feasible, the share of the least violation that it removes.
    """
    points, n_obj = members.points, new.f.shape[1]
    spacing = points.size ** (-1 / max(n_obj - 1, 1))
    margins = [
        (p[:, None] - q[None, :]) * unit
        for p, q, unit in zip(columns(points.f), columns(new.f), 1 / span.ravel(), strict=True)
    ]
    is_rival = ((members.rank == 0) & (points.violation == 0))[:, None]
    lead, past, least = pairs.folds(
        (jnp.minimum, jnp.where(is_rival, pairs.largest(margins), 1)),
        (jnp.maximum, jnp.where(is_rival, pairs.smallest(margins), 0)),
        (jnp.minimum, jnp.broadcast_to(points.violation[:, None], margins[0].shape)),
    )
    gain = jnp.where(new.violation == 0, jnp.maximum(lead.clip(max=1) - spacing / 2, past), 0)
    return jnp.where(new.finite, jnp.where(least > 0, 1 - new.violation / least, gain), 0).clip(min=0)


def best_of_each(score: jax.Array, hashes: jax.Array) -> jax.Array:
    """For each column of `(tries, rows)` scores, the flat index of its best, passing over others' picks."""
    own = indices(score.shape[1])

    def pick(score: jax.Array) -> jax.Array:
        return score.argmax(axis=0).astype(jnp.int32)

    def settle(_: Any, score: jax.Array) -> jax.Array:
        picked = hashes[pick(score), own]
        is_copy = ((picked[:, None] == picked[None, :]) & (own[:, None] < own[None, :])).any(axis=0)
        return jnp.where(is_copy[None, :] & (hashes == picked[None, :]), score - PASSED_OVER, score)

    return pick(lax.fori_loop(0, 4, settle, score)) * len(own) + own


def best_set(
    candidates: Points, score: jax.Array, span: jax.Array, hashes: jax.Array, most: int, count: Any
) -> jax.Array:
    """`most` rows, of which the first `count` are picked, best first.

    Each pick is then a rival of the rest, and its copies are passed over.
    """
    f = columns(candidates.f / span)

    def pick(turn: jax.Array, carry: tuple) -> tuple:
        score, picks = carry
        row = lax.argmax(score, 0, jnp.int32)
        lead = functools.reduce(jnp.maximum, (column[row] - column for column in f))
        score = jnp.minimum(score, lead.clip(min=-1))
        score = jnp.where(hashes != hashes[row], score, score - PASSED_OVER)
        return score, jnp.where(indices(most) == turn, row, picks)

    return lax.fori_loop(jnp.int32(0), jnp.int32(count), pick, (score, jnp.zeros(most, jnp.int32)))[1]
