"""The state that `AdaptiveMOPSO` keeps between steps, and its initial value.

The initial value decides which phases a run can have. It is built mostly from NumPy arrays, so that starting
a run compiles next to nothing.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jmopso._jax.tracing import has_tracer
from jmopso.algorithms.adaptive import discrete, integers, mixed_integer, padding, resampling
from jmopso.algorithms.adaptive.annealing import Chains
from jmopso.algorithms.adaptive.local_search import Search
from jmopso.algorithms.adaptive.mixed_integer import DiscreteNeighbours
from jmopso.algorithms.adaptive.mutation import StepLengths
from jmopso.algorithms.adaptive.population import Offspring, RankedPopulation
from jmopso.algorithms.adaptive.proposal import ABSENT, SAMPLE
from jmopso.algorithms.adaptive.rounds import Round, max_restored, max_searches
from jmopso.algorithms.adaptive.schedule import Allocation, Schedule, Sizes
from jmopso.algorithms.adaptive.variation import Adaptation
from jmopso.core.points import Points
from jmopso.core.problem import Traits
from jmopso.core.request import Request
from jmopso.core.space import Space
from jmopso.numerics.sqp import n_reals
from jmopso.parts.elite import Members
from jmopso.parts.surrogate import Training

_MIN_POOL_SIZE = 20  # even with small steps, the mating pool must offer a choice of mates


class PushPull(NamedTuple):
    """The second population of push and pull search, with relaxed constraints. `breeding` describes it."""

    population: RankedPopulation
    slack: jax.Array  # the violation that its next selection counts as none
    has_bred: jax.Array  # whether it bred the offspring that are being evaluated


class LocalSearch(NamedTuple):
    """The state of the local search phase."""

    box: Space  # the continuous relaxation of the space, with padded variables
    searches: Search  # stacked
    plan: Round
    infeasible: Members | None  # the points for feasibility restoration; None without constraints
    trials: DiscreteNeighbours | None  # None unless there are both real and discrete variables


class Pending(NamedTuple):
    """Points that were evaluated asynchronously, outside any step. The next step takes them in."""

    candidates: Members
    is_evaluated: jax.Array


class SearchState(NamedTuple):
    """The algorithm's memory. A field is None if the problem or the settings have no use for it."""

    population: RankedPopulation
    offspring: Offspring  # how the points that are being evaluated were made
    adaptation: Adaptation
    schedule: Schedule
    sizes: Sizes
    search_allocation: Allocation
    surrogate_allocation: Allocation
    request: Request  # what the next step needs from the problem besides values
    due: jax.Array | None  # which rows of the next step to evaluate; None if every step evaluates all
    relaxation: PushPull | None
    local_search: LocalSearch | None
    sample: jax.Array | None  # the initial points, if steps are smaller than the population
    training: Training | None  # the surrogate's training set
    discrete: discrete.DiscreteMemory | None
    resampling: resampling.Resampling | None
    pending: Pending | None = None

    def constraint_values(self, traits: Traits) -> jax.Array:
        """Return the problem's own constraints and equalities at the best points, without the padding."""
        values: Any = self.population.members.values
        first_equality = traits.n_constraints + -traits.n_constraints % padding.PADDING
        return values[
            ...,
            np.r_[
                traits.n_focus : traits.n_constraints, first_equality : first_equality + traits.n_equalities
            ],
        ]

    @property
    def best(self) -> Points:
        """The points of the result, which are the population's members."""
        return self.population.members.points


# These classes may appear in a stored run. Their names and fields are part of the file format.
STORED = (
    *(SearchState, RankedPopulation, Offspring, Adaptation, StepLengths, Schedule, Sizes, Allocation),
    *(Request, PushPull, LocalSearch, Search, Round, DiscreteNeighbours, Training, Chains),
    *(discrete.DiscreteMemory, discrete.PermutationMemory, resampling.Resampling),
)


