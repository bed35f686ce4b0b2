"""Choosing each child's discrete variables: the likeliest of many tries, among those not yet evaluated."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jmopso.core.space import Space
from jmopso.core.state import State
from jmopso.kernels.draws import Draws
from jmopso.parts import discrete, discrete_moves, elite, screening
from jmopso.parts.additive import Additive
from jmopso.parts.default.chain import Batch, Late, Outcome
from jmopso.parts.elite import Members

_MEMORY = 0.98  # of a move's credit, from step to step: late in a run, gains are rare


class Credit(NamedTuple):
    """How the moves for orders have fared: nobody says whether neighbours, places or precedence matter."""

    earned: jax.Array
    tries: jax.Array
    made: jax.Array  # by each row being evaluated

    def drawn(self, draws: Draws, count: int) -> jax.Array:
        return elite.drawn_moves(draws, elite.odds(self.earned, self.tries, False), count)

    def learned(self, outcome: Outcome) -> "Credit":
        gains = screening.front_gains(outcome.born.points, outcome.members)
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
        even = jnp.ones(discrete_moves.move_count(space), members.v.dtype)
        return cls(
            seen=jnp.zeros(discrete.SLOTS, jnp.uint32),
            model=Additive.begin(members, space) if discrete_moves.has_flips(space) else None,
            parents=members.take(jnp.arange(rows)),
            credit=Credit(even, even, jnp.full(rows, -1, jnp.int32)) if space.layout.orders else None,
        )

    def proposed(self, batch: Batch, members: Members, state: State, draws: Draws) -> tuple[Batch, "Flips"]:
        credit = self.credit and self.credit._replace(made=self.credit.drawn(draws, len(batch.x)))
        x = discrete.likeliest(
            draws,
            batch.x,
            batch.parents,
            batch.partners,
            batch.elite.points,
            batch.slack,
            self.seen,
            self.model,
            state.space,
            credit and credit.made,
        )
        return batch._replace(x=x, seen=self.seen), self._replace(parents=batch.parents, credit=credit)

    def learned(self, outcome: Outcome, state: State) -> tuple[Outcome, "Flips"]:
        return outcome, self._replace(
            seen=discrete.record(self.seen, outcome.born.points.x, state.due, state.space),
            model=self.model and self.model.learned(state, outcome.born, self.parents),
            credit=self.credit and self.credit.learned(outcome),
        )

    def informed(self, late: Late, members: Members, state: State) -> tuple[Members, "Flips"]:
        state = dataclasses.replace(state, due=late.born.points.finite)
        return members, self._replace(
            seen=discrete.record(self.seen, late.born.points.x, state.due, state.space)
        )
