"""A run as a Python loop over two programs: the problem's side, and our step.

Ours holds none of the user's code, so it is compiled once for each set of shapes, and a new objective starts
at once. A host problem's side is the host.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jmopso._jax import programs
from jmopso.algorithms import stepping
from jmopso.core.problem import Problem
from jmopso.core.request import Answer
from jmopso.core.result import Result
from jmopso.core.state import UNLIMITED
from jmopso.host.evaluator import HostEvaluator
from jmopso.run import loop
from jmopso.run.answer import answer, question
from jmopso.run.loop import Carry, Plan

# The host may begin its run again, and has no answer for a step that was cut short.
Side = Callable[[Carry], tuple[Carry, Answer | None]]

_answer = programs.Program(answer)
_entry = programs.Program(loop.entry)
_is_running = programs.Program(loop.is_running)


def side_of(problem: Problem) -> Side:
    answer = _answer.pinned()
    return lambda carry: (carry, answer(problem, question(carry.state)))


class HostSide:
    def __init__(self, plan: Plan, host: HostEvaluator) -> None:
        self._plan, self._host = plan, host

    def begin(self, key: np.ndarray) -> Carry:
        self._last_key = key
        return loop.begin(counted(self._plan, self._host), key)

    def __call__(self, carry: Carry) -> tuple[Carry, Answer | None]:
        was_unknown, answer = self._host.traits is None, self._host.answer(carry.state)
        if was_unknown and self._host.traits:  # at the very first step nothing is lost by beginning again
            carry = self.begin(self._last_key)._replace(log=None)
        return carry, answer

    def finish(self, finish: Callable[[Carry], Result], carry: Carry) -> Result:
        """The result with the calls of a broken step. Its state stays before that step, to resume from."""
        result, state = finish(carry), carry.state
        if (so_far := self._host.answer_so_far(state)) is None:
            return result
        answer, done = so_far
        after = stepping.told(self._plan.algorithm, dataclasses.replace(state, due=done), answer)
        best = finish(carry._replace(state=after))
        fields = {name: getattr(best, name) for name in ("x", "f", "violation", "mask")}
        fields["evaluations"] = np.int32(int(state.evaluations) + done.sum())
        fields["failures"] = np.int32(int(state.failures) + answer.values.has_failed[done].sum())
        return dataclasses.replace(result, **fields)


def counted(plan: Plan, host: HostEvaluator) -> Plan:
    """With the true numbers of constraints and equalities, once a call has shown them."""
    return dataclasses.replace(
        plan, space=dataclasses.replace(plan.space, traits=host.traits or plan.space.traits)
    )


def prepare(plan: Plan, problem: Problem, carry: Carry) -> None:
    """Compile what `advance` will call, and evaluate nothing."""
    if programs.is_compiling():
        shapes = _answer.compiled(problem, question(carry.state)).out_info
        stepping.prepare(plan.algorithm, carry.state, shapes)
        if plan.stops:
            _watched.compiled(plan, carry._replace(log=None))
        if plan.record:
            _entry.compiled(plan, carry.state)


def advance(plan: Plan, side: Side, carry: Carry, until: Any) -> tuple[Carry, Any]:
    """Step until the run ends or has made `until` steps, and say whether it goes on."""
    log, carry = jax.tree.map(np.array, carry.log), carry._replace(log=None)
    step, steps, running = int(carry.state.step), int(plan.budget.steps), bool(_is_running(plan, carry))
    counts_evaluations = int(plan.budget.evaluations) < UNLIMITED
    tell, watch, entry = stepping.teller(plan.algorithm), _watched.pinned(), _entry.pinned()
    while running and step < until:
        carry, answer = side(carry)
        if answer is None:
            break
        state, is_spent = tell(carry.state, answer)
        carry, step = Carry(state, None, carry.notes), step + 1
        running = step < steps and not (
            counts_evaluations and is_spent
        )  # waits for the device only if it must
        if plan.stops:
            notes, goes_on = watch(plan, carry)
            carry, running = carry._replace(notes=notes), bool(goes_on)
        if plan.record and (step % plan.record.every == 0 or step == until or not running):
            for rows, new in zip(jax.tree.leaves(log), jax.tree.leaves(entry(plan, state)), strict=True):
                rows[(step - 1) // plan.record.every] = np.asarray(new)
    return jax.block_until_ready(carry)._replace(log=log), np.bool_(running)


def _watch(plan: Plan, carry: Carry) -> tuple[tuple, jax.Array]:
    carry = loop.noted(plan, carry)
    return carry.notes, loop.is_running(plan, carry)


_watched = programs.Program(_watch)
