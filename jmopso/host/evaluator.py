"""Evaluating one step of a host problem, on the calling thread or on an executor.

A point that the ledger holds is not sent to the function. If a time limit or a full disk interrupts a step,
its finished calls are kept, so that the step can be completed later.
"""

import contextlib
import dataclasses
import functools
import hashlib
import math
import os
import time
from concurrent.futures import Executor, Future, as_completed
from typing import Any, NamedTuple

import jax
import numpy as np

from jmopso._jax import programs
from jmopso.algorithms.base import get_request
from jmopso.algorithms.stepping import noise_key
from jmopso.core.evaluation import gather_values, host_calls
from jmopso.core.functions import Values
from jmopso.core.problem import Problem, Traits
from jmopso.core.repair import apply_repair
from jmopso.core.request import Answer
from jmopso.core.space import Space
from jmopso.core.state import State
from jmopso.host.calls import Call, Failure, Outcome, attempt
from jmopso.host.recorder import Recorder, attach_points_in_flight, infer_traits

Indices = int | np.ndarray  # the points of one call: an index, or an array of them for a batched function


class BrokenStep(NamedTuple):
    """The finished calls of an interrupted step. Checkpoints store it under these names."""

    x: np.ndarray  # all the step's points, as they are evaluated
    done: np.ndarray  # for each point that is due, whether it was evaluated
    values: Values  # for each point that is due
    points: np.ndarray  # the points that may be in the result once the step is complete
    extras: list[dict[str, Any]]  # for each of `points`


@dataclasses.dataclass
class _StepInProgress:
    """The points of a step that are due, while their calls are made."""

    x: np.ndarray
    key: jax.Array | None
    done: np.ndarray
    results: list[tuple[Indices, Values]]  # a point whose call failed has no entry
    shares_noise: bool | None = None


