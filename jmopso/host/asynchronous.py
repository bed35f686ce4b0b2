"""Asynchronous search with the default algorithm, which never waits for the slowest call of a generation.

While a step's last candidates are in flight, the search hands out additional offspring. Their results reach
the algorithm as `Pending` points, which belong to no step.
"""

import dataclasses
import functools
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jmopso._jax.programs import Program
from jmopso.algorithms import AdaptiveMOPSO, stepping
from jmopso.algorithms.adaptive import padding, phases
from jmopso.algorithms.adaptive.memory import Pending
from jmopso.algorithms.adaptive.schedule import Phases
from jmopso.algorithms.base import has_phases
from jmopso.algorithms.budget import RequestedBudget
from jmopso.algorithms.observing import observe_values
from jmopso.algorithms.protocol import Algorithm
from jmopso.algorithms.start import Start, select_best_indices
from jmopso.core.focus import prefer_focus
from jmopso.core.functions import Values
from jmopso.core.points import Points
from jmopso.core.pytree import replace_unchecked
from jmopso.core.request import Answer
from jmopso.core.state import Context, State
from jmopso.host.feasibility import FeasibilityRepair
from jmopso.host.recorder import Recorder
from jmopso.host.search import MAX_PROPOSALS, Candidate, Search
from jmopso.kernels.draws import Draws

_STRAGGLER_FACTOR = 10  # a step goes on without a call that has taken about this many times the usual time


def make_search(
    recorder: Recorder,
    algorithm: Algorithm,
    *,
    requested: RequestedBudget,
    key: np.ndarray,
    start: Start | None,
    pending: dict[int, np.ndarray],
    focus: np.ndarray | None,
    feasibility: FeasibilityRepair | None = None,
) -> Search:
    """Make an asynchronous search if the algorithm supports one, and otherwise a generational search.

    On a noisy problem even the default algorithm is generational, since it averages the samples of each step.
    """
    is_asynchronous = algorithm._is_asynchronous and not recorder.problem.noisy
    search_class = AsynchronousSearch if is_asynchronous else Search
    return search_class(
        recorder,
        algorithm,
        requested=requested,
        key=key,
        start=start,
        pending=pending,
        feasibility=feasibility,
        focus=focus,
    )


@Program
def _breed_by_subclass(algorithm: Algorithm, state: State, pending: jax.Array, count: jax.Array) -> jax.Array:
    """Breed offspring with a subclass's own `propose`, without the phases that must be told their values."""
    memory = phases.prepare_spare_memory(state, pending, count)
    flags = memory.schedule.phases & np.isin(Phases._fields, ("screens", "relaxes"))
    memory = memory._replace(schedule=memory.schedule._replace(phases=flags), pending=None)
    x, _ = algorithm.propose(replace_unchecked(state, memory=memory), Draws(state.key, state.step))
    return state.space.clip(x)


