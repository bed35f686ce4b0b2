"""A noisy run, by the share of the budget spent: a search with SPSA, a race, and a last measurement."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jmopso._jax.compiler import either, when
from jmopso.algorithms.adaptive.proposal import (
    OTHER,
    Proposal,
    Stream,
    inner_box,
    light_piece,
    piece,
    spread_order,
)
from jmopso.core.points import Points
from jmopso.core.space import Space
from jmopso.core.state import UNLIMITED, State
from jmopso.kernels import pairs
from jmopso.kernels.pairs import indices, take
from jmopso.parts import contributions
from jmopso.parts.elite import Members
from jmopso.parts.spsa import SPSA
from jmopso.parts.tally import Tally

_SPSA_FROM, _RACE_FROM, _MEASURE_FROM = 0.12, 0.8, 0.88  # shares of the budget
_BREED_EVERY, _REPEAT_EVERY = 4, 8  # steps, during the search
_FEWEST_FOR_SPSA = 16  # evaluations a step
_REPEAT, _PERTURB, _RACE_MEMBERS, _RACE_BETWEEN, _MEASURE = range(1, 6)  # tasks; 0 is none


class Resampling(NamedTuple):
    task: jax.Array  # its last
    noise: jax.Array  # how far two evaluations of one point differ
    members: Tally  # in the race, and then afresh
    between: Tally  # the points between the centres of SPSA
    spsa: SPSA | None


@light_piece
def begin(x: jax.Array, space: Space) -> Resampling:
    tally, has_spsa = Tally.of(x, space.n_obj), _has_reals(space) and len(x) >= _FEWEST_FOR_SPSA
    return Resampling(
        jnp.int32(0), tally.mean[:1], tally, tally, SPSA.begin(x, space.n_obj) if has_spsa else None
    )


def is_due(state: State, batch: jax.Array, size: Any) -> Any:
    return state.space.traits.noisy and _task(state, batch, size) > 0


@piece
def ask(
    state: State, proposal: Proposal, self: Resampling, members: Members, batch: Any
) -> tuple[Proposal, Resampling]:
    space, size, points = inner_box(state), len(proposal.x), members.points
    task, tally = _task(state, batch, size), self.members

    def entrants() -> Tally:
        """The best members begin the race. The winners of the race, if there was one, are measured."""
        raced = self.members.points(space).joined(self.between.points(space))
        pool = raced.joined(points.only(jnp.full(size, ~raced.finite.any())))
        return Tally.of(
            take(pool.x, pairs.rows_of(contributions.survivors(pool, batch)[0])[:size]), space.n_obj
        )

    begins = (task >= _RACE_MEMBERS) & (self.task < _RACE_MEMBERS) | (task == _MEASURE) & (
        self.task < _MEASURE
    )
    tally = when(begins, entrants, tally)
    x, is_own, spsa = jnp.where(task == _REPEAT, points.x, tally.x), jnp.ones(size, bool), self.spsa
    if spsa:
        samples, spsa = spsa.proposed(Stream.RESAMPLING.draws(state), members, space)
        samples = jnp.resize(take(samples, _in_pairs(len(samples))), x.shape)
        between = take(spsa.front(size, space), spread_order(size))
        x = jnp.where(task == _PERTURB, samples, jnp.where(task == _RACE_BETWEEN, between, x))
        is_own = (task != _PERTURB) | (indices(size) < size - size % (2 * len(spsa.centre)))
    return proposal.with_rows(is_own, x, OTHER), self._replace(task=task, members=tally, spsa=spsa)


@piece
def tell(state: State, new: Points, self: Resampling, members: Points) -> tuple[Points, Resampling, Points]:
    """The candidates that are left for selection, itself, and the members with their better estimates."""
    task, space = self.task, state.space
    tally = either((task == _RACE_MEMBERS) | (task == _MEASURE), self.members.added(new), self.members)
    between, spsa = either(task == _RACE_BETWEEN, self.between.added(new), self.between), self.spsa
    if spsa:
        lateness = (state.progress - _SPSA_FROM) / (_RACE_FROM - _SPSA_FROM)
        order = _in_pairs(new.size - new.size % (2 * len(spsa.centre))).argsort()
        spsa = either(task == _PERTURB, spsa.learned(take(new, order), space, lateness, self.noise), spsa)

    both = (task == _REPEAT) & new.finite & members.finite
    gaps = jnp.where(both[:, None], new.f - members.f, 0)
    noise = jnp.sqrt((gaps**2).sum(axis=0, keepdims=True) / both.sum().astype(gaps.dtype))
    members = members.replaced(both, new._replace(f=(members.f + new.f) / 2))
    members = when(task == _MEASURE, lambda: tally.points(space), members)
    is_offered = jnp.full(new.size, (task != _REPEAT) & (task != _MEASURE))
    return (
        new.only(is_offered),
        Resampling(task, jnp.where(both.any(), noise, self.noise), tally, between, spsa),
        members,
    )


def _task(state: State, batch: jax.Array, size: Any) -> jax.Array:
    has_end = (state.budget.steps < UNLIMITED) | (state.budget.evaluations < UNLIMITED)
    progress, step = jnp.where(has_end, state.progress, 0), state.step
    has_spsa = (batch >= _FEWEST_FOR_SPSA) & _has_reals(state.space)
    conditions = {
        _MEASURE: progress >= jnp.where(has_spsa, _MEASURE_FROM, _RACE_FROM).astype(progress.dtype),
        _RACE_MEMBERS: (progress >= _RACE_FROM) & (step % 2 == 0),
        _RACE_BETWEEN: progress >= _RACE_FROM,
        _REPEAT: (step % _REPEAT_EVERY == _BREED_EVERY) & (batch == size),  # halves the members' luck
        _PERTURB: (progress >= _SPSA_FROM) & (step % _BREED_EVERY > 0) & has_spsa,
    }
    task = jnp.int32(0)
    for each, holds in reversed(conditions.items()):
        task = jnp.where(holds, each, task)
    return task


def _has_reals(space: Space) -> bool:
    return len(space.layout.integer) < space.n_var


def _in_pairs(count: int) -> Any:
    """SPSA's samples with each beside its mirror image, so that a small step evaluates whole pairs."""
    return np.arange(count).reshape(2, -1).T.ravel()
