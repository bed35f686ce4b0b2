"""One step of the default: the pieces, called in order.

These functions only pass arrays from one piece to the next, and skip the pieces that the schedule leaves
out. So the same code runs from Python, one compiled piece at a time, and under tracing.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jmopso._jax.compiler import known, when
from jmopso.algorithms.adaptive import (
    bayesian,
    discrete,
    local_phase,
    padding,
    resampling,
    schedule,
    surrogate,
)
from jmopso.algorithms.adaptive.breeding import breed
from jmopso.algorithms.adaptive.memory import Pending, SearchState
from jmopso.algorithms.adaptive.population import Offspring, RankedPopulation
from jmopso.algorithms.adaptive.proposal import ABSENT, OTHER, Proposal, light_piece
from jmopso.algorithms.adaptive.schedule import Phases
from jmopso.core.points import Points
from jmopso.core.state import State
from jmopso.parts.elite import Members


def learn(state: State[SearchState], new: Points) -> SearchState:
    """Offer every candidate to the population, tell each phase its values, and schedule the next step."""
    memory, clock = state.memory, padding.clock(state)
    phases, offspring = Phases(*known(memory.schedule.phases)), memory.offspring
    candidates, is_evaluated = padding.candidates(state, new)
    if memory.pending:
        memory = _take_in(clock, memory, memory.pending)
    if memory.resampling:
        candidates, memory = _tell_resampling(clock, memory, candidates, phases)

    before, memory = memory.population, _offer(memory, candidates, offspring, phases.relaxes)
    standing = before.standing._replace(success=memory.population.success)
    if memory.local_search:
        memory = local_phase.tell(state.space, memory, memory.local_search, candidates, standing, phases)
    if memory.training:
        evaluated, allocation = (candidates, offspring.origin, is_evaluated), memory.surrogate_allocation
        training, allocation = surrogate.tell(clock.space, *evaluated, memory.training, allocation, standing)
        memory = memory._replace(training=training, surrogate_allocation=allocation)
    if memory.discrete:
        knowledge = discrete.tell(clock, candidates, is_evaluated, offspring, memory.discrete, before.members)
        memory = memory._replace(discrete=knowledge)
    weights = memory.search_allocation.weight, memory.surrogate_allocation.weight
    return memory._replace(schedule=schedule.advance(clock, memory.schedule, memory.sizes, *weights))


def propose(state: State[SearchState]) -> tuple[jax.Array, SearchState]:
    """Breed a whole step of offspring, and let each phase that is due put its own points in their place."""
    clock = padding.clock(state)
    proposal, memory = breed(clock, state.memory)
    phases = Phases(*known(memory.schedule.phases))
    proposal = _screened(clock, memory, proposal, phases)
    if memory.sample is not None:
        sample = functools.partial(surrogate.sample, clock.step, proposal, memory.sample, memory.sizes)
        proposal = when(phases.samples, sample, proposal)
    if memory.resampling:
        unchanged, members, batch = (
            (proposal, memory.resampling),
            memory.population.members,
            memory.sizes.batch,
        )
        resample = functools.partial(resampling.ask, clock, *unchanged, members, batch)
        proposal, asked = when(phases.resamples, resample, unchanged)
        memory = memory._replace(resampling=asked)
    if memory.local_search:
        proposal, memory = local_phase.ask(clock, memory, memory.local_search, proposal, phases)

    x, origin, movable = proposal
    request, due = memory.request._replace(movable=movable), ABSENT
    if memory.due is not None:
        due, count = _paid_for(clock, memory.sizes.batch, origin)
        request = request._replace(rows=None if request.rows is None else count)
    if state.x.shape != x.shape:
        x, due, movable = padding.first_rows((x, due, movable), state.due)
        request = request._replace(movable=movable)
    return x, memory._replace(offspring=memory.offspring._replace(origin=origin), request=request, due=due)


def spare_points(state: State[SearchState], pending: Any, count: Any) -> jax.Array:
    """More offspring, while the step's own points are still out. They come back as `Pending` points."""
    clock = padding.clock(state)
    proposal, memory = breed(clock, for_spare_points(state, pending, count))
    return _screened(clock, memory, proposal, Phases(*known(memory.schedule.phases)), pending[:count]).x


