"""The compiled driver: the ask, evaluate and tell loop of one seed, as pure functions that can be traced.

The stepwise driver shares `Plan`, `Carry`, `begin` and `finish`.
"""

import dataclasses
from dataclasses import field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jmopso._jax import programs
from jmopso._jax.compiler import in_any_run, run_sequentially_on_cpu, tree_where
from jmopso.algorithms.protocol import Algorithm
from jmopso.algorithms.start import Start
from jmopso.algorithms.stepping import absorb_points, apply_answer, create_state, is_spent
from jmopso.core.focus import Focus
from jmopso.core.points import Points
from jmopso.core.problem import Problem
from jmopso.core.pytree import STATIC, register
from jmopso.core.result import Result
from jmopso.core.space import Space
from jmopso.core.state import UNLIMITED, Budget, State
from jmopso.run.evaluation import evaluate_request, extract_request
from jmopso.run.monitor import UNFINISHED, Log, Monitor, Notes

BURST_STEPS = 10  # the steps in one call of `advance_burst`


@register
@dataclasses.dataclass(frozen=True, eq=False)
class Plan:
    """Everything that the seeds of a call share, except the problem's functions."""

    algorithm: Algorithm
    space: Space
    budget: Budget
    start: Start | None
    monitor: Monitor
    focus: Focus | None = None
    # The number of steps, if nothing can end the run sooner. A loop of fixed length spares a GPU the
    # synchronisation with the host after every step.
    length: int | None = field(default=None, metadata=STATIC)
    is_timed: bool = field(default=False, metadata=STATIC)  # a time limit may end the run after any step

    @property
    def is_fixed(self) -> bool:
        """Whether it is known beforehand how many steps every seed makes."""
        has_only_steps = self.budget.steps < UNLIMITED and self.budget.evaluations == UNLIMITED
        return bool(has_only_steps and not self.monitor.stops and not self.is_timed)

    def with_coefficients(self, row: Any) -> "Plan":
        """Return the plan of one run of a batch, with that run's traced settings. None changes nothing."""
        if row is None:
            return self
        return dataclasses.replace(
            self, algorithm=jax.tree.unflatten(jax.tree.structure(self.algorithm), list(row))
        )


class Carry(NamedTuple):
    """What the loop carries between steps: the search's state, the history and the stop rules' state."""

    state: State
    log: Log
    notes: Notes


def begin(plan: Plan, key: jax.Array | np.ndarray) -> Carry:
    """Make the carry before the first step, from one seed's raw key data."""
    state = create_state(plan.algorithm, key, plan.space, plan.budget, plan.start, plan.focus)
    if plan.monitor.is_idle:
        return Carry(state, None, ())
    return Carry(state, *_begin_monitor(plan.monitor, state))


@programs.jit
def _begin_monitor(monitor: Monitor, state: State) -> tuple[Log, Notes]:
    return monitor.begin_log(state), monitor.begin_notes(state)


def find_ending(plan: Plan, carry: Carry) -> jax.Array:
    return plan.monitor.find_ending(carry.notes, carry.state, is_spent(plan.algorithm, carry.state))


def is_running(plan: Plan, carry: Carry) -> jax.Array:
    return find_ending(plan, carry) == UNFINISHED


def step(plan: Plan, problem: Problem, carry: Carry) -> Carry:
    """Evaluate the state's candidates, and let the algorithm learn from them and propose the next."""
    evaluated = evaluate_request(problem, extract_request(carry.state))
    state = apply_answer(plan.algorithm, carry.state, evaluated, problem)
    return Carry(state, carry.log, plan.monitor.update_notes(carry.notes, state))


