"""Stepping a problem whose functions are NumPy or plain Python."""

import contextlib
import dataclasses
import functools
import os
from concurrent.futures import Executor, as_completed
from typing import Any

import jax
import numpy as np

from jmopso.core import checks, programs
from jmopso.core.evaluation import gathered, host_calls
from jmopso.core.functions import Values
from jmopso.core.problem import Problem, Traits
from jmopso.core.pytree import jax_setting, x64_mode
from jmopso.core.repair import repaired
from jmopso.core.request import Answer
from jmopso.core.space import Space
from jmopso.run import loop
from jmopso.run.loop import Carry, Plan
from jmopso.run.outcomes import Raised, attempt, refusal_in
from jmopso.storage import behaviour
from jmopso.storage.ledger import Ledger

ON_ERROR = ("raise", "fail")

Answers = list[tuple[Any, Values]]  # rows of the step, and their values


class HostEvaluator:
    """The search runs in float64, and the user's functions under the caller's own x64 setting."""

    def __init__(self, problem: Problem, executor: Executor | None, on_error: str) -> None:
        self._problem, self._executor = problem, executor
        self._raises = checks.one_of("on_error", on_error, ON_ERROR) == "raise"
        self.as_caller = functools.partial(x64_mode, jax_setting("jax_enable_x64"))
        self.traits: Traits | None = None
        self.ledger: Ledger | None = None
        self.witnesses: list[tuple] = []
        self.first_error: str | None = None
        self.largest_equalities = np.zeros(0)

    def begin(self, plan: Plan, key: np.ndarray) -> Carry:
        self._last_key = key
        return loop.begin(self.counted(plan), key)

    def counted(self, plan: Plan) -> Plan:
        """With the true numbers of constraints and equalities, once a call has shown them."""
        space = dataclasses.replace(plan.space, traits=self.traits or plan.space.traits)
        return dataclasses.replace(plan, space=space)

    def answer(self, plan: Plan, carry: Carry) -> tuple[Carry, Answer]:
        state, problem = carry.state, self._problem
        due, x = np.asarray(state.due), np.array(_inside(state.space, state.x))
        key = _noise_key(state) if problem.noisy else None
        if problem.repair is not None and due.any():
            with self.as_caller():
                x[due] = repaired(problem, x[due])
            x = np.array(_inside(state.space, x))
        with self.as_caller():
            found = self._evaluate(x[due], key)
        self._observe(x[due], found)
        if self.traits is None:  # the very first step, so nothing is lost by beginning again
            counts = {"n_constraints": found.constraints.shape[1], "n_equalities": found.equalities.shape[1]}
            self.traits = (
                dataclasses.replace(problem.traits, **counts) if any(counts.values()) else problem.traits
            )
            carry = self.begin(plan, self._last_key)._replace(log=None)
        told = Values(*(np.zeros((len(x), *column.shape[1:])) for column in found))
        for whole, column in zip(told, found, strict=True):
            whole[due] = column
        return carry, Answer(told, None if problem.repair is None else x)

    def _observe(self, x: np.ndarray, found: Values) -> None:
        finite = np.isfinite(np.column_stack(found)).all(axis=1)
        for row in np.flatnonzero(finite)[: 2 - len(self.witnesses)]:
            self.witnesses.append(behaviour.witness(x, found, row))
        largest = abs(found.equalities[finite]).max(axis=0, initial=0)
        if len(largest) > len(self.largest_equalities):
            self.largest_equalities = largest
        elif len(largest) == len(self.largest_equalities):
            self.largest_equalities = np.maximum(self.largest_equalities, largest)

    def _evaluate(self, x: np.ndarray, key: jax.Array | None) -> Values:
        answers: Answers = []
        rows = np.arange(len(x))
        if self.ledger and not self._problem.noisy:  # a point that comes twice is then found the second time
            first = np.sort(np.unique(x, axis=0, return_index=True)[1])
            self._send(x, self._not_in_ledger(x, first, answers), key, answers)
            rows = np.setdiff1d(rows, first)
        self._send(x, self._not_in_ledger(x, rows, answers), key, answers)
        return gathered(answers, len(x), self._problem.n_obj)

    def _not_in_ledger(self, x: np.ndarray, rows: np.ndarray, answers: Answers) -> np.ndarray:
        if self.ledger is None:
            return rows
        entries = dict(zip(rows.tolist(), self.ledger.find(x[rows]), strict=True))
        for row, entry in entries.items():
            if isinstance(entry, str):
                self._swallow(f"{entry} (from the ledger)", x[row])
            elif entry is not None:
                answers.append((row, self._problem.functions.read(entry)))
        return np.array([row for row, entry in entries.items() if entry is None], int)

    def _send(self, x: np.ndarray, rows: np.ndarray, key: jax.Array | None, answers: Answers) -> None:
        problem = self._problem
        batches = (os.cpu_count() or 1) if self._executor else 1
        calls = host_calls(problem.functions, problem.layout, x, key, batches, rows) if len(rows) else []
        outputs = functools.partial(attempt, problem.functions.outputs)
        sent = (
            {self._executor.submit(outputs, *call[1:]): call[0] for call in calls} if self._executor else {}
        )
        try:
            for future in as_completed(list(sent)) if self.ledger else list(sent):
                self._take(_received(future, problem, x[sent[future]]), sent.pop(future), x, key, answers)
            for some, *call in () if self._executor else calls:
                self._take(outputs(*call), some, x, key, answers)
        except BaseException as error:
            running = [future for future in sent if not future.cancel()]
            for future in running if self.ledger else ():  # what is already paid for is kept
                is_awaited = future.done() or isinstance(error, Exception)
                if is_awaited and not future.exception() and not isinstance(future.result(), Raised):
                    with contextlib.suppress(TypeError, ValueError):  # the first error is the one to show
                        self._take(future.result(), sent[future], x, key, answers)
            if hasattr(error, "point"):
                so_far = gathered(answers, len(x), problem.n_obj)[:2]
                vars(error)["evaluated"] = (problem.layout.unflatten(x, cast=False), *so_far)
            raise

    def _take(self, outputs: Any, rows: Any, x: np.ndarray, key: Any, answers: Answers) -> None:
        problem = self._problem
        if not (self._raises or isinstance(outputs, Raised)):
            outputs = refusal_in(outputs, problem.n_obj * np.size(rows)) or outputs
        if isinstance(outputs, Raised):
            if self.ledger and np.size(rows) == 1:
                self.ledger.add(np.atleast_2d(x[rows]), outputs.text)
            if self._raises:
                raise _with_point(outputs.error, problem, x[rows])
            if np.size(rows) == 1:
                return self._swallow(outputs.text, x[rows].ravel())
            for row in rows[:, None]:  # one bad point need not fail its whole batch: try each alone
                point = problem.layout.unflatten(x[row], cast=False)
                self._take(attempt(problem.functions.outputs, point, key), row, x, key, answers)
            return
        values = problem.functions.read(outputs, np.shape(rows))
        answers.append((rows, values))
        if self.ledger:
            whole = gathered([(np.arange(np.size(rows)), values)], np.size(rows), problem.n_obj)
            self.ledger.add(np.atleast_2d(x[rows]), whole)

    def _swallow(self, error: str, x: np.ndarray) -> None:
        self.first_error = (
            self.first_error or f"{error}, at x = {self._problem.layout.unflatten(x, cast=False)!r}"
        )


def _received(future: Any, problem: Problem, x: np.ndarray) -> Any:
    """A dead pool, or a function that cannot be sent to it, must not pass for a failed evaluation."""
    try:
        return future.result()
    except Exception as error:
        _with_point(error, problem, x)
        raise


def _with_point(error: Exception, problem: Problem, x: np.ndarray) -> Exception:
    vars(error)["point"] = point = problem.layout.unflatten(x, cast=False)
    error.add_note(f"Raised while evaluating x = {point!r}")
    return error


_noise_key = jax.jit(loop.noise_key)


@programs.jit
def _inside(space: Space, x: jax.Array) -> jax.Array:
    return space.snap(space.clip(x))
