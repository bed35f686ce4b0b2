"""Several measurements of one point."""

import itertools
import math
from typing import Any

import numpy as np

Entry = dict[str, Any] | str  # what the functions returned, or their error


def differ(entries: list[Entry], rounding: float) -> bool:
    """Whether those that did not fail are further apart than that share of their size."""
    values = [np.concatenate(list(entry.values())) for entry in _measured(entries)]
    return any(
        a.shape != b.shape or not np.allclose(a, b, rounding, 0) for a, b in itertools.pairwise(values)
    )


def _measured(entries: list[Entry]) -> list[dict[str, Any]]:
    """Those that did not fail."""
    return [e for e in entries if not isinstance(e, str) and _is_finite(e)]


def mean(entries: list[Entry]) -> Entry:
    """Of those that did not fail, if any. The sums are exact, so their order does not matter."""
    if len(entries) == 1 or not (measured := _measured(entries)):
        return entries[0]

    def mean_of(name: str) -> np.ndarray:
        columns = itertools.zip_longest(*(entry[name] for entry in measured), fillvalue=0.0)
        return np.array([c[0] if len(set(c)) == 1 else math.fsum(c) / len(c) for c in columns])

    return {name: mean_of(name) for name in measured[0]}


def _is_finite(entry: dict[str, Any]) -> bool:
    """A constraint of -inf, as from an infinite cap, is met."""
    return all(((a < np.inf) if name == "constraints" else np.isfinite(a)).all() for name, a in entry.items())
