"""The indicators by name, on objectives that are scaled so that a reference front spans 0 to 1.

Tables report these values, and `record=` keeps them when it is given names.
"""

import dataclasses
from collections.abc import Sequence
from dataclasses import field
from typing import Any

import jax
import numpy as np

from jmopso.core import checks
from jmopso.core.problem import Problem
from jmopso.core.pytree import STATIC, register
from jmopso.core.result import Result
from jmopso.core.state import State
from jmopso.indicators.distances import epsilon, gd, igd, igd_plus
from jmopso.indicators.inputs import Array, Scalar
from jmopso.indicators.spread import cover_rate, spacing
from jmopso.indicators.volume import hypervolume, max_points_without_warning

HIGHER_IS_BETTER = {
    "hypervolume": True,
    "igd_plus": False,
    "igd_mean": False,
    "gd_mean": False,
    "epsilon": False,
    "spacing": False,
    "cover_rate": True,
}
MAX_OBJECTIVES = 31  # moocore computes no hypervolume for more.
_REFERENCE_POINT = 1.1  # The hypervolume's reference point has this value in every scaled objective.
_DISTANCES: dict[str, Any] = {"igd_plus": igd_plus, "igd_mean": igd, "gd_mean": gd, "epsilon": epsilon}


def is_too_large_for_exact_volume(f: Array) -> bool:
    """Tell whether a front's hypervolume should be estimated.

    A table scores many runs, so past 8 objectives it allows only about half the points that one call would.
    """
    n_obj = f.shape[1]
    max_points = max_points_without_warning(n_obj)
    return len(f) > (max_points if n_obj <= 8 else max(max_points // 2, 12))


def find_scale(reference: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the ideal point and the range of a minimised reference front, each of shape `(1, n_obj)`."""
    span = np.ptp(reference, axis=0, keepdims=True)
    return reference.min(axis=0, keepdims=True), np.where(span > 0, span, 1)


def measure(name: str, f: Array, reference: Array, mask: Array | None = None, *, estimate: bool) -> Scalar:
    """Compute an indicator of a scaled front. The hypervolume is a share of the box up to 1.1."""
    if (
        name == "igd_plus"
        and isinstance(f, np.ndarray)
        and mask is None
        and len(f)
        and 1 < f.shape[1] <= MAX_OBJECTIVES
    ):
        import moocore  # three times faster, which a tuner feels

        return np.float64(moocore.igd_plus(f, reference))
    if name in _DISTANCES:
        return _DISTANCES[name](f, reference, mask=mask)
    if name != "hypervolume":
        return spacing(f, mask=mask) if name == "spacing" else cover_rate(f, mask=mask)
    n_obj = f.shape[1]
    if n_obj > MAX_OBJECTIVES:
        return np.float64(np.nan)
    return hypervolume(f, [_REFERENCE_POINT] * n_obj, mask=mask, estimate=estimate) / _REFERENCE_POINT**n_obj


@register
@dataclasses.dataclass(frozen=True, eq=False)
class NamedIndicators:
    """A measure for `record=`: a dict of indicators by name. `bind` gives it a problem's true front."""

    names: tuple[str, ...] = field(metadata=STATIC)
    reference: Any = None  # scaled
    ideal: Any = None
    span: Any = None

    @classmethod
    def read(cls, names: str | Sequence[str]) -> "NamedIndicators":
        names = [names] if isinstance(names, str) else names
        if not names:
            raise ValueError("record is an empty list: name at least one indicator, or leave it out")
        return cls(tuple(checks.one_of("indicator to record", name, HIGHER_IS_BETTER) for name in names))

    def bind(self, problem: Problem, label: str | None = None) -> "NamedIndicators":
        if self.reference is not None:
            return self
        if problem.true_front is None:
            label = label or problem.name or "the problem"
            raise ValueError(
                f"to record {self.names[0]!r} by name, the true front of {label} must be known. "
                "Give it true_front=, or record Hypervolume(reference) with a point of your own"
            )
        reference = problem.pareto_front() * np.where(problem.maximize, -1, 1)
        ideal, span = find_scale(reference)
        return NamedIndicators(self.names, (reference - ideal) / span, ideal, span)

    def __call__(self, state: State) -> dict[str, Scalar]:
        f, mask = state.memory.best.f, Result.of(state).mask
        ideal, span = (jax.numpy.asarray(row, f.dtype) for row in (self.ideal, self.span))
        f, estimate = (f - ideal) / span, is_too_large_for_exact_volume(f)
        return {name: measure(name, f, self.reference, mask, estimate=estimate) for name in self.names}
