"""The phase of local search: its pieces in order, with those that reuse its Jacobians."""

from typing import Any

import numpy as np

from jmopso._jax.compiler import when
from jmopso.algorithms.adaptive import local_search, mixed_integer, padding, restoration
from jmopso.algorithms.adaptive.memory import LocalSearch, SearchState
from jmopso.algorithms.adaptive.population import RankedPopulation
from jmopso.algorithms.adaptive.proposal import ABSENT, Proposal
from jmopso.algorithms.adaptive.schedule import Phases
from jmopso.core.space import Space
from jmopso.core.state import State
from jmopso.parts.elite import Members


def ask(
    clock: State, memory: SearchState, local: LocalSearch, proposal: Proposal, phases: Phases
) -> tuple[Proposal, SearchState]:
    request, trials, plan, (_, stage, progress) = memory.request, local.trials, local.plan, memory.schedule

    def starts(population: RankedPopulation) -> local_search.Starts:
        points, _, rank, _ = population.members
        return local_search.Starts(
            points._replace(x=padding.in_box(points.x, local.box)), rank, population.scale
        )

    def begin() -> Any:
        pools = starts(memory.population), memory.relaxation and starts(memory.relaxation.population)
        allocation = memory.search_allocation
        return local_search.ask(local.box, local.searches, plan.searches, allocation, *pools, progress)

    def deal() -> tuple:
        searches = when(phases.begins, begin, local.searches)
        dealt, wanted = local_search.deal(clock, proposal, searches, plan, stage)
        if local.infeasible:
            dealt = restoration.ask(clock, dealt, local.infeasible, searches.sqp, plan)
        return dealt, searches, wanted

    none = None if request.x is None else (request.x, np.int32(0), np.int32(0))
    dealt, searches, wanted = when(phases.searches, deal, (proposal, local.searches, none))
    if wanted:
        request = request._replace(x=wanted[0], count=wanted[1], cost=wanted[2])
    if local.infeasible and local.box.wide_integers:
        dealt = restoration.round_offspring(clock, dealt, memory.offspring.parents, searches.sqp)
    if trials:
        dealt, trials = mixed_integer.ask(clock, dealt, trials, searches.sqp, plan, memory.population.members)
    local = local._replace(searches=searches, trials=trials)
    return dealt, memory._replace(local_search=local, request=request)


def tell(
    space: Space,
    memory: SearchState,
    local: LocalSearch,
    new: Members,
    standing: RankedPopulation,
    phases: Phases,
) -> SearchState:
    origin, jacobians = memory.offspring.origin, memory.request.jacobians

    def measure() -> tuple:
        searches, allocation = local_search.tell(
            local.box,
            new._replace(points=new.points._replace(x=ABSENT)),
            origin,
            None if jacobians is None else padding.jacobians(space, local.box, jacobians),
            local.searches,
            local.plan,
            memory.schedule.stage,
            memory.search_allocation,
            standing,
            memory.adaptation.rate,
        )
        return (
            searches,
            allocation,
            local.infeasible and restoration.tell(new, origin, standing, local.infeasible),
        )

    unchanged = local.searches, memory.search_allocation, local.infeasible
    searches, allocation, infeasible = when(phases.searches, measure, unchanged)
    trials = local.trials and mixed_integer.tell(new, local.trials)
    local = local._replace(searches=searches, infeasible=infeasible, trials=trials)
    return memory._replace(local_search=local, search_allocation=allocation)