class AsynchronousSearch(Search):
    """A search that always has a new trial to hand out.

    Its first step has no candidates. The initial sample and a ledger's rows reach it as `Pending` points.
    """

    algorithm: AdaptiveMOPSO

    def _choose_start(self, start: Start | None, size: int) -> Start | None:
        return start

    def _begin(self) -> None:
        self._sample_size = int(self._budget.sample or self.algorithm.sample or self.algorithm.size)
        # The initial sample is handed out from here, so the algorithm's own is made as small as it can be.
        if self._budget.batch:
            self._budget = dataclasses.replace(self._budget, sample=np.int32(1))
        elif self.algorithm.batch:  # a subclass takes these sizes as settings, and not from its budget
            self.algorithm = dataclasses.replace(self.algorithm, sample=1)
        self.state = self._make_initial_state()
        self._finished_at_last_step = 0
        self._batches_bred = 0  # mixed into the key, so that the batches of one step differ
        self._offspring: list[Candidate] = []  # bred a batch at a time, and handed out until the next step
        n_given = 0 if self._start is None else np.flatnonzero(self._start.given).max(initial=-1) + 1
        n_initial = max(self._sample_size - len(self._cache) - len(self.in_flight), n_given)
        x = self.state.memory.best.x
        self._initial_sample = list(self._make_candidates(x, np.arange(len(x)) < n_initial).values())
        # A search that resumes from a ledger first hands out a batch of offspring. A process that asks only
        # once would waste a step's own candidates, which may be the probes of finite differences.
        self._generations_from = self.last_number + self._batch_size * bool(self._cache)

    def prepare(self) -> None:
        if self._traits or not self._problem.constrained:
            state, answer = self._collect_step()
            stepping.precompile_step(self.algorithm, state, answer)
            self._breed_offspring(state)

    def _generate_candidates(self) -> Iterator[Candidate]:
        """Yield the initial sample, the step's candidates, additional offspring, and last random points."""
        yield from self._initial_sample
        has_half_the_sample = self._traits and 2 * len(self._cache) >= self._sample_size
        for _ in range(MAX_PROPOSALS if has_half_the_sample else 0):
            if self.last_number >= self._generations_from:
                yield from self._generation.values()
            if self._is_generation_complete() or self._is_overdue():
                self._step()
                continue
            if not self._offspring:
                self._offspring = self._breed_offspring(self._attach_pending(self.state, self._unabsorbed))
            while self._offspring:
                yield self._offspring.pop(0)
        yield from self._draw_at_random()

    def _is_overdue(self) -> bool:
        """Whether the step has waited too long. Time is measured by the other calls that have finished."""
        other_calls = self.finished - self._finished_at_last_step - len(self._generation)
        return other_calls > _STRAGGLER_FACTOR * (len(self.in_flight) + 1)

    def _step(self) -> None:
        super()._step()
        self._unabsorbed, self._finished_at_last_step, self._offspring = {}, self.finished, []

    def _collect_step(self) -> tuple[State, Answer]:
        state, answer = super()._collect_step()
        return self._attach_pending(state, self._find_points_outside_generation()), answer

    def _absorb_finished(self) -> State:
        state = stepping.apply_answer(self.algorithm, *self._collect_step())
        return dataclasses.replace(state, memory=state.memory._replace(pending=None))

    def _breed_offspring(self, state: State) -> list[Candidate]:
        """Breed a batch that belongs to no step. The algorithm is told the latest points in flight."""
        size = self.algorithm.size
        in_flight = [candidate.x for candidate in self.in_flight.values()][-size:]
        padded = np.resize([*in_flight, np.asarray(state.x)[0]], (size, self._problem.n_var))
        self._batches_bred += 1
        key = np.asarray(state.key) ^ np.uint32(self._batches_bred)
        state = replace_unchecked(self._set_counts(state), key=key)
        is_default = has_phases(self.algorithm)
        breed = (
            phases.propose_spare_points
            if is_default
            else functools.partial(_breed_by_subclass, self.algorithm)
        )
        x = np.asarray(breed(state, padded, np.int32(len(in_flight))))
        return list(self._make_candidates(x, np.arange(len(x)) < self._batch_size).values())

    def _attach_pending(self, state: State, points: dict[bytes, np.ndarray]) -> State:
        """Put at most `size` of these finished points in the memory: the best first, then the failures."""
        (x, values), size = self._look_up(points), self.algorithm.size
        f, has_failed = values.f * np.where(self._problem.maximize, -1, 1), values.has_failed
        chosen = np.r_[
            select_best_indices(x, f, prefer_focus(f, values.violation, self._focus), size),
            np.flatnonzero(has_failed),
        ][:size]

        def select_and_pad(column: np.ndarray, fill: float | np.ndarray) -> Any:
            filler = np.broadcast_to(fill, (size - len(chosen), *column.shape[1:]))
            return np.concatenate([column[chosen], filler])

        values, is_active = (
            Values(*(select_and_pad(column, 0.0) for column in values)),
            np.arange(size) < len(chosen),
        )
        is_valid = select_and_pad(~has_failed, False)
        state, values = observe_values(state, values, is_valid)
        new = Points(
            select_and_pad(x, np.asarray(state.x)[0]),
            select_and_pad(np.where(has_failed[:, None], np.inf, f), np.inf),
            np.where(is_valid, values.violation, np.inf),
        )
        with_context = replace_unchecked(state, context=Context(None, *values[2:]), active=is_active)
        pending = Pending(*padding.pad_candidates(with_context, new))
        return dataclasses.replace(state, memory=state.memory._replace(pending=pending))