def advance(plan: Plan, problem: Problem, carry: Carry, until: int | jax.Array = UNLIMITED) -> Carry:
    """Step until the run ends or has made `until` steps."""

    def should_step(carry: Carry, until: int | jax.Array) -> jax.Array:
        return is_running(plan, carry) & (carry.state.step < until)

    def step_until(carry: Carry, until: int | jax.Array) -> Carry:
        # The log stays outside: under vmap, a loop copies all that it carries at every step.
        after = lax.while_loop(
            lambda carry: should_step(carry, until),
            lambda carry: step(plan, problem, carry),
            carry._replace(log=None),
        )
        return after._replace(log=carry.log)

    if plan.monitor.record is None:
        return step_until(carry, until)
    every = plan.monitor.record.every

    def step_and_record(carry: Carry) -> Carry:
        next_entry = (carry.state.step // every + 1) * every
        return _update_log(plan, step_until(carry, jnp.minimum(next_entry, until)))

    # Under vmap all runs loop while any does. One that has ended only writes its last entry again, so the
    # log needs no copy to protect it.
    return lax.while_loop(lambda carry: in_any_run(should_step(carry, until)), step_and_record, carry)


def advance_burst(plan: Plan, problem: Problem, carry: Carry, until: int | jax.Array) -> Carry:
    """`advance` by at most `BURST_STEPS` steps, in loops of fixed length.

    An accelerator then never waits for the host. Steps past the end are computed and discarded.
    """
    every = plan.monitor.record.every if plan.monitor.record else UNLIMITED

    def step_and_record(_: jax.Array, carry: Carry) -> Carry:
        next_entry = (carry.state.step // every + 1) * every
        last_step = jnp.minimum(next_entry, until)

        def masked_step(_: jax.Array, carry: Carry) -> Carry:
            should_step = is_running(plan, carry) & (carry.state.step < last_step)
            return tree_where(should_step, step(plan, problem, carry), carry)

        after = lax.fori_loop(0, min(every, BURST_STEPS), masked_step, carry._replace(log=None))
        after = after._replace(log=carry.log)
        return _update_log(plan, after) if plan.monitor.record else after

    return lax.fori_loop(0, max(BURST_STEPS // every, 1), step_and_record, carry)


def _update_log(plan: Plan, carry: Carry) -> Carry:
    return carry._replace(log=plan.monitor.update_log(carry.log, carry.state))


def finish(plan: Plan, carry: Carry) -> Result:
    """Make the result of the steps so far."""
    history, recorded_at = plan.monitor.finish_log(carry.log, carry.state)
    return dataclasses.replace(
        Result.of(carry.state), history=history, recorded_at=recorded_at, ending=find_ending(plan, carry)
    )


def run_to_end(plan: Plan, problem: Problem, key: jax.Array) -> Result:
    """Run one seed from start to end in one program, for use under a caller's `jit`, `vmap` or `scan`."""
    is_fixed = plan.is_fixed and plan.monitor.record is None
    length = int(plan.budget.steps) if is_fixed else None
    return _run_compiled(dataclasses.replace(plan, length=length), problem, key)


@programs.jit
def _run_compiled(plan: Plan, problem: Problem, key: jax.Array) -> Result:
    def run(plan: Plan, problem: Problem, key: jax.Array) -> Result:
        carry = begin(plan, key)
        if plan.length is None:
            return finish(plan, advance(plan, problem, carry))
        return finish(plan, lax.fori_loop(0, plan.length, lambda _, carry: step(plan, problem, carry), carry))

    return run_sequentially_on_cpu(run, plan, problem, key)


def finish_without_steps(plan: Plan, keys: np.ndarray, known: Points) -> Result:
    """Make every seed's result from points that are already evaluated, such as a ledger's."""
    plan = dataclasses.replace(plan, budget=dataclasses.replace(plan.budget, steps=np.int32(0)))

    def finish_seed(key: np.ndarray) -> Result:
        carry = begin(plan, key)
        return finish(plan, carry._replace(state=absorb_points(plan.algorithm, carry.state, known)))

    return jax.tree.map(lambda *leaves: np.stack(leaves), *map(finish_seed, keys))
