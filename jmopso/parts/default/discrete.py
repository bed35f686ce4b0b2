"""Choosing each child's discrete variables: the likeliest of many tries, among those not yet evaluated."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jmopso.core.points import Points
from jmopso.core.space import Space
from jmopso.core.state import State
from jmopso.kernels.draws import Draws, pcg4d
from jmopso.parts import elite
from jmopso.parts.default import flips, screening
from jmopso.parts.default.additive import Additive
from jmopso.parts.default.chain import Batch, Late, Outcome, advance
from jmopso.parts.elite import Members

SLOTS = 2**15
_MOST_NUMBERS = 2**20  # in all the tries of a step
_FEWEST_TRIES, _MOST_TRIES, _GREEDY_TRIES = 4, 24, 2
_MEMORY = 0.98  # of a move's credit, from step to step: late in a run, gains are rare
_SCREENED = 0.85  # the other children ignore the model, in case it is wrong


class Credit(NamedTuple):
    """How the moves for orders have fared: nobody says whether neighbours, places or precedence matter."""

    earned: jax.Array
    tries: jax.Array
    made: jax.Array  # by each row being evaluated

    def drawn(self, draws: Draws, count: int) -> jax.Array:
        return elite.drawn_moves(draws, elite.odds(self.earned, self.tries, False), count)

    def learned(self, outcome: Outcome) -> "Credit":
        gains = advance(outcome.born.points, outcome.members)
        made = jnp.where(outcome.is_bred, self.made, -1)
        earned, tries = elite.credited(0 * self.earned, 0 * self.tries, made, jnp.sign(gains))
        return Credit(_MEMORY * self.earned + earned, _MEMORY * self.tries + tries, self.made)


class Flips(NamedTuple):
    seen: jax.Array  # hashes of evaluated points; of two that share a slot, one is forgotten
    model: Additive | None  # of variables other than orders
    parents: Members  # of the rows being evaluated
    credit: Credit | None = None

    @classmethod
    def begin(cls, members: Members, rows: int, space: Space) -> "Flips":
        even = jnp.ones(flips.move_count(space), members.v.dtype)
        return cls(
            seen=jnp.zeros(SLOTS, jnp.uint32),
            model=Additive.begin(members, space) if flips.has_flips(space) else None,
            parents=members.take(jnp.arange(rows)),
            credit=Credit(even, even, jnp.full(rows, -1, jnp.int32)) if space.layout.orders else None,
        )

    def proposed(self, batch: Batch, members: Members, state: State, draws: Draws) -> tuple[Batch, "Flips"]:
        credit = self.credit and self.credit._replace(made=self.credit.drawn(draws, len(batch.x)))
        x = likeliest(
            draws, batch, batch.elite.points, self.seen, self.model, state.space, credit and credit.made
        )
        return batch._replace(x=x, seen=self.seen), self._replace(parents=batch.parents, credit=credit)

    def learned(self, outcome: Outcome, state: State) -> tuple[Outcome, "Flips"]:
        return outcome, self._replace(
            seen=noted(self.seen, outcome.born.points, state),
            model=self.model and self.model.learned(state, outcome.born, self.parents),
            credit=self.credit and self.credit.learned(outcome),
        )

    def informed(self, late: Late, members: Members, state: State) -> tuple[Members, "Flips"]:
        state = dataclasses.replace(state, due=late.born.points.finite)
        return members, self._replace(seen=noted(self.seen, late.born.points, state))


def noted(seen: jax.Array, new: Points, state: State) -> jax.Array:
    hashes = hashed(state.space.snap(new.x))
    return seen.at[hashes % SLOTS].max(jnp.where(state.due, hashes, 0))


def is_among(hashes: jax.Array, seen: jax.Array) -> jax.Array:
    return seen[hashes % SLOTS] == hashes


def likeliest(
    draws: Draws,
    batch: Batch,
    members: Points,
    seen: jax.Array,
    model: Additive | None,
    space: Space,
    move: Any = None,
) -> jax.Array:
    """The batch's rows with new discrete variables. An order makes its row's `move`."""
    (size, n_var), slack = batch.x.shape, batch.slack
    tries = int(
        np.clip(_MOST_NUMBERS // (size * (n_var + space.layout.options().sum())), _FEWEST_TRIES, _MOST_TRIES)
    )
    tries = tries if flips.has_flips(space) else _FEWEST_TRIES  # no model tells them apart
    moves = None if move is None else jnp.tile(move, tries)
    own = batch.parents.take(jnp.arange(tries * size) % size)
    own = own._replace(points=own.points._replace(x=space.snap(own.points.x)))
    order = jnp.repeat(jnp.linspace(0, 1, tries, dtype=batch.x.dtype), size)
    mates = jnp.resize(batch.partners, (tries * size, n_var))
    y = flips.varied(
        draws, jnp.tile(batch.x, (tries, 1)), own.points.x, mates, space, order[:, None] ** 6, moves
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
    """The first rows' bits mended and improved, each for random weights, without undoing its own flips."""
    if own.values is None or not (space.layout.options() == 2).any():
        return y
    first, (gains, effects) = y[: own.points.size], jnp.split(model.of_bits(space), [space.n_obj])
    values = own.values + model.change(first, own.points.x, space, slice(space.n_obj, None))
    weights = -jnp.log(1 - draws.uniform(own.points.f.shape)) / span
    return y.at[: len(first)].set(
        flips.greedy(first, first != own.points.x, values, weights @ gains, effects, space)
    )