def begin(
    x: jax.Array,
    space: Space,
    batch: jax.Array | int | None,
    sample: jax.Array | int,
    local_search: bool,
    surrogate: bool | None,
    max_picks: int,
) -> SearchState:
    """Return the memory before the initial population is evaluated.

    Args:
        x: The initial population.
        space: The problem's space.
        batch: The evaluations of a step, or None if every step evaluates `len(x)` points. It may be traced.
        sample: With a `batch`, the size of the initial sample. It may be traced.
        local_search: The algorithm's setting of that name.
        surrogate: The algorithm's setting of that name.
        max_picks: The most points that the surrogate has to pick in one step.
    """
    size, dtype, has_full_steps = len(x), x.dtype, batch is None
    xp = jnp if has_tracer(batch, sample) else np
    n_batch, n_sample = (xp.asarray(n, np.int32) for n in ((size, 0) if has_full_steps else (batch, sample)))
    stripped, continuous = padding.strip_space(space), integers.relax(space)
    traits, plan = continuous.traits, Round.of(n_batch, continuous, xp)
    n_constraints = stripped.traits.n_constraints + stripped.traits.n_equalities
    population = RankedPopulation.begin(x, space.n_obj, n_constraints)

    # Noise drowns the objectives' finite differences, but the constraints may be free of noise.
    has_gradients = not traits.noisy or traits.differentiable or n_constraints > 0
    has_local_search = local_search and n_reals(continuous) > 0 and has_gradients
    local = _begin_local_search(size, plan, space, n_constraints) if has_local_search else None
    request = Request(np.zeros(size, bool) if n_constraints else None)
    if local and traits.differentiable:
        n_values = space.n_obj + traits.n_constraints + traits.n_equalities
        request = request.with_jacobian_buffers(local.searches.sqp.target[:, : space.n_var], n_values)

    has_surrogate = bool(surrogate or (surrogate is None and not has_full_steps))
    training = (
        Training.begin(max_picks, space.n_var, space.n_obj + n_constraints, dtype) if has_surrogate else None
    )
    sizes = Sizes(
        size=np.int32(size),
        batch=n_batch,
        sample=n_sample,
        sample_steps=-(-n_sample // n_batch),
        min_pool_size=xp.maximum(n_batch, np.int32(_MIN_POOL_SIZE)),
        # By default the surrogate fades out as a step grows to the whole population, with no sudden change.
        max_surrogate_share=xp.asarray(1 - n_batch.astype(dtype) / size * int(surrogate is None), dtype),
        round_steps=plan.n_steps,
        round_cost=plan.cost,
        slack=np.zeros((), dtype),
    )
    origin: Any = np.full(size, SAMPLE, np.int32)
    relaxation: Any = population, np.array(np.inf, dtype), np.False_
    return SearchState(
        population=population,
        offspring=Offspring(origin, strip_to_parents(population.members, space)),
        adaptation=Adaptation.begin(size, space),
        schedule=Schedule.begin(dtype, n_constraints > 0),
        sizes=sizes,
        search_allocation=Allocation.begin(dtype, has_local_search),
        surrogate_allocation=Allocation.begin(dtype, has_surrogate),
        request=request,
        due=None if has_full_steps else np.arange(size, dtype=np.int32) < n_batch,
        relaxation=PushPull(*relaxation) if n_constraints else None,
        local_search=local,
        sample=None if has_full_steps else x,
        training=training,
        discrete=discrete.begin(population.members, stripped) if space.layout.integer else None,
        resampling=resampling.begin(x, stripped) if traits.noisy else None,
    )


def strip_to_parents(members: Members, space: Space) -> Members:
    """Keep only what is needed of a parent once its offspring has been evaluated."""
    return Members(members.points, ABSENT, ABSENT, members.values if space.layout.integer else None)


def _begin_local_search(size: int, plan: Round, space: Space, n_constraints: int) -> LocalSearch:
    def make_empty(count: int) -> Members:
        x = np.zeros((count, space.n_var), space.lower.dtype)
        return RankedPopulation.begin(x, space.n_obj, n_constraints).members._replace(v=ABSENT, rank=ABSENT)

    box = padding.pad_box(integers.relax(padding.strip_space(space)))
    n_restored, trials = min(max_restored(size, space), size), None
    if space.layout.integer and n_reals(space) and size > 1:
        evaluated = make_empty(max(size // mixed_integer.ROWS_PER_TRIAL, 1))
        offsets: Any = np.zeros_like(evaluated.points.f)
        trials = DiscreteNeighbours(evaluated, offsets, evaluated.points.finite)
    searches = Search.begin(max_searches(size, box), box, space.n_obj + n_constraints)
    return LocalSearch(box, searches, plan, make_empty(n_restored) if n_restored else None, trials)