class HostEvaluator(Recorder):
    """A recorder that also makes the calls of a step.

    Attributes:
        traits: The problem's traits with its true numbers of constraints, once a step has shown them.
        deadline: The time, by `time.monotonic`, after which no call begins.
        broken_steps: The interrupted steps, by the digest of the state that proposed each.
    """

    def __init__(self, problem: Problem, executor: Executor | None, on_error: str) -> None:
        super().__init__(problem, on_error)
        self._executor = executor
        self.traits: Traits | None = None
        self.deadline = math.inf
        self.broken_steps: dict[str, BrokenStep] = {}
        self._write_error: OSError | None = None

    def evaluate_step(self, state: State) -> Answer | None:
        """Evaluate the state's candidates. If interrupted, add to `broken_steps` and return None."""
        if time.monotonic() >= self.deadline:
            return None
        problem, due, earlier = self.problem, np.asarray(state.due), self._find_broken_step(state)
        x = earlier.x if earlier else prepare_points(self, state.space, state.x, due)
        step = _StepInProgress(x=x[due], key=None, done=np.zeros(due.sum(), bool), results=[])
        if earlier:
            step.done |= earlier.done
            earlier_values = Values(*(column[step.done] for column in earlier.values))
            step.results.append((np.flatnonzero(step.done), earlier_values))
        step.shares_noise = bool(get_request(state.memory).shares_noise) or None
        key_data: Any = np.asarray(_noise_key_data(state)) if problem.noisy else None
        with self.as_caller():  # a key that was made outside would tie the user's arrays to our device
            step.key = None if key_data is None else jax.random.wrap_key_data(key_data, impl="threefry2x32")
            self._evaluate_remaining(step)
        values = gather_values(step.results, len(step.x), problem.n_obj)
        self.observe(step.x, values)
        if self._write_error or not step.done.all():
            self._keep_broken_step(state, x, step, values)
            return None
        if earlier:
            del self.broken_steps[_digest(state)]
        self.traits = self.traits or infer_traits(problem, values)
        return self._make_answer(x, due, values)

    def find_partial_step(self, state: State) -> tuple[Answer, Any] | None:
        """For an interrupted step, return the values so far and a mask of the evaluated points."""
        if (broken := self._find_broken_step(state)) is None:
            return None
        due = np.asarray(state.due)
        is_done = due.copy()
        is_done[due] = broken.done
        return self._make_answer(broken.x, due, broken.values), is_done

    def restore(self, broken_steps: dict[str, Any]) -> None:
        """Take over the interrupted steps of a checkpoint, which come back as plain named tuples."""
        for digest, step in broken_steps.items():
            self._add_broken_step(digest, BrokenStep(*step)._replace(values=Values(*step.values)))
            for point, extras in zip(step.points, step.extras, strict=True):
                self.extras.add(point, extras)

    def raise_write_error(self) -> None:
        """Raise the deferred error of a ledger that could not be written, if there is one."""
        if self._write_error:
            raise self._write_error

    def _write(
        self, x: np.ndarray, outcome: Values | str, extras: list[dict[str, Any]] | None, trial: int | None
    ) -> None:
        """Defer an error until the call has counted, since it was paid for, and begin no further call."""
        try:
            super()._write(x, outcome, extras, trial)
        except OSError as error:
            self._write_error, self.deadline = self._write_error or error, -math.inf

    def _find_broken_step(self, state: State) -> BrokenStep | None:
        return self.broken_steps.get(_digest(state)) if self.broken_steps else None

    def _keep_broken_step(self, state: State, x: np.ndarray, step: _StepInProgress, values: Values) -> None:
        if step.done.any():
            points = np.vstack([step.x[step.done], _clip_and_round(state.space, state.memory.best.x)])
            broken = BrokenStep(
                x=x, done=step.done, values=values, points=points, extras=self.extras.find(points)
            )
            self._add_broken_step(_digest(state), broken)

    def _add_broken_step(self, digest: str, step: BrokenStep) -> None:
        self.broken_steps[digest] = step
        if not step.values.has_failed.all():
            self.traits = self.traits or infer_traits(self.problem, step.values)

    def _make_answer(self, x: np.ndarray, due: np.ndarray, values: Values) -> Answer:
        """Scatter the values of the points that were due among zeros for the other points."""
        scattered = Values(*(np.zeros((len(x), *column.shape[1:])) for column in values))
        for whole, column in zip(scattered, values, strict=True):
            whole[due] = column
        return Answer(scattered, None if self.problem.repair is None else x)

    def _evaluate_remaining(self, step: _StepInProgress) -> None:
        indices = np.flatnonzero(~step.done)
        if self.ledger and not self.problem.noisy:
            # The distinct points go first, so that their duplicates are then found in the ledger.
            distinct = indices[np.sort(np.unique(step.x[indices], axis=0, return_index=True)[1])]
            self._make_calls(step, self._fill_from_ledger(step, distinct))
            indices = np.setdiff1d(indices, distinct)
        self._make_calls(step, self._fill_from_ledger(step, indices))

    def _fill_from_ledger(self, step: _StepInProgress, indices: np.ndarray) -> np.ndarray:
        """Take the results that the ledger has for these points, and return the indices that need a call."""
        if self.ledger is None:
            return indices
        for index, entry in zip(indices.tolist(), self.ledger.find(step.x[indices]), strict=True):
            step.done[index] = entry is not None
            if isinstance(entry, str):
                self.note_error(f"{entry} (from the ledger)", step.x[index])
            elif entry is not None:
                step.results.append((index, self.problem.functions.read(entry)))
        return indices[~step.done[indices]]

    def _make_calls(self, step: _StepInProgress, indices: np.ndarray) -> None:
        """Call the function at these points. If it raises, the exception gets the attribute `evaluated`."""
        if not len(indices) or time.monotonic() >= self.deadline:
            return
        problem, functions, executor = self.problem, self.problem.functions, self._executor
        batches = (os.cpu_count() or 1) if executor else 1
        calls = host_calls(functions, problem.layout, step.x, step.key, batches, indices, step.shares_noise)
        submitted: dict[Future, Indices] = {}
        if executor:
            for group, x, key in calls:
                submitted[executor.submit(functools.partial(Call(x, key, self.deadline).run, functions))] = (
                    group
                )
        try:
            # A ledger gets each call as soon as it returns.
            for future in as_completed(list(submitted)) if self.ledger else list(submitted):
                outcome = self._await_outcome(future, submitted, step.x)
                self._accept(step, outcome, submitted.pop(future))
                if self._write_error:
                    self._cancel_calls(step, submitted)
                    break
            if not executor:
                for group, x, key in calls:
                    self._accept(step, self._call_directly(x, key), group)
        except BaseException as error:
            self._cancel_calls(step, submitted)
            if hasattr(error, "point"):
                f, violation, _, _ = gather_values(step.results, len(step.x), problem.n_obj)
                vars(error)["evaluated"] = (problem.layout.unflatten(step.x, cast=False), f, violation)
            raise

    def _call_directly(self, x: Any, key: jax.Array | None) -> Outcome | None:
        """Call the function on this thread, or return None if the deadline has passed."""
        return attempt(self.problem.functions, x, key) if time.monotonic() < self.deadline else None

    def _cancel_calls(self, step: _StepInProgress, submitted: dict[Future, Indices]) -> None:
        """Cancel the queued calls. With a ledger, await and keep the running ones, until a second Ctrl-C."""
        running = [(future, indices) for future, indices in submitted.items() if not future.cancel()]
        submitted.clear()
        for future, indices in running if self.ledger else ():
            if not future.exception() and not isinstance(future.result(), Failure):
                with contextlib.suppress(TypeError, ValueError):  # the first error is the one to show
                    self._accept(step, future.result(), indices)

    def _await_outcome(
        self, future: Future, submitted: dict[Future, Indices], x: np.ndarray
    ) -> Outcome | None:
        """Wait for a call. A dead pool, or a function that cannot be pickled, is no failed evaluation."""
        try:
            return future.result()
        except Exception as error:
            lost = [
                x[indices]
                for other, indices in submitted.items()
                if not other.done() or other.cancelled() or other.exception()
            ]
            vars(error)["point"] = self.problem.layout.unflatten(x[submitted[future]], cast=False)
            raise attach_points_in_flight(error, self.problem, np.vstack(lost)) from error.__cause__

    def _accept(self, step: _StepInProgress, outcome: Outcome | None, indices: Indices) -> None:
        """Record one call's outcome in the step. None stands for a call that was too late to begin."""
        if outcome is None:
            return
        if (values := self.record_call(outcome, step.x[indices])) is not None:
            step.results.append((np.atleast_1d(indices), values))
        elif np.size(indices) > 1:
            # One bad point need not fail its whole batch, so each is tried again as a batch of one.
            for single in np.reshape(indices, (-1, 1)):
                point = self.problem.layout.unflatten(step.x[single], cast=False)
                self._accept(step, self._call_directly(point, step.key), single)
            return
        step.done[indices] = True


def _digest(state: State) -> str:
    """A hash that identifies the step that a state proposes, also between processes."""
    proposal = (state.key, state.step, state.x, state.due)
    return hashlib.sha256(b"".join(np.asarray(part).tobytes() for part in proposal)).hexdigest()


def prepare_points(
    recorder: Recorder, space: Space, proposed: jax.Array | np.ndarray, due: np.ndarray
) -> np.ndarray:
    """Clip the proposed points to the box, round their discrete variables, and repair those that are due."""
    x = np.array(_clip_and_round(space, proposed))
    if recorder.problem.repair is None or not due.any():
        return x
    with recorder.as_caller():
        x[due] = apply_repair(recorder.problem, x[due])
    return np.array(_clip_and_round(space, x))


_noise_key_data = jax.jit(lambda state: jax.random.key_data(noise_key(state)))


@programs.jit
def _clip_and_round(space: Space, x: jax.Array) -> jax.Array:
    return space.snap(space.clip(x))
