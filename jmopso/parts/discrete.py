"""An offspring's discrete variables: the likeliest of many tries, among those not yet evaluated."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jmopso.core.points import Points
from jmopso.core.space import Space
from jmopso.kernels.draws import Draws, pcg4d
from jmopso.parts import discrete_moves, screening
from jmopso.parts.additive import Additive
from jmopso.parts.elite import Members

SLOTS = 2**15
_MOST_NUMBERS = 2**20  # in all the tries of a step
_FEWEST_TRIES, _MOST_TRIES, _GREEDY_TRIES = 4, 24, 2
_SCREENED = 0.85  # the other offspring ignore the model, in case it is wrong


def record(seen: jax.Array, x: jax.Array, is_evaluated: jax.Array, space: Space) -> jax.Array:
    """The table of evaluated points' hashes. Of two that share a slot, one is forgotten."""
    hashes = hashed(space.snap(x))
    return seen.at[hashes % SLOTS].max(jnp.where(is_evaluated, hashes, 0))


def is_among(hashes: jax.Array, seen: jax.Array) -> jax.Array:
    return seen[hashes % SLOTS] == hashes


def likeliest(
    draws: Draws,
    x: jax.Array,
    parents: Members,
    partners: jax.Array,
    members: Points,
    slack: Any,
    seen: jax.Array,
    model: Additive | None,
    space: Space,
    move: Any = None,
) -> jax.Array:
    """The offspring `x` with new discrete variables. A permutation makes its row's `move`.

    `partners` are `(3, size, n_var)` positions. A violation up to `slack` counts as none.
    """
    size, n_var = x.shape
    tries = int(
        np.clip(_MOST_NUMBERS // (size * (n_var + space.layout.options().sum())), _FEWEST_TRIES, _MOST_TRIES)
    )
    tries = tries if discrete_moves.has_flips(space) else _FEWEST_TRIES  # no model tells them apart
    moves = None if move is None else jnp.tile(move, tries)
    own = parents.take(jnp.arange(tries * size) % size)
    own = own._replace(points=own.points._replace(x=space.snap(own.points.x)))
    order = jnp.repeat(jnp.linspace(0, 1, tries, dtype=x.dtype), size)
    mates = jnp.resize(partners, (tries * size, n_var))
    y = discrete_moves.varied(
        draws, jnp.tile(x, (tries, 1)), own.points.x, mates, space, order[:, None] ** 6, moves
    )
    score = -order
    if model is not None:
        span = members.extent()[1]
        y = _with_greedy(draws, y, own.take(jnp.arange(_GREEDY_TRIES * size)), model, span, space)
        expected = screening.candidates(y, own.outputs + model.change(y, own.points.x, space), space, slack)
        rivals = members._replace(violation=jnp.where(members.violation <= slack, 0, members.violation))
        is_screened = jnp.tile(draws.uniform((size,)) < _SCREENED, tries) & own.points.finite
        score = jnp.where(is_screened, screening.gains(expected, rivals, span), score)
    hashes = hashed(y)
    score = jnp.where(is_among(hashes, seen), score - screening.PASSED_OVER, score)
    return y[screening.best_of_each(score.reshape(tries, size), hashes.reshape(tries, size))]


def hashed(x: jax.Array) -> jax.Array:
    """Of rows that are already snapped."""
    words = jax.lax.bitcast_convert_type(jnp.where(x == 0, 0, x), jnp.uint32).reshape(len(x), -1)
    place = jnp.arange(words.shape[1], dtype=jnp.uint32)[None, :]
    return pcg4d(words, place, words >> np.uint32(16), place)[0].sum(axis=1, dtype=jnp.uint32)


def _with_greedy(
    draws: Draws, y: jax.Array, own: Members, model: Additive, span: jax.Array, space: Space
) -> jax.Array:
    """The first rows' bits repaired and improved, each for random weights, without undoing its own flips."""
    if own.values is None or not (space.layout.options() == 2).any():
        return y
    first, (gains, effects) = y[: own.points.size], jnp.split(model.of_bits(space), [space.n_obj])
    values = own.values + model.change(first, own.points.x, space, slice(space.n_obj, None))
    weights = -jnp.log(1 - draws.uniform(own.points.f.shape)) / span
    return y.at[: len(first)].set(
        discrete_moves.greedy(first, first != own.points.x, values, weights @ gains, effects, space)
    )
