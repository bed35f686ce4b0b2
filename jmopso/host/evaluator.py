"""Evaluating a step of a problem whose functions are NumPy or plain Python."""

import contextlib
import functools
import os
from concurrent.futures import Executor, Future, as_completed
from typing import Any

import jax
import numpy as np

from jmopso._jax import programs
from jmopso.algorithms.stepping import noise_key
from jmopso.core.evaluation import gathered, host_calls
from jmopso.core.functions import Values
from jmopso.core.problem import Problem, Traits
from jmopso.core.repair import repaired
from jmopso.core.request import Answer
from jmopso.core.space import Space
from jmopso.core.state import State
from jmopso.host.outcomes import Raised, attempt
from jmopso.host.records import Records, in_flight, traits_shown

Answers = list[tuple[Any, Values]]  # rows of the step, and their values


class HostEvaluator(Records):
    def __init__(self, problem: Problem, executor: Executor | None, on_error: str) -> None:
        super().__init__(problem, on_error)
        self._executor = executor
        self.traits: Traits | None = None  # once a step has shown them

    def answer(self, state: State) -> Answer:
        problem, due = self.problem, np.asarray(state.due)
        x = to_evaluate(self, state.space, state.x, due)
        words = np.asarray(_noise_words(state)) if problem.noisy else None
        with self.as_caller():  # the key too, which would otherwise hold the user's arrays to our device
            key = None if words is None else jax.random.wrap_key_data(words, impl="threefry2x32")
            found = self._evaluate(x[due], key)
        self.observe(x[due], found)
        self.traits = self.traits or traits_shown(problem, found)
        told = Values(*(np.zeros((len(x), *column.shape[1:])) for column in found))
        for whole, column in zip(told, found, strict=True):
            whole[due] = column
        return Answer(told, None if problem.repair is None else x)

    def _evaluate(self, x: np.ndarray, key: jax.Array | None) -> Values:
        answers: Answers = []
        rows = np.arange(len(x))
        if self.ledger and not self.problem.noisy:  # a point that comes twice is then found the second time
            first = np.sort(np.unique(x, axis=0, return_index=True)[1])
            self._send(x, self._not_in_ledger(x, first, answers), key, answers)
            rows = np.setdiff1d(rows, first)
        self._send(x, self._not_in_ledger(x, rows, answers), key, answers)
        return gathered(answers, len(x), self.problem.n_obj)

    def _not_in_ledger(self, x: np.ndarray, rows: np.ndarray, answers: Answers) -> np.ndarray:
        if self.ledger is None:
            return rows
        entries = dict(zip(rows.tolist(), self.ledger.find(x[rows]), strict=True))
        for row, entry in entries.items():
            if isinstance(entry, str):
                self.note_error(f"{entry} (from the ledger)", x[row])
            elif entry is not None:
                answers.append((row, self.problem.functions.read(entry)))
        return np.array([row for row, entry in entries.items() if entry is None], int)

    def _send(self, x: np.ndarray, rows: np.ndarray, key: jax.Array | None, answers: Answers) -> None:
        problem = self.problem
        batches = (os.cpu_count() or 1) if self._executor else 1
        calls = host_calls(problem.functions, problem.layout, x, key, batches, rows) if len(rows) else []
        outputs = functools.partial(attempt, problem.functions.outputs)
        sent = (
            {self._executor.submit(outputs, *call[1:]): call[0] for call in calls} if self._executor else {}
        )
        try:
            for future in as_completed(list(sent)) if self.ledger else list(sent):
                self._take(self._received(future, sent, x), sent.pop(future), x, key, answers)
            for some, *call in () if self._executor else calls:
                self._take(outputs(*call), some, x, key, answers)
        except BaseException as error:
            running = [future for future in sent if not future.cancel()]
            # What is already paid for is kept, until a second Ctrl-C.
            for future in running if self.ledger else ():
                if not future.exception() and not isinstance(future.result(), Raised):
                    with contextlib.suppress(TypeError, ValueError):  # the first error is the one to show
                        self._take(future.result(), sent[future], x, key, answers)
            if hasattr(error, "point"):
                so_far = gathered(answers, len(x), problem.n_obj)[:2]
                vars(error)["evaluated"] = (problem.layout.unflatten(x, cast=False), *so_far)
            raise

    def _received(self, future: Future, sent: dict[Future, Any], x: np.ndarray) -> Any:
        """A dead pool, or a function that cannot be sent to it, must not pass for a failed evaluation."""
        try:
            return future.result()
        except Exception as error:
            lost = [
                x[rows]
                for each, rows in sent.items()
                if not each.done() or each.cancelled() or each.exception()
            ]
            vars(error)["point"] = self.problem.layout.unflatten(x[sent[future]], cast=False)
            raise in_flight(error, self.problem, np.vstack(lost)) from error.__cause__

    def _take(self, outputs: Any, rows: Any, x: np.ndarray, key: Any, answers: Answers) -> None:
        problem = self.problem
        if (values := self.take(outputs, x[rows])) is not None:
            answers.append((np.atleast_1d(rows), values))
        elif np.size(rows) > 1:
            for row in rows[:, None]:  # one bad point need not fail its whole batch: try each alone
                point = problem.layout.unflatten(x[row], cast=False)
                self._take(attempt(problem.functions.outputs, point, key), row, x, key, answers)


def to_evaluate(records: Records, space: Space, proposed: Any, due: np.ndarray) -> np.ndarray:
    """Proposed positions inside the box, whole where they must be, and repaired where they are due."""
    x = np.array(_inside(space, proposed))
    if records.problem.repair is None or not due.any():
        return x
    with records.as_caller():
        x[due] = repaired(records.problem, x[due])
    return np.array(_inside(space, x))


_noise_words = jax.jit(lambda state: jax.random.key_data(noise_key(state)))


@programs.jit
def _inside(space: Space, x: jax.Array) -> jax.Array:
    return space.snap(space.clip(x))
