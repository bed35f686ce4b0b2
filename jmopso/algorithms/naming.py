"""Labels for the algorithms of a sweep or a study, and for a study's problems."""

import collections
from collections.abc import Mapping
from typing import Any, TypeVar

from jmopso.algorithms import by_name
from jmopso.algorithms.protocol import Algorithm

T = TypeVar("T")


def list_entries(kind: str, given: Any) -> list[tuple[str | None, Any]]:
    """Return each entry of a dict with its label, or each entry of a list with None."""
    if isinstance(given, Mapping):
        return [(str(label), entry) for label, entry in given.items()]
    if not isinstance(given, list | tuple):
        raise TypeError(f"{kind} must be a list or a dict, not {given!r}")
    return [(None, entry) for entry in given]


def index_by_label(kind: str, entries: list[tuple[str, T]]) -> dict[str, T]:
    """Return the labelled entries as a dict, after checking that there are some and that no label repeats."""
    labels = collections.Counter(label for label, _ in entries)
    if not labels:
        raise ValueError(f"{kind} is empty: give at least one")
    for label in labels:
        if labels[label] > 1:
            raise ValueError(
                f"two of the {kind} are called {label!r}: give each a label of its own, as the keys of a dict"
            )
    return dict(entries)


def label_algorithms(given: Any) -> dict[str, Algorithm]:
    """Read a list or a dict of algorithms, or of built-in names. In a list, a label is the class's name."""
    named = []
    for label, entry in list_entries("algorithms", given):
        if not isinstance(entry, str | Algorithm):
            raise TypeError(
                f"each of the algorithms must be an instance, such as jmopso.NSGA2(), not {entry!r}. "
                "Study also takes other tools"
            )
        default = entry if isinstance(entry, str) else type(entry).__name__
        named.append(
            (default if label is None else label, by_name(entry)() if isinstance(entry, str) else entry)
        )
    return index_by_label("algorithms", named)
