"""A ledger of a host problem's evaluations, so that none is paid for twice.

The `call` column says which call made a row. Its first half stands for the key. Its second stands for the
job and for how many other rows there were, so the same call knows its own rows and replays them.
"""

import collections
import contextlib
import dataclasses
import functools
import hashlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from jmopso.core import checks
from jmopso.core.functions import Values, summed_excess
from jmopso.core.problem import Problem
from jmopso.core.table import from_columns, objective_names, to_columns, variable_names
from jmopso.storage import disk
from jmopso.storage.identity import Identity
from jmopso.storage.ledger_file import Columns, LedgerFile, Row
from jmopso.storage.text import as_text

_ROUNDING = 1e-9  # of a number that a spreadsheet has saved
_NEIGHBOURS = 16

Entry = dict[str, Any] | str  # what the functions returned, or their error


@contextlib.contextmanager
def opened(path: Path, identity: Identity, key: str) -> Iterator["Ledger"]:
    with disk.claimed(path, "ledger"):
        ledger = Ledger(path, identity, key)
        with ledger.file:
            yield ledger


class Ledger:
    """`earlier` holds the points and values of the rows that apply and are not this call's own.

    `spent` counts the rows that other calls made with this key.
    """

    def __init__(self, path: Path, identity: Identity, key: str) -> None:
        problem = self._problem = identity.problem
        columns = self._columns = _columns(problem)
        self.file = LedgerFile(path, columns)
        rows = self.file.rows
        cells = {name: [row[name] for row in rows] for name in columns.variables}
        x = from_columns(problem.layout, cells, columns.objectives, f"the ledger {path}", lenient=True)
        self._entries = [self._entry(row, number) for number, row in enumerate(rows, 1)]

        def label(others: int) -> str:
            return f"k{_digest(key)[:4]}-{_digest(f'{key}{identity.name}{others}')[:6]}"

        calls = [row[columns.call].strip().lower() for row in rows]
        counts = collections.Counter(calls)
        self._call = next((c for c in counts if c == label(len(rows) - counts[c])), label(len(rows)))
        self.spent = sum(call != self._call and call[:6] == self._call[:6] for call in calls)

        applies = self._applying(x, np.array([not call for call in calls], bool))
        self._x = x = np.clip(x, *problem.box()) + 0.0
        earlier = [row for row in applies if calls[row] != self._call]
        self.earlier = x[earlier], self._values([self._entries[row] for row in earlier])
        self._own = [row for row in applies if calls[row] == self._call]
        self._unasked, self._served = set(self._own), set[int]()
        self._at: dict[bytes, list[int]] = collections.defaultdict(list)
        for row, again in zip(order := earlier + self._own, self._as_read(x[order]), strict=True):
            for place in {x[row].tobytes(), again.tobytes()}:
                self._at[place].append(row)

    def _applying(self, x: np.ndarray, is_typed: np.ndarray) -> list[int]:
        """The rows that are points of this problem. It warns of the user's own that are not."""
        layout, (lower, upper), columns = self._problem.layout, self._problem.box(), self._columns
        slack = _ROUNDING * np.minimum(upper - lower, np.maximum(abs(x), 1))
        with np.errstate(over="ignore", invalid="ignore"):
            value = np.where(layout.is_log(), np.exp(x), x)
            is_fraction = layout.is_integer() & (abs(value - value.round()) > 1e-6 + 1e-12 * abs(value))
        is_blank = [
            not row[columns.error].strip() and not all(row[name].strip() for name in columns.needed)
            for row in self.file.rows
        ]
        faults = {
            "with an order that is no permutation": np.isnan(x[:, layout.is_order()]).any(axis=1),
            "with a blank cell": np.array(is_blank, bool) & is_typed,
            "with a value that its variable cannot take": (np.isnan(x) | is_fraction).any(axis=1),
            "outside the bounds": ((x < lower - slack) | (x > upper + slack)).any(axis=1),
        }
        applies, reasons = np.ones(len(x), bool), []
        is_typed = is_typed | np.isnan(x[:, layout.is_order()]).any(axis=1)  # we write no broken order
        for reason, is_faulty in faults.items():
            if len(typed := np.flatnonzero(is_faulty & applies & is_typed)):
                reasons.append(f"{len(typed):,} {reason}, first in row {typed[0] + 1}")
            applies &= ~is_faulty
        if reasons:
            checks.warn(
                f"{(is_typed & ~applies).sum():,} of the rows typed into the ledger {self.file.path} are "
                f"kept but not used: {'; '.join(reasons)}"
            )
        return np.flatnonzero(applies).tolist()

    def _entry(self, row: Row, number: int) -> Entry:
        columns = self._columns
        if error := row[columns.error].strip():
            return error.removeprefix("'")
        cells = {"objectives": [row[name] for name in columns.objectives]}
        for name in columns.limits:
            cells[name.removeprefix("ledger.")] = row[name].removeprefix("'").split() or [""]
        try:
            return {
                name: np.array([cell.replace(",", ".").strip() or "nan" for cell in each], float)
                for name, each in cells.items()
            }
        except ValueError as error:
            raise ValueError(f"the ledger {self.file.path}, row {number}: {error}") from None

    def _values(self, entries: list[Entry]) -> tuple[np.ndarray, np.ndarray]:
        f, violation = np.full((len(entries), self._problem.n_obj), np.nan), np.full(len(entries), np.nan)
        for row, entry in enumerate(entries):
            if not isinstance(entry, str):
                g, h = (entry.get(name, np.zeros(0)) for name in ("constraints", "equalities"))
                f[row], violation[row] = entry["objectives"], summed_excess(g, h, self._problem.tolerance)
        return f, violation

    def _as_read(self, x: np.ndarray) -> np.ndarray:
        """Flat positions after they were written as values and read again."""
        layout = dataclasses.replace(self._problem.layout, host=False)
        return np.clip(layout.flatten(layout.unflatten(x, cast=False), xp=np), *self._problem.box()) + 0.0

    def find(self, x: np.ndarray) -> list[Entry | None]:
        """What is known of each flat position. Each row of a noisy problem serves once."""
        x = self._as_read(x)
        rows = [self._take(self._at.get(point.tobytes(), [])) for point in x]
        rows = [self._rounded_from(point) if row is None else row for point, row in zip(x, rows, strict=True)]
        return [None if row is None else self._entries[row] for row in rows]

    def _take(self, rows: list[int]) -> int | None:
        row = next((row for row in rows if not (self._problem.noisy and row in self._served)), None)
        if row is not None:
            self._served.add(row)
            self._unasked.discard(row)
        return row

    def _rounded_from(self, point: np.ndarray) -> int | None:
        """A replay asks for each of its rows, so one that lost digits is the first point that is near it."""
        if not self._unasked:
            return None
        lower, upper = self._problem.box()
        slack = _ROUNDING * np.minimum(upper - lower, np.maximum(abs(point), 1))
        found = self._tree.query(point, range(1, min(_NEIGHBOURS, len(self._own)) + 1))[1]
        near = (self._own[index] for index in found)
        row = self._take([r for r in near if r in self._unasked and (abs(self._x[r] - point) <= slack).all()])
        if row is not None:
            self._at[point.tobytes()].append(row)
        return row

    @functools.cached_property
    def _tree(self) -> Any:
        from scipy.spatial import KDTree  # slow to import

        return KDTree(self._x[self._own])

    def add(self, x: np.ndarray, found: Values | str) -> None:
        """Write flat positions with their values, or with the error that they raised."""
        layout, lines = self._problem.layout, []
        kinds, limits = layout.entry_kinds(), [name.removeprefix("ledger.") for name in self._columns.limits]
        columns = [column.tolist() for column in to_columns(layout, layout.unflatten(x, cast=False))]
        for row, point in enumerate(self._as_read(x)):
            cells = [
                as_text(kind.texts[round(position)]) if kind.options else str(column[row])
                for kind, position, column in zip(kinds, point, columns, strict=True)
            ]
            if isinstance(found, str):
                entry: Entry = found
                cells += [*[""] * (self._problem.n_obj + len(limits)), as_text(" ".join(found.split()))]
            else:
                values = {name: getattr(found, name)[row] for name in limits}
                entry = {"objectives": found.f[row]} | values
                cells += [*map(str, found.f[row].tolist()), *map(_joined, values.values()), ""]
            lines.append([self._call, *cells])
            if not self._problem.noisy:
                self._at[point.tobytes()].append(len(self._entries))
                self._entries.append(entry)
        self.file.append(lines)


def _columns(problem: Problem) -> Columns:
    objectives = objective_names(problem.names, problem.n_obj)
    variables = variable_names(problem.layout, objectives)

    def own(name: str) -> str:
        return f"ledger.{name}" if name in objectives else name

    limits = [own(name) for name in ("constraints", "equalities") if getattr(problem, name)]
    kinds = zip(variables, problem.layout.entry_kinds(), strict=True)
    options = {name: kind.texts for name, kind in kinds if kind.options}
    return Columns(own("call"), variables, objectives, limits, own("error"), options)


def _joined(values: np.ndarray) -> str:
    text = " ".join(map(str, values.tolist())) or "0"
    return as_text(text) if len(values) > 1 else text


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()
