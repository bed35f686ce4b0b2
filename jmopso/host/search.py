"""An ask and tell interface for single trials, on top of an algorithm that works in generations.

The search hands out one flat point at a time, and takes results in any order. It must run in x64 mode.
"""

import dataclasses
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from jmopso.algorithms import stepping
from jmopso.algorithms.budget import RequestedBudget
from jmopso.algorithms.protocol import Algorithm, build_result
from jmopso.algorithms.start import Start, add_known_points, select_best_known
from jmopso.core.evaluation import gather_values
from jmopso.core.focus import Focus, add_focus
from jmopso.core.functions import Values
from jmopso.core.problem import Traits
from jmopso.core.request import Answer
from jmopso.core.result import ENDINGS, Result
from jmopso.core.space import Space
from jmopso.core.state import State
from jmopso.host.evaluator import prepare_points
from jmopso.host.feasibility import FeasibilityRepair
from jmopso.host.intake import find_earlier_trials
from jmopso.host.recorder import Recorder, infer_traits
from jmopso.storage.ledger import round_trip_points

MAX_PROPOSALS = 20  # after this many batches without a new point, one is drawn at random
# If none of this many random batches holds a new point, the search space counts as exhausted.
_MAX_RANDOM_BATCHES = 100
_RANDOM_BATCH_SIZE = 64


class Candidate(NamedTuple):
    """A flat point with its key in the result cache. Candidates with the same key share one call."""

    cache_key: bytes
    x: np.ndarray


