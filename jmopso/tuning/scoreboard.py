"""Scoring the runs on one problem, by the logarithm of how far each falls short.

Halving the shortfall then gains the same on every problem, whatever its units and however hard it is.
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from jmopso.core.problem import Problem
from jmopso.fronts.scores import FrontScorer
from jmopso.indicators.scaled import HIGHER_IS_BETTER, find_scale, is_too_large_for_exact_volume
from jmopso.parts.decomposition import sample_farthest_points

_REFERENCE_POINTS = 150  # during the search; with all of a study's, scoring would cost more than running
_EMPTY_PENALTY = 1.0  # the least by which the loss of a run without a front exceeds that of every other


class Outcome(NamedTuple):
    """What is kept of one run."""

    front: np.ndarray  # in the user's signs
    violation: float  # the least


class Scoreboard:
    """The runs on one problem. If its true front is unknown, the best front of all these runs stands in.

    Attributes:
        owners: For each run, the index of its configuration.
    """

    def __init__(self, problem: Problem, indicator: str) -> None:
        self._problem, self._indicator = problem, indicator
        self._full = FrontScorer.of(problem, [])
        self._scorer = _thin(self._full)
        self._outcomes: list[Outcome] = []
        self._measured: list[tuple[float, float]] = []
        self.owners: list[int] = []

    def add(self, owners: list[int], outcomes: list[Outcome]) -> None:
        if self._problem.true_front is None:  # the reference moves, so every run is scored again
            self._full = self._extend_reference(outcomes)
            self._scorer, self._measured = _thin(self._full), []
        self._outcomes += outcomes
        self.owners += owners

    def _extend_reference(self, outcomes: list[Outcome]) -> FrontScorer:
        earlier = self._scorer.reference * self._scorer.signs
        return FrontScorer.of_runs(self._scorer.signs, [outcome.front for outcome in outcomes], earlier)

    def _measure_runs(self) -> np.ndarray:
        """Return each run's indicator, and its shortfall: its distance from the reference front's value."""
        name, scorer = self._indicator, self._scorer
        if pending := self._outcomes[len(self._measured) :]:
            ideal = 1.0 if name == "cover_rate" else 0.0
            if name == "hypervolume":
                ideal = self._full.score(self._full.reference * scorer.signs, [name])[name]
        for front, _ in pending:
            value = scorer.score(front, [name])[name]
            shortfall = ideal - value if HIGHER_IS_BETTER[name] else value
            if name == "hypervolume" and not value > 0:  # the distance tells apart runs that have no volume
                shortfall = np.nan_to_num(ideal) + scorer.score(front, ["igd_plus"])["igd_plus"]
            self._measured.append((value, shortfall))
        return np.reshape(self._measured, (-1, 2)).T

    def get_values(self) -> np.ndarray:
        return self._measure_runs()[0]

    def compute_losses(self) -> np.ndarray:
        """Return the logarithm of each run's shortfall, over that of the best run."""
        shortfalls = self._measure_runs()[1]
        has_front = np.array([len(outcome.front) > 0 for outcome in self._outcomes], bool)
        losses = _log_ratios(np.where(has_front, shortfalls, np.nan))
        # A run with no feasible point comes after all others, in the order of its constraint violation.
        violations = _log_ratios(np.array([outcome.violation for outcome in self._outcomes])[~has_front])
        losses[~has_front] = losses[has_front].max(initial=0) + _EMPTY_PENALTY + violations
        return losses

    def score_fresh(self, outcomes: list[Outcome]) -> np.ndarray:
        """Return the indicator of other runs, as a study would compute it, without keeping them."""
        fronts = [outcome.front for outcome in outcomes]
        scorer = self._extend_reference(outcomes) if self._problem.true_front is None else self._full
        scorer.estimates |= any(map(is_too_large_for_exact_volume, fronts))
        values = [scorer.score(front, [self._indicator])[self._indicator] for front in fronts]
        return np.nan_to_num(values, nan=np.inf if self._indicator == "spacing" else np.nan, posinf=np.inf)


def _log_ratios(values: np.ndarray) -> np.ndarray:
    """Return the logarithm of each value over the least. One that is 0 or not finite gets a finite place."""
    usable = values[np.isfinite(values) & (values > 0)]
    if not usable.size:
        return np.where(np.isfinite(values), 0, _EMPTY_PENALTY)
    logs = np.log(np.nan_to_num(values, nan=np.inf).clip(usable.min() / 2, 2 * usable.max()))
    return logs - logs.min()


def _thin(scorer: FrontScorer) -> FrontScorer:
    """Keep a few well-spread points of the reference front, and its extremes, which set the scale."""
    reference = scorer.reference
    if len(reference) <= _REFERENCE_POINTS:
        return scorer
    ideal, span = find_scale(reference)
    extremes = np.unique([reference.argmin(axis=0), reference.argmax(axis=0)])
    kept = sample_farthest_points((reference - ideal) / span, _REFERENCE_POINTS, extremes)
    return dataclasses.replace(scorer, reference=reference[kept])
