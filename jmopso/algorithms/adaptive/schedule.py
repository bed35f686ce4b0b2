"""Which phases the next step has. A phase earns steps by what the front gains from it.

Under `vmap` all seeds pay for what any seed does. So a phase with a share of about 1 / 2**k of the steps may
begin only where 2**k divides the step: then the rare steps of all seeds coincide, and yet no seed's run
depends on another's.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jmopso._jax.compiler import one_kernel
from jmopso.algorithms.adaptive import resampling
from jmopso.algorithms.adaptive.population import RankedPopulation
from jmopso.algorithms.adaptive.proposal import light_piece
from jmopso.core.points import Points
from jmopso.core.state import State
from jmopso.kernels import pairs
from jmopso.parts import screening

_WON, _OUTDONE, _IDLE = 3.0, 0.8, 0.5  # what a round does to a phase's weight
_MOST_WEIGHT = 16.0  # so that four idle rounds in a row start a rest
_WANING = 6.0  # two idle rounds below the most
_LEAST_WEIGHT = 0.2  # of a phase that gains, however little
_BIAS = 0.3  # the best of the many other candidates flatters them
_ROUGH = 0.3  # of the local search's steps: a smooth problem has fewer rough ones, even while they are long
_ROUGH_BIAS = 2.0  # there a gain is luck, which the many points of a round would flatter
_STEPS_MEMORY, _SMOOTH_STEPS = 0.95, 2  # from round to round; and how many are assumed besides
_ENOUGH_ROUNDS = 100  # a budget that pays for fewer leaves the local search little time to learn a Hessian
_FIRST_SHARE, _ALL_FROM = 0.2, 0.4  # of the steps, and of the budget: the population must look around first
PUSHED_UNTIL, _PULLED_BY = 0.25, 0.5  # shares of the budget, for the relaxed population


class Allocation(NamedTuple):
    """A phase's claim on the budget. It takes every step while it gains more an evaluation than the others.

    Each idle round doubles its rest, so a phase that gains nothing costs a logarithm of the run.
    """

    weight: jax.Array  # its share of the steps, if under 1
    was_idle: jax.Array  # its last round gained nothing
    has_restarted: jax.Array  # its last round did nothing else
    steps: jax.Array  # the local search's recent steps, and those of them that were rough

    @classmethod
    def begin(cls, dtype: Any, is_used: bool) -> "Allocation":
        return cls(np.array(_MOST_WEIGHT * is_used, dtype), np.False_, np.False_, np.zeros(2, dtype))  # type: ignore[arg-type]

    @one_kernel
    def update(
        self,
        new: Points,
        own: jax.Array,
        population: RankedPopulation,
        cost: Any,
        least: Any = 0,
        unseen: Any = 0,
    ) -> "Allocation":
        """After a round that ended with the flagged candidates. A gain under `least` counts as none.

        The population is as the candidates found it, but for their `success`: only a survivor has gained.
        `unseen` is a gain that the front does not show yet. On a rough problem it may never, so there a
        round is idle unless it plainly beats the offspring.
        """
        gain, others = screening.front_gains(new, population.members, population.scale[1]), ~own & new.finite
        gain = jnp.where(population.success[0] > 0, gain, 0)
        ours, theirs, rivals = pairs.folds(
            (jnp.maximum, jnp.where(own, gain, 0)),
            (jnp.maximum, jnp.where(others, gain, 0)),
            (jnp.add, others.astype(gain.dtype)),
        )
        is_rough = self.is_rough
        ours = ours.clip(min=jnp.where(is_rough, 0, unseen))
        is_ahead = ours * rivals >= jnp.where(is_rough, _ROUGH_BIAS, _BIAS) * theirs * jnp.asarray(
            cost, gain.dtype
        )
        weight = jnp.where(is_ahead, self.weight * _WON, (self.weight * _OUTDONE).clip(min=_LEAST_WEIGHT))
        is_idle = (ours < least) | (is_rough & ~is_ahead)
        weight = jnp.where(is_idle, self.weight * _IDLE, weight).clip(
            max=jnp.where(is_rough, 1, _MOST_WEIGHT)
        )
        return self._replace(weight=weight, was_idle=is_idle, has_restarted=jnp.bool_(False))

    def with_steps(self, count: jax.Array, rough: jax.Array) -> "Allocation":
        return self._replace(steps=_STEPS_MEMORY * self.steps + jnp.stack([count, rough]))

    @property
    def is_rough(self) -> jax.Array:
        """Gradients say little about the objectives, as where those have jumps or many local optima."""
        return self.steps[1] > _ROUGH * (self.steps[0] + _SMOOTH_STEPS)

    def restarted(self) -> "Allocation":
        """After a round in which every search only restarted. If none could then take a step, it was idle."""
        weight = jnp.where(self.has_restarted, self.weight * _IDLE, self.weight * _OUTDONE)
        return self._replace(weight=weight, was_idle=jnp.bool_(False), has_restarted=jnp.bool_(True))

    @property
    def is_waning(self) -> jax.Array:
        """The phase should try something else while it still has steps to try it in."""
        return self.was_idle & (self.weight < _WANING)


class Sizes(NamedTuple):
    """What follows from the budget. These are numbers and never shapes, so a new budget compiles nothing."""

    size: Any
    batch: Any  # evaluations of a step
    sample: Any  # those of the initial sample, if it takes several steps
    sample_steps: Any
    breeders: Any  # the fewest members that may be parents
    screened: Any  # the largest share of the steps that the surrogate may take
    round_steps: Any  # of one round of local search
    round_cost: Any
    slack: Any  # 0: the violation that the population counts as none


class Phases(NamedTuple):
    """Flags for a step. In every row that none of these takes, it evaluates an offspring."""

    samples: Any  # the initial sample
    screens: Any
    searches: Any
    begins: Any  # a round of local search
    resamples: Any
    relaxes: Any  # its candidates are offered to the relaxed population too


class Schedule(NamedTuple):
    phases: jax.Array  # as one vector, which Python reads at once
    stage: jax.Array  # the step of the local search's round, or -1
    progress: jax.Array

    @classmethod
    def begin(cls, dtype: Any, is_constrained: bool) -> "Schedule":
        phases = np.array(Phases(False, False, False, False, False, is_constrained))
        return cls(phases, np.int32(-1), np.zeros((), dtype))  # type: ignore[arg-type]


@light_piece
@one_kernel
def advance(
    state: State, before: Schedule, sizes: Sizes, search: jax.Array, surrogate: jax.Array
) -> Schedule:
    """The schedule of the next step, given the weights of the local search and of the surrogate."""
    progress, traits = state.progress, state.space.traits
    samples, has_points = state.step < sizes.sample_steps, state.failures < state.evaluations
    resamples = has_points & resampling.is_due(state, sizes.batch, sizes.size)
    is_open = has_points & ~samples & ~resamples

    stage = before.stage + Phases(*before.phases).searches.astype(jnp.int32)
    stage = jnp.where(stage < sizes.round_steps, stage, -1)
    begins = is_open & (stage < 0) & _is_turn(state.step, _search_share(state, sizes, search))
    stage = jnp.where(begins, 0, stage)
    screens = has_points & ~resamples & _is_turn(state.step, jnp.minimum(surrogate, sizes.screened))
    relaxes = (progress < _PULLED_BY) & bool(traits.n_constraints + traits.n_equalities)
    phases = Phases(samples, screens, is_open & (stage >= 0), begins, resamples, relaxes)
    return Schedule(jnp.stack(phases), stage, progress)


def _search_share(state: State, sizes: Sizes, weight: jax.Array) -> jax.Array:
    budget = state.budget.evaluations, state.budget.horizon, sizes.batch, sizes.round_cost
    evaluations, steps, batch, cost = (number.astype(weight.dtype) for number in budget)
    affordable = (jnp.minimum(evaluations, steps * batch) / (cost * _ENOUGH_ROUNDS)).clip(max=1) ** 3
    return jnp.minimum(affordable * weight, _FIRST_SHARE + (1 - _FIRST_SHARE) * state.progress / _ALL_FROM)


def _is_turn(step: jax.Array, share: jax.Array) -> jax.Array:
    """Whether the power of two that is nearest to 1 / `share` divides the step."""
    return (step & -step).astype(share.dtype) * share > 0.5**0.5
