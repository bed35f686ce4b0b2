"""The elite, as a part: the global search, and what is kept.

Under constraints a second, relaxed elite ignores them and is then pulled back, to cross infeasible bands,
after Fan and others' push and pull search. It is offered every child, and breeds on every other step.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jmopso._jax.compiler import either
from jmopso.core.points import Points
from jmopso.core.space import Space
from jmopso.core.state import State
from jmopso.kernels import pairs
from jmopso.kernels.draws import Draws
from jmopso.kernels.pairs import indices, take
from jmopso.parts import elite, reference_points
from jmopso.parts.default.chain import Batch, Late, Outcome
from jmopso.parts.default.climbers import Climbers
from jmopso.parts.default.jumps import Jumps
from jmopso.parts.elite import Members

NO_MOVE = -1
_MEMORY = 10  # steps, for its own rate of gain
_NEAR = 0.75  # how often a particle's partners are its neighbours
_OPENING = 2  # steps of mostly flight, before a deceptive basin can take the elite
_PULL_FROM, _PULLED_BY = 0.25, 0.5  # shares of the budget
_PULL = 0.8  # of the worst violation, at each step
_AT_ENDS = 0.1  # of the breeders: whole numbers carry an end outward one change at a time
_FEWEST_BREEDERS = 20  # so that there are partners to choose from


class Relaxed(NamedTuple):
    members: Members
    slack: jax.Array  # the violation that the next children may have; 0 if it is the other elite's turn

    @classmethod
    def begin(cls, members: Members) -> "Relaxed":
        return cls(members, jnp.zeros((), members.v.dtype))

    def parents(self, members: Members) -> Members:
        """Its own members on its turn, else those given."""
        return either(self.slack > 0, self.members, members)

    def learned(self, state: State, born: Members, kept: jax.Array) -> tuple["Relaxed", jax.Array]:
        """And which of the born the elite of their parents kept, given those that the other `kept`."""

        def select() -> tuple[Relaxed, jax.Array]:
            points = self.members.points
            worst = jnp.where(points.finite, points.violation, 0).max()
            slack = jnp.where(state.progress < _PULL_FROM, jnp.inf, _PULL * worst)
            members, also = elite.survivors(born, self.members, slack)
            relaxed = Relaxed(members, jnp.where(state.step % 2 == 0, slack, 0))
            return relaxed, jnp.where(self.slack > 0, also, kept)

        retired = self._replace(slack=jnp.zeros_like(self.slack))
        return jax.lax.cond(state.progress < _PULLED_BY, select, lambda: (retired, kept))


class Breeding(NamedTuple):
    move: jax.Array  # the one that each row is making
    credit: jax.Array  # what each move has earned lately
    tries: jax.Array  # and how often it was made
    rate: jax.Array  # the best margin over a parent in recent steps, for each evaluation
    jumps: Jumps
    relaxed: Relaxed | None
    breeders: Any  # the members that breed, unless each does so once
    climbers: Climbers | None = None

    @classmethod
    def begin(cls, members: Members, rows: int, space: Space) -> "Breeding":
        none, size = jnp.zeros(elite.BRIDGE + 1, members.v.dtype), members.points.size
        count, is_discrete = min(max(rows, _FEWEST_BREEDERS), size), bool(space.layout.integer)
        return cls(
            move=jnp.full(rows, NO_MOVE, jnp.int32),
            credit=none,
            tries=none,
            rate=none[0],
            jumps=Jumps.begin(rows, space.n_var, none.dtype),
            relaxed=None if members.values is None else Relaxed.begin(members),
            breeders=indices(count) if rows != size or is_discrete else None,
            climbers=Climbers.begin(members, count) if space.layout.orders else None,
        )

    def proposed(
        self, batch: Batch, members: Members, state: State, draws: Draws
    ) -> tuple[Batch, "Breeding"]:
        rows, part, slack = len(batch.x), self, self.relaxed.slack if self.relaxed else 0
        pool = self.relaxed.parents(members) if self.relaxed else members
        if self.breeders is not None:
            part = self._replace(breeders=_breeders(draws, pool, len(self.breeders), state.space))
        if self.climbers:
            part = part._replace(climbers=self.climbers.placed(draws, pool.take(part.breeders)))
        parents = part._parents(members)
        odds = elite.odds(self.credit, self.tries, state.step <= _OPENING)
        move = elite.drawn_moves(draws, odds, parents.points.size)
        partners = elite.partners_of(draws, parents, _NEAR)
        x = elite.moved(draws, parents, partners, move)[:rows]
        steps, jumps = self.jumps.drawn(draws, state)
        jumped = jumps.made > 0
        batch = batch._replace(
            x=state.space.clip(jnp.where(jumped[:, None], parents.points.x[:rows] + steps, x)),
            request=batch.request._replace(movable=jnp.full(rows, slack == 0)),
            parents=jax.tree.map(lambda leaf: leaf[:rows], parents),
            partners=take(parents.points.x, partners[:, :rows]),
            elite=_eased(pool, slack),
            slack=slack,
            rate=self.rate,
        )
        return batch, part._replace(move=jnp.where(jumped, NO_MOVE, move[:rows]), jumps=jumps)

    def learned(self, outcome: Outcome, state: State) -> tuple[Outcome, "Breeding"]:
        new, move = outcome.born.points, jnp.where(outcome.is_bred, self.move, NO_MOVE)
        parents = Points(*(column[: new.size] for column in self._parents(outcome.members).points))
        born = outcome.born._replace(v=jnp.where((move == NO_MOVE)[:, None], 0, new.x - parents.x))
        members, relaxed, kept = self._selected(born, outcome.members, state)

        rewards = jnp.where(kept & new.finite, elite.rewards(new, parents, members.points, state.progress), 0)
        credit, tries = elite.credited(self.credit, self.tries, move, rewards)
        has_won = outcome.is_bred & kept & new.dominates(parents)
        margins = jnp.where(has_won[:, None], (parents.f - new.f) / members.scale[1], 0)
        gain = jnp.where(parents.violation == 0, margins.min(axis=1), 0).max().clip(max=1)
        bred = pairs.count(outcome.is_bred).astype(gain.dtype)
        rate = self.rate + (gain - bred * self.rate) / (_MEMORY * new.size)
        climbers = self.climbers and self.climbers.learned(state, born, outcome.is_bred, members.points)
        jumps = self.jumps.learned(margins.sum(axis=1))  # one variable may leave some objectives as they were
        part = Breeding(self.move, credit, tries, rate, jumps, relaxed, self.breeders, climbers)
        return outcome._replace(members=members), part

    def informed(self, late: Late, members: Members, state: State) -> tuple[Members, "Breeding"]:
        members, relaxed, _ = self._selected(late.born, members, state)
        return members, self._replace(relaxed=relaxed)

    def _selected(self, born: Members, members: Members, state: State) -> tuple[Members, Any, jax.Array]:
        spared = (
            reference_points.is_end if state.space.n_obj > 3 else None
        )  # estimated hypervolume would lose them
        members, kept = elite.survivors(born, members, spared=spared)
        relaxed, kept = self.relaxed.learned(state, born, kept) if self.relaxed else (None, kept)
        return members, relaxed, kept

    def _parents(self, members: Members) -> Members:
        members = self.relaxed.parents(members) if self.relaxed else members
        members = members if self.breeders is None else members.take(self.breeders)
        return self.climbers.parents(members) if self.climbers else members


def _eased(members: Members, slack: Any) -> Members:
    points = members.points
    violation = jnp.where(points.finite & (points.violation <= slack), 0, points.violation)
    return members._replace(points=points._replace(violation=violation))


def _breeders(draws: Draws, members: Members, count: int, space: Space) -> jax.Array:
    """The best members, shuffled, and where some variables are discrete the front's ends more often."""
    best = pairs.order(members.rank, draws.uniform(members.rank.shape))
    best = best[indices(count) % pairs.count(members.points.finite).clip(min=1)]
    best = best[pairs.order(draws.uniform((count,)))]
    if not space.layout.integer:
        return best
    ends = reference_points.ends(members.points)[indices(count) % space.n_obj]
    return jnp.where(draws.uniform((count,)) < _AT_ENDS, ends, best)