def for_spare_points(state: State[SearchState], pending: Any, count: Any) -> SearchState:
    """The memory to breed them from. The first `count` rows of `pending` are being evaluated.

    The radial basis functions take those to have the values that they predict, so as to pick elsewhere.
    """
    clock, memory = padding.clock(state), state.memory
    if memory.pending:
        memory = _take_in(clock, memory, memory.pending)
    if memory.training and not bayesian.suits(clock):
        memory = _offer_apart(memory, surrogate.predict(clock.space, memory.training, pending, count))
    return memory


def _take_in(clock: State, memory: SearchState, pending: Pending) -> SearchState:
    """After the pieces that can do so have learned from points of no step."""
    (candidates, is_evaluated), space = pending, clock.space
    if memory.training:
        origin, allocation = np.full(is_evaluated.shape, OTHER, np.int32), memory.surrogate_allocation
        standing = memory.population.standing
        told = surrogate.tell(space, candidates, origin, is_evaluated, memory.training, allocation, standing)
        memory = memory._replace(training=told[0])
    if memory.discrete:
        seen = discrete.record(memory.discrete.seen, candidates.points.x, is_evaluated, space)
        memory = memory._replace(discrete=memory.discrete._replace(seen=seen))
    return _offer_apart(memory, candidates)


@light_piece
def _paid_for(state: State, batch: jax.Array, rows: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Which of the rows the budget pays for, and how many those are."""
    count = (state.budget.evaluations - state.evaluations).clip(1, batch)
    return jnp.arange(len(rows), dtype=jnp.int32) < count, count


def _offer(memory: SearchState, candidates: Members, offspring: Offspring, relaxes: Any) -> SearchState:
    def offered(population: RankedPopulation, slack: Any) -> RankedPopulation:
        return population.offer(candidates, offspring, slack, memory.sizes.breeders, memory.schedule.progress)

    if relaxation := memory.relaxation:
        before, slack = relaxation.population, relaxation.slack
        relaxation = relaxation._replace(population=when(relaxes, lambda: offered(before, slack), before))
    return memory._replace(population=offered(memory.population, memory.sizes.slack), relaxation=relaxation)


def _offer_apart(memory: SearchState, candidates: Members) -> SearchState:
    origin: Any = np.full(memory.offspring.origin.shape, OTHER, np.int32)
    relaxes = Phases(*known(memory.schedule.phases)).relaxes
    return _offer(memory, candidates, memory.offspring._replace(origin=origin), relaxes)


def _screened(
    clock: State, memory: SearchState, proposal: Proposal, phases: Phases, pending: Any = None
) -> Proposal:
    if not memory.training:
        return proposal
    seen, batch = memory.discrete and memory.discrete.seen, memory.sizes.batch
    if bayesian.suits(clock):
        return bayesian.ask(clock, proposal, memory.training, memory.population.members, seen, batch, pending)
    screen = functools.partial(
        surrogate.ask, clock, proposal, memory.training, memory.population, seen, batch
    )
    return when(phases.screens, screen, proposal)


def _tell_resampling(
    clock: State, memory: SearchState, candidates: Members, phases: Phases
) -> tuple[Members, SearchState]:
    members = memory.population.members
    unchanged = candidates.points, memory.resampling, members.points
    offered, told, averaged = when(phases.resamples, lambda: resampling.tell(clock, *unchanged), unchanged)
    population = memory.population._replace(members=members._replace(points=averaged))
    return candidates._replace(points=offered), memory._replace(resampling=told, population=population)
