"""The indicators that the command line and studies report for each run, on normalised objectives."""

import dataclasses
import functools
from collections.abc import Iterable
from typing import Self

import numpy as np

from jmopso.core.problem import Problem
from jmopso.core.result import Result
from jmopso.indicators import scaled
from jmopso.indicators.scaled import HIGHER_IS_BETTER, MAX_OBJECTIVES, is_too_large_for_exact_volume
from jmopso.problems.fronts import non_dominated

ESTIMATE_NOTE = "Hypervolume is an estimate (moocore.hv_approx), since the exact value would take too long."


def extract_fronts(result: Result) -> list[np.ndarray]:
    """Return each run's front in float64. An empty front is included, and gives no warning."""
    f, mask = np.asarray(result.f, np.float64), np.asarray(result.mask)
    runs, masks = f.reshape(-1, *f.shape[-2:]), mask.reshape(-1, f.shape[-2])
    return [run[is_on_front] for run, is_on_front in zip(runs, masks, strict=True)]


@dataclasses.dataclass
class FrontScorer:
    """Scores fronts on objectives that are normalised so that a reference front spans 0 to 1.

    Attributes:
        reference: The reference front, with all objectives minimised.
        signs: -1 for each maximised objective, and 1 for each minimised one.
        source: Where the reference front comes from, as words for a caption.
        estimates: Whether hypervolumes are estimated. It applies to all fronts, so that they stay comparable.
    """

    reference: np.ndarray
    signs: np.ndarray
    source: str
    estimates: bool = False

    @classmethod
    def of(cls, problem: Problem, fronts: Iterable[np.ndarray]) -> Self:
        """Use the true front as the reference if it is known, and else the best points of all `fronts`."""
        signs = np.broadcast_to(np.where(problem.maximize, -1.0, 1.0), problem.n_obj)
        if problem.true_front is None:
            return cls.of_runs(signs, fronts)
        estimates = any(map(is_too_large_for_exact_volume, fronts))
        return cls(problem.pareto_front() * signs, signs, "the true front", estimates)

    @classmethod
    def of_runs(cls, signs: np.ndarray, fronts: Iterable[np.ndarray], *earlier: np.ndarray) -> Self:
        """Use the best points of all `fronts`, and of any `earlier` reference, as the reference."""
        fronts = list(fronts)
        pooled = np.concatenate([np.empty((0, len(signs))), *fronts, *earlier]) * signs
        best = non_dominated(pooled) if len(pooled) and len(signs) > 1 else np.sort(pooled, axis=0)[:1]
        return cls(best, signs, "the best front of all runs", any(map(is_too_large_for_exact_volume, fronts)))

    @property
    def note(self) -> str:
        """A sentence for a caption if the hypervolume is estimated or left out, and else an empty string."""
        if len(self.signs) > MAX_OBJECTIVES:
            return f"Hypervolume is not computed for more than {MAX_OBJECTIVES} objectives."
        return ESTIMATE_NOTE if self.estimates else ""

    def score(self, f: np.ndarray, names: Iterable[str] = HIGHER_IS_BETTER) -> dict[str, float]:
        """Return the named indicators, or all, of a front that is given in the user's signs."""
        ideal, span, reference = self._scale
        f = (f * self.signs - ideal) / span
        self.estimates |= is_too_large_for_exact_volume(f)
        return {name: float(scaled.measure(name, f, reference, estimate=self.estimates)) for name in names}

    @functools.cached_property
    def _scale(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The ideal point, each objective's range, and the scaled reference front."""
        reference = self.reference if len(self.reference) else np.zeros((1, len(self.signs)))
        ideal, span = scaled.find_scale(reference)
        return ideal, span, (reference - ideal) / span
