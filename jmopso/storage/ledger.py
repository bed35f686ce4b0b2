"""A ledger of a host problem's evaluations, so that none is paid for twice.

The `call` column says which call made a row. Its first half stands for the key. Its second stands for the
call's settings and for how many other rows there were, so the same call knows its own rows and replays them.
"""

import collections
import hashlib
import math
from pathlib import Path
from typing import Any

import numpy as np

from jmopso.core.functions import Values, summed_excess
from jmopso.core.problem import Problem
from jmopso.core.table import from_columns, objective_names, to_columns, variable_names
from jmopso.storage.ledger_file import LedgerFile
from jmopso.storage.text import as_text

_SAME_POINT = 1e-9  # of each variable's range: a spreadsheet drops the last digits

Entry = dict[str, Any] | str  # what the functions returned, or their error


class Ledger:
    def __init__(self, path: Path, problem: Problem, key: str, settings: str) -> None:
        self._problem, layout = problem, problem.layout
        self._objectives = objective_names(problem.names, problem.n_obj)
        self._others = [name for name in ("constraints", "equalities") if getattr(problem, name)]
        variables = variable_names(layout, self._objectives)
        needed = [*variables, *self._objectives, *map(self._own, self._others)]
        choices = {name for name, kind in zip(variables, layout.entry_kinds(), strict=True) if kind.options}
        header = [self._own("call"), *needed, self._own("error")]
        self.file = LedgerFile(path, header, needed, [name for name in needed if name not in choices])
        rows = self.file.rows
        columns = {name: [row[name] for row in rows] for name in needed}
        x = from_columns(layout, columns, self._objectives, f"the ledger {path}")
        entries = [self._entry(row, number) for number, row in enumerate(rows, 1)]

        def label(others: int) -> str:
            return f"k{_digest(key)[:4]}-{_digest(f'{key}{settings}{others}')[:6]}"

        calls = [row[self._own("call")].lower() for row in rows]
        counts = collections.Counter(calls)
        self._call = next((c for c in counts if c == label(len(rows) - counts[c])), label(len(rows)))
        earlier = [row for row, call in enumerate(calls) if call != self._call]
        self.earlier = x[earlier], self._values([entries[row] for row in earlier])
        self.spent = sum(calls[row][:6] == self._call[:6] for row in earlier)

        lower, upper = problem.box()
        self._lower, self._unit = lower, np.where(layout.is_integer() | (upper == lower), 1e3, upper - lower)
        self._unit = np.where(layout.is_integer() & layout.is_log(), 1e-3, self._unit)
        self._weights = np.random.default_rng(0).dirichlet(np.full(problem.n_var, 9))
        self._known: dict[int, list[tuple[np.ndarray, Entry]]] = collections.defaultdict(list)
        for row in sorted(range(len(rows)), key=lambda row: calls[row] == self._call):
            self._remember(x[row], entries[row])

    def _own(self, name: str) -> str:
        return f"ledger.{name}" if name in self._objectives else name

    def _entry(self, row: dict[str, str], number: int) -> Entry:
        cells = {"objectives": [row[name] for name in self._objectives]}
        cells |= {name: row[self._own(name)].removeprefix("'").split() for name in self._others}
        if error := row[self._own("error")].strip():
            return error.removeprefix("'")
        try:
            for name in self._others:
                if not cells[name]:
                    raise ValueError(f"its {name} are missing")
            return {
                name: np.array([c.replace(",", ".").strip() or "nan" for c in each], float)
                for name, each in cells.items()
            }
        except ValueError as error:
            raise ValueError(f"the ledger {self.file.path}, row {number}: {error}") from None

    def _values(self, entries: list[Entry]) -> tuple[np.ndarray, np.ndarray]:
        f, violation = np.full((len(entries), len(self._objectives)), np.nan), np.full(len(entries), np.nan)
        for row, entry in enumerate(entries):
            if not isinstance(entry, str):
                g, h = (entry.get(name, np.zeros(0)) for name in ("constraints", "equalities"))
                f[row], violation[row] = entry["objectives"], summed_excess(g, h, self._problem.tolerance)
        return f, violation

    def _place(self, x: np.ndarray) -> tuple[np.ndarray, int]:
        scaled = (x - self._lower) / self._unit / _SAME_POINT
        return scaled, math.floor(np.nan_to_num(scaled @ self._weights))

    def _remember(self, x: np.ndarray, entry: Entry) -> None:
        scaled, bucket = self._place(x)
        self._known[bucket].append((scaled, entry))

    def find(self, x: np.ndarray) -> Entry | None:
        """What is known of a flat position. Each row of a noisy problem serves once."""
        scaled, bucket = self._place(x)
        for near in (self._known.get(bucket + step, []) for step in (0, -1, 1)):
            for index, (other, entry) in enumerate(near):
                if abs(other - scaled).max() <= 1:
                    return near.pop(index)[1] if self._problem.noisy else entry
        return None

    def add(self, x: np.ndarray, found: Values | str) -> None:
        """Write flat positions with their values, or with the error that they raised."""
        layout, lines = self._problem.layout, []
        kinds = layout.entry_kinds()
        columns = [column.tolist() for column in to_columns(layout, layout.unflatten(x, cast=False))]
        for row, point in enumerate(x):
            cells = [
                as_text(kind.texts[round(position)]) if kind.options else str(column[row])
                for kind, position, column in zip(kinds, point, columns, strict=True)
            ]
            if isinstance(found, str):
                entry: Entry = found
                cells += [
                    *[""] * (len(self._objectives) + len(self._others)),
                    as_text(" ".join(found.split())),
                ]
            else:
                entry = {"objectives": found.f[row]} | {
                    name: getattr(found, name)[row] for name in self._others
                }
                cells += [
                    *map(str, found.f[row].tolist()),
                    *(_joined(entry[name]) for name in self._others),
                    "",
                ]
            lines.append([self._call, *cells])
            if not self._problem.noisy:
                self._remember(point, entry)
        self.file.append(lines)


def _joined(values: np.ndarray) -> str:
    text = " ".join(map(str, values.tolist())) or "0"
    return as_text(text) if len(values) > 1 else text


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()
