"""All that the default remembers between steps, and how that begins. Beginning compiles next to nothing."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jmopso._jax.tracing import has_tracer
from jmopso.algorithms.adaptive import discrete, integers, mixed_integer, padding, resampling
from jmopso.algorithms.adaptive.annealing import Chains
from jmopso.algorithms.adaptive.local_search import Search
from jmopso.algorithms.adaptive.mixed_integer import Trials
from jmopso.algorithms.adaptive.mutation import Lengths
from jmopso.algorithms.adaptive.population import Offspring, RankedPopulation
from jmopso.algorithms.adaptive.proposal import ABSENT, SAMPLE
from jmopso.algorithms.adaptive.rounds import Round, most_restored, most_searches
from jmopso.algorithms.adaptive.schedule import Allocation, Schedule, Sizes
from jmopso.algorithms.adaptive.variation import Adaptation
from jmopso.core.points import Points
from jmopso.core.request import Request
from jmopso.core.space import Space
from jmopso.numerics.sqp import n_reals
from jmopso.parts.elite import Members
from jmopso.parts.surrogate import Training

_FEWEST_BREEDERS = 20  # so that there are partners to choose from


class Relaxation(NamedTuple):
    """A second population ignores the constraints and is then pulled back, to cross infeasible bands.

    This is after Fan and others' push and pull search. It breeds on every other step, or seldom if the
    problem is rough.
    """

    population: RankedPopulation
    slack: Any  # the violation that it counts as none
    has_bred: Any  # the offspring that are being evaluated


class LocalSearch(NamedTuple):
    box: Space  # padded
    searches: Search
    plan: Round
    infeasible: Members | None  # to restore
    trials: Trials | None


class Pending(NamedTuple):
    """Points that were evaluated apart from any step, and that the next one takes in."""

    candidates: Members
    is_evaluated: jax.Array


class SearchState(NamedTuple):
    """A field is None where the problem or the settings have no use for it."""

    population: RankedPopulation
    offspring: Offspring
    adaptation: Adaptation
    schedule: Schedule
    sizes: Sizes
    search_allocation: Allocation
    surrogate_allocation: Allocation
    request: Request
    due: Any  # None if every step is whole
    relaxation: Relaxation | None
    local_search: LocalSearch | None
    sample: Any  # the initial points, if they take several steps
    training: Training | None
    discrete: discrete.Knowledge | None
    resampling: resampling.Resampling | None
    pending: Pending | None = None

    @property
    def best(self) -> Points:
        return self.population.members.points


# What a stored run may hold.
STORED = (
    *(SearchState, RankedPopulation, Offspring, Adaptation, Lengths, Schedule, Sizes, Allocation),
    *(Request, Relaxation, LocalSearch, Search, Round, Trials, Training, Chains),
    *(discrete.Knowledge, discrete.Permutations, resampling.Resampling),
)


def begin(
    x: jax.Array, space: Space, batch: Any, sample: Any, searches: bool, screens: bool | None, most: int
) -> SearchState:
    """The memory before the initial population `x` is evaluated.

    `batch` and `sample` may be traced; `batch` is None for whole steps. `searches` and `screens` are the
    settings of the local search and of the surrogate, which is to pick up to `most` points a step.
    """
    size, dtype, is_whole, xp = len(x), x.dtype, batch is None, jnp if has_tracer(batch, sample) else np
    batch, sample = (xp.asarray(n, np.int32) for n in ((size, 0) if is_whole else (batch, sample)))
    shared, continuous = padding.shared(space), integers.as_reals(space)
    traits, plan = continuous.traits, Round.of(batch, continuous, xp)
    n_constraints = shared.traits.n_constraints + shared.traits.n_equalities
    population = RankedPopulation.begin(x, space.n_obj, n_constraints)

    # Noise drowns the objectives' differences, but the constraints may have none.
    searches &= n_reals(continuous) > 0 and (not traits.noisy or traits.differentiable or n_constraints > 0)
    local = _local_search(size, plan, space, n_constraints) if searches else None
    request = Request(np.zeros(size, bool) if n_constraints else None)
    if local and traits.differentiable:
        n_values = space.n_obj + traits.n_constraints + traits.n_equalities
        request = request.for_jacobians(local.searches.sqp.target[:, : space.n_var], n_values)

    has_surrogate = bool(screens or (screens is None and not is_whole))
    sizes = Sizes(
        size=np.int32(size),
        batch=batch,
        sample=sample,
        sample_steps=-(-sample // batch),
        breeders=xp.maximum(batch, np.int32(_FEWEST_BREEDERS)),
        # By default the surrogate fades out as a step grows to the whole population: no budget is a cliff.
        screened=xp.asarray(1 - batch.astype(dtype) / size * int(screens is None), dtype),
        round_steps=plan.steps,
        round_cost=plan.cost,
        slack=np.zeros((), dtype),
    )
    return SearchState(
        population=population,
        offspring=Offspring(np.full(size, SAMPLE, np.int32), as_parents(population.members, space)),
        adaptation=Adaptation.begin(size, space),
        schedule=Schedule.begin(dtype, n_constraints > 0),
        sizes=sizes,
        search_allocation=Allocation.begin(dtype, searches),
        surrogate_allocation=Allocation.begin(dtype, has_surrogate),
        request=request,
        due=None if is_whole else np.arange(size, dtype=np.int32) < batch,
        relaxation=Relaxation(population, np.array(np.inf, dtype), np.False_) if n_constraints else None,
        local_search=local,
        sample=None if is_whole else x,
        training=Training.begin(most, space.n_var, space.n_obj + n_constraints, dtype)
        if has_surrogate
        else None,
        discrete=discrete.begin(population.members, shared) if space.layout.integer else None,
        resampling=resampling.begin(x, shared) if traits.noisy else None,
    )


def as_parents(members: Members, space: Space) -> Members:
    """Only what is needed of a parent once its offspring has been evaluated."""
    return Members(members.points, ABSENT, ABSENT, members.values if space.layout.integer else None)


def _local_search(size: int, plan: Round, space: Space, n_constraints: int) -> LocalSearch:
    def empty(count: int) -> Members:
        x = np.zeros((count, space.n_var), space.lower.dtype)
        return RankedPopulation.begin(x, space.n_obj, n_constraints).members._replace(v=ABSENT, rank=ABSENT)

    box = padding.box(integers.as_reals(padding.shared(space)))
    restored, trials = min(most_restored(size, space), size), None
    if space.layout.integer and n_reals(space) and size > 1:
        evaluated = empty(max(size // mixed_integer.ROWS_FOR_EACH, 1))
        trials = Trials(evaluated, np.zeros_like(evaluated.points.f), evaluated.points.finite)
    searches = Search.begin(most_searches(size, box), box, space.n_obj + n_constraints)
    return LocalSearch(box, searches, plan, empty(restored) if restored else None, trials)