class Search:
    """A generational search: each step waits for the results of all its candidates.

    A point that is in the result cache, or in flight, is not handed out again. With `feasibility`, each point
    is first moved to where the cheap constraints hold, and is left out if that fails.

    Attributes:
        in_flight: The trials that were handed out and not told, by number. It begins as `pending`.
        finished: How many trials count against the budget, including those of the ledger.
        failed: How many of the finished trials failed.
        max_calls: The budget, in trials.
    """

    def __init__(
        self,
        recorder: Recorder,
        algorithm: Algorithm,
        *,
        requested: RequestedBudget,
        key: np.ndarray,
        start: Start | None,
        pending: dict[int, np.ndarray],
        feasibility: FeasibilityRepair | None,
        focus: np.ndarray | None,
    ) -> None:
        self.feasibility, self._focus = feasibility, focus
        self._recorder, self._problem = recorder, recorder.problem
        self.in_flight = {number: self._identify(x) for number, x in pending.items()}
        self._cache: dict[bytes, Values] = {}  # the values of every finished point
        self._unabsorbed: dict[bytes, np.ndarray] = {}  # the finished points that no step has learned from
        self._generation: dict[int, Candidate] = {}  # the current step's candidates, by index in `state.x`
        self._is_exhausted = False
        self._traits: Traits | None = None  # None until a call has succeeded
        earlier_points, self.finished, self.failed, self.last_number = find_earlier_trials(recorder)
        for x, values in earlier_points:
            self._store(self._identify(x), values)
        # A search that resumes from a ledger must not repeat the draws of the one before.
        self._key = key ^ np.array([self.last_number, 0, 0, 0], np.uint32)
        self._random = np.random.default_rng(self._key)
        self._start = self._choose_start(start, algorithm._initial_size)
        self.algorithm, budget = requested.fit(algorithm, self._problem, self._start)
        self._batch_size = int(budget.batch or self.algorithm.costs[0])
        self.max_calls = requested.count_calls(algorithm, self._batch_size)
        self._budget = dataclasses.replace(budget, evaluations=np.int32(self.max_calls))
        self._begin()

    @property
    def is_handed_out(self) -> bool:
        """Whether no trial is left to hand out, because the budget or the search space is used up."""
        return self._is_exhausted or self.finished + len(self.in_flight) >= self.max_calls

    def ask(self) -> tuple[int, np.ndarray] | None:
        """Return a new trial's number and point, or None if none is left or the step must wait."""
        if self.is_handed_out:
            return None
        keys_in_flight = {candidate.cache_key for candidate in self.in_flight.values()}
        for candidate in self._generate_candidates():
            if candidate.cache_key not in self._cache and candidate.cache_key not in keys_in_flight:
                self.last_number += 1
                self.in_flight[self.last_number] = candidate
                return self.last_number, candidate.x
        return None

    def tell(self, number: int, values: Values | None) -> None:
        """Take the values of a trial in flight. None stands for a failure."""
        self.failed += not self._store(self.in_flight.pop(number), values)
        self.finished += 1

    def prepare(self) -> None:
        """Compile what `ask` will need, unless a call must first show the number of constraints."""
        if self._traits or not self._problem.constrained:
            stepping.precompile_step(self.algorithm, *self._collect_step())

    def result(self) -> Result:
        """Make the result of all finished trials, including those of a step that is incomplete."""
        state = self._absorb_finished() if self._traits else self.state
        is_spent = self.is_handed_out and not self.in_flight
        result = build_result(self._set_counts(state))
        ending = np.int32(is_spent * ENDINGS.index("budget"))
        return jax.device_get(dataclasses.replace(result, ending=ending))

    def _generate_candidates(self) -> Iterator[Candidate]:
        """Yield candidates in order of preference, and step whenever a generation is complete."""
        for _ in range(MAX_PROPOSALS):
            yield from self._generation.values()
            if not self._is_generation_complete():
                return
            self._step()
        yield from self._draw_at_random()

    def _draw_at_random(self) -> Iterator[Candidate]:
        lower, upper = np.asarray(self.state.space.lower), np.asarray(self.state.space.upper)
        for _ in range(_MAX_RANDOM_BATCHES):
            x = self._random.uniform(lower, upper, (_RANDOM_BATCH_SIZE, lower.size))
            yield from self._make_candidates(x).values()
        self._is_exhausted = not (self.feasibility and self.feasibility.has_given_up)

    def _choose_start(self, start: Start | None, size: int) -> Start | None:
        """Add the ledger's best points to the initial population."""
        x, values = self._look_up(self._unabsorbed)
        return add_known_points(start, x, values[:2], self._problem, size, self._focus)[0]

    def _begin(self) -> None:
        self.state = self._make_initial_state()
        self._generation = self._make_candidates(self.state.x, self.state.due)

    def _make_initial_state(self) -> State:
        space = dataclasses.replace(Space.of(self._problem), traits=self._searched_traits)
        focus = None if self._focus is None else Focus.begin(self._focus)
        return stepping.create_state(self.algorithm, self._key, space, self._budget, self._start, focus)

    @property
    def _searched_traits(self) -> Traits:
        traits = self._traits or self._problem.traits
        return traits if self._focus is None else add_focus(traits, self._problem.n_obj)

    def _is_generation_complete(self) -> bool:
        return all(candidate.cache_key in self._cache for candidate in self._generation.values())

    def _step(self) -> None:
        self.state = self._set_counts(stepping.apply_answer(self.algorithm, *self._collect_step()))
        for candidate in self._generation.values():
            self._unabsorbed.pop(candidate.cache_key, None)
        self._generation = self._make_candidates(self.state.x, self.state.due)

    def _collect_step(self) -> tuple[State, Answer]:
        """Return the state and values to step from. A candidate with no result yet is marked as not due."""
        state = self.state
        if self._traits and state.space.traits != self._searched_traits:
            # The state's shapes depend on the traits. Every earlier call failed, so a restart loses nothing.
            state = dataclasses.replace(self._make_initial_state(), step=state.step, x=state.x, due=state.due)
        finished = [
            (np.array([index]), self._cache[candidate.cache_key])
            for index, candidate in self._generation.items()
            if candidate.cache_key in self._cache
        ]
        values = self._fit_constraint_counts(gather_values(finished, len(state.x), self._problem.n_obj))
        x = np.array(state.x)
        for index, candidate in self._generation.items():
            x[index] = candidate.x
        due: Any = np.isin(np.arange(len(x)), [index for index, _ in finished])
        state = dataclasses.replace(state, due=due)
        state = self._set_counts(state, n_due=due.sum(), n_failing=values.has_failed[due].sum())
        return state, Answer(values, x if self._problem.repair or self.feasibility else None)

    def _absorb_finished(self) -> State:
        """Return a state that has learned from every finished point. The search itself is unchanged."""
        has_results = any(candidate.cache_key in self._cache for candidate in self._generation.values())
        state = stepping.apply_answer(self.algorithm, *self._collect_step()) if has_results else self.state
        if self._problem.noisy and state.step:  # a point with a single sample might only look good by luck
            return state
        x, values = self._look_up(self._find_points_outside_generation())
        best = select_best_known(x, values[:2], self._problem, len(state.x), self._focus)
        return stepping.absorb_points(self.algorithm, state, best)

    def _set_counts(self, state: State, n_due: int = 0, n_failing: int = 0) -> State:
        """Give the state this search's counts of trials, less those that a step is about to add."""
        counts: list[Any] = [np.int32(self.finished - n_due), np.int32(self.failed - n_failing)]
        return dataclasses.replace(state, evaluations=counts[0], failures=counts[1])

    def _find_points_outside_generation(self) -> dict[bytes, np.ndarray]:
        """Return the finished points that no step has learned from, and that the current step lacks too."""
        current = {candidate.cache_key for candidate in self._generation.values()}
        return {cache_key: x for cache_key, x in self._unabsorbed.items() if cache_key not in current}

    def _look_up(self, points: dict[bytes, np.ndarray]) -> tuple[np.ndarray, Values]:
        """Stack finished points, and their values from the cache."""
        cached = [(np.array([index]), self._cache[cache_key]) for index, cache_key in enumerate(points)]
        x = np.reshape(list(points.values()), (-1, self._problem.n_var))
        return x, self._fit_constraint_counts(gather_values(cached, len(x), self._problem.n_obj))

    def _fit_constraint_counts(self, values: Values) -> Values:
        """Pad or cut the constraints to the numbers first seen, so that one compiled step serves."""

        def resize(columns: np.ndarray, count: int) -> np.ndarray:
            return np.pad(columns, ((0, 0), (0, count)))[:, :count]

        traits = self._traits or self._problem.traits
        return values._replace(
            constraints=resize(values.constraints, traits.n_constraints),
            equalities=resize(values.equalities, traits.n_equalities),
        )

    def _make_candidates(
        self, proposed: jax.Array | np.ndarray, due: jax.Array | np.ndarray | None = None
    ) -> dict[int, Candidate]:
        """Repair the proposed points that are due, by default all, and return them by their indices."""
        due = np.ones(len(proposed), bool) if due is None else np.asarray(due)
        x = prepare_points(self._recorder, self.state.space, proposed, due)
        if self.feasibility:
            x, due = self._restore_feasibility(self.feasibility, x, due)
        may_resample = self._problem.noisy and bool(self.state.step)
        return {index: self._identify(x[index], may_resample) for index in np.flatnonzero(due).tolist()}

    def _restore_feasibility(
        self, feasibility: FeasibilityRepair, x: np.ndarray, due: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Move the infeasible points and repair them again. Return all, and which are due and feasible."""

        def find_infeasible(x: np.ndarray, among: np.ndarray) -> np.ndarray:
            with self._recorder.as_caller():
                pairs = zip(x, among, strict=True)
                return np.array([flag and not feasibility.is_feasible(point) for point, flag in pairs])

        was_infeasible = find_infeasible(x, due)
        for index in np.flatnonzero(was_infeasible):
            with self._recorder.as_caller():
                x[index] = feasibility.move(x[index], self._random)
        x = prepare_points(self._recorder, self.state.space, x, was_infeasible)
        return x, due & ~find_infeasible(x, was_infeasible)

    def _identify(self, x: np.ndarray, may_resample: bool = False) -> Candidate:
        """Give a point its cache key. A noisy point that may be resampled gets a unique key."""
        cache_key = (
            self._random.bytes(16) if may_resample else round_trip_points(self._problem, x[None]).tobytes()
        )
        return Candidate(cache_key, x)

    def _store(self, candidate: Candidate, values: Values | None) -> bool:
        """Put a result in the cache, with NaN for a failure, and say whether the evaluation succeeded."""
        values = values or gather_values([], 1, self._problem.n_obj)
        self._cache[candidate.cache_key], self._unabsorbed[candidate.cache_key] = values, candidate.x
        self._recorder.observe(candidate.x[None], values)
        if has_succeeded := not values.has_failed.any():
            self._traits = self._traits or infer_traits(self._problem, values)
        return has_succeeded
