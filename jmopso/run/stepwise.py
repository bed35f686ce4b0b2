"""The stepwise driver: a Python loop that calls the evaluation and the algorithm's step as separate programs.

A built-in algorithm's programs hold none of the user's code. They are compiled once for each set of shapes,
so a run with a new objective starts at once. For a host problem, a `HostEvaluator` does the evaluation.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from jmopso._jax import programs
from jmopso._jax.dry_run import dry_run
from jmopso.algorithms import stepping
from jmopso.algorithms.base import has_phases
from jmopso.core.focus import add_focus
from jmopso.core.points import Points
from jmopso.core.problem import Problem, Traits
from jmopso.core.pytree import replace_unchecked
from jmopso.core.request import Answer, Request
from jmopso.core.result import Result
from jmopso.core.state import UNLIMITED, State
from jmopso.host.evaluator import HostEvaluator
from jmopso.run import loop
from jmopso.run.evaluation import evaluate_request, extract_request
from jmopso.run.loop import Carry, Plan
from jmopso.run.monitor import Log, Monitor, Notes

# Evaluates the candidates of a carry. For a host problem it may return a new carry, which restarts the run,
# and it returns None in place of the values if the step was cut short.
StepEvaluator = Callable[[Carry], tuple[Carry, Answer | None]]

_evaluate = programs.Program(evaluate_request)
_measure = programs.Program(Monitor.measure)
_is_running = programs.Program(loop.is_running)


def make_jax_evaluator(problem: Problem) -> StepEvaluator:
    return lambda carry: (carry, _evaluate(problem, extract_request(carry.state)))


class HostStepEvaluator:
    """The `StepEvaluator` of a host problem, whose number of constraints is unknown until its first calls."""

    def __init__(self, plan: Plan, host: HostEvaluator) -> None:
        self._plan, self._host, self._is_prepared = plan, host, False

    def begin(self, key: np.ndarray) -> Carry:
        self._last_key = key
        return loop.begin(update_traits(self._plan, self._host), key)

    def __call__(self, carry: Carry) -> tuple[Carry, Answer | None]:
        had_no_traits = self._host.traits is None
        evaluated = self._host.evaluate_step(carry.state)
        if had_no_traits and self._host.traits:
            # The state's shapes depend on the traits. At the very first step, a restart loses nothing.
            carry = self.begin(self._last_key)._replace(log=None)
        if evaluated is not None and not self._is_prepared:
            stepping.precompile_step(self._plan.algorithm, carry.state, evaluated)
            self._is_prepared = self._host.traits is not None
        return carry, evaluated

    def finish(self, carry: Carry) -> Result:
        """Make the result, with the calls of an interrupted step. Its state stays before that step."""
        plan, state = self._plan, carry.state
        result = finish(plan, carry)
        if (partial_step := self._host.find_partial_step(state)) is None:
            return result
        evaluated, is_done = partial_step
        after = stepping.apply_answer(plan.algorithm, dataclasses.replace(state, due=is_done), evaluated)
        best = finish(plan, carry._replace(state=after))
        fields = {name: getattr(best, name) for name in ("x", "f", "violation", "mask")}
        fields["evaluations"] = np.int32(int(state.evaluations) + is_done.sum())
        fields["failures"] = np.int32(int(state.failures) + evaluated.values.has_failed[is_done].sum())
        return dataclasses.replace(result, **fields)


def update_traits(plan: Plan, host: HostEvaluator) -> Plan:
    """Give the plan the true numbers of constraints and equalities, if a call has shown them."""
    traits = host.traits or plan.space.traits
    traits = traits if plan.focus is None else add_focus(traits, plan.space.n_obj)
    return dataclasses.replace(plan, space=dataclasses.replace(plan.space, traits=traits))


def prepare(plan: Plan, problem: Problem, carry: Carry) -> None:
    """Compile the programs that `advance` will call, in parallel, and evaluate nothing."""
    if programs.is_compiling():
        with dry_run():
            evaluated = _evaluate(problem, extract_request(carry.state))
            stepping.apply_answer(plan.algorithm, carry.state, evaluated)
            if plan.monitor.stops:
                _check_stops(plan, carry._replace(log=None))
            if plan.monitor.record:
                _measure(plan.monitor, carry.state)


def advance(
    plan: Plan, evaluate: StepEvaluator, pins: dict | None, carry: Carry, until: np.ndarray
) -> tuple[Carry, np.bool_]:
    """Step until the run ends or has made `until` steps, and say whether it is still running.

    `pins` keeps the compiled programs from call to call, which spares looking them up. A host problem has
    none, since its functions may call any program, and a restart changes the shapes.
    """
    algorithm, monitor, record = plan.algorithm, plan.monitor, plan.monitor.record
    log, carry = jax.tree.map(np.array, carry.log), carry._replace(log=None)
    step, max_steps = int(carry.state.step), int(plan.budget.steps)
    counts_evaluations = int(plan.budget.evaluations) < UNLIMITED
    if has_phases(algorithm) and not monitor.stops:
        running = not stepping.is_spent(algorithm, carry.state)
    else:
        running = bool(_is_running(plan, carry))
    step_pins = {} if pins is None else pins
    while running and step < until:
        with programs.pin_programs(pins):
            carry, evaluated = evaluate(carry)
        if evaluated is None:
            break
        with programs.pin_programs(step_pins):
            state, is_spent = stepping.step(algorithm, carry.state, evaluated)
            carry, step = Carry(state, None, carry.notes), step + 1
            running = step < max_steps
            if running and counts_evaluations:  # this waits for the device
                running = not (stepping.is_spent(algorithm, state) if is_spent is None else is_spent)
            if monitor.stops:
                notes, is_running = _check_stops(plan, carry)
                carry, running = carry._replace(notes=notes), bool(is_running)
            if record and (step % record.every == 0 or step == until or not running):
                _write_entry(log, (step - 1) // record.every, monitor, state)
    return jax.block_until_ready(carry)._replace(log=log), np.bool_(running)


def _write_entry(log: Log, index: int, monitor: Monitor, state: State) -> None:
    """Measure the state, and write the entry in place into a log of NumPy arrays."""
    entry = _measure(monitor, state)
    for entries, value in zip(jax.tree.leaves(log), jax.tree.leaves(entry), strict=True):
        entries[index] = np.asarray(value)


@programs.Program
def _check_stops(plan: Plan, carry: Carry) -> tuple[Notes, jax.Array]:
    """Update the stop rules' state after a step, and say whether the run goes on."""
    carry = carry._replace(notes=plan.monitor.update_notes(carry.notes, carry.state))
    return carry.notes, loop.is_running(plan, carry)


def finish(plan: Plan, carry: Carry) -> Result:
    """Run `loop.finish` as a program that is given as little as possible, so that many runs share it."""
    state = carry.state
    if has_phases(plan.algorithm) and not plan.monitor.stops:
        reduced = replace_unchecked(
            state,
            space=replace_unchecked(state.space, traits=Traits()),
            memory=_ReducedMemory(state.memory.best, Request(cost=state.memory.request.cost)),
            budget=replace_unchecked(state.budget, batch=None, sample=None),
            constraint_log=None,
        )
        carry = carry._replace(state=reduced)
        plan = replace_unchecked(plan, space=None, budget=None, start=None)
    return replace_unchecked(_finish(plan, carry), state=state)


class _ReducedMemory(NamedTuple):
    """The part of the default algorithm's memory that `loop.finish` reads."""

    best: Points
    request: Request


@programs.light_program
def _finish(plan: Plan, carry: Carry) -> Result:
    return replace_unchecked(loop.finish(plan, carry), state=None)
