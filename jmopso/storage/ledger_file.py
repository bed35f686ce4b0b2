"""The ledger's CSV file: a row for each evaluation, as we write it and as spreadsheets give it back."""

import collections
import contextlib
import csv
import io
import itertools
import os
import re
from pathlib import Path
from typing import Any, NamedTuple

from jmopso.core import checks
from jmopso.storage import numerals
from jmopso.storage.disk import atomically
from jmopso.storage.text import cleaned, decoded, losslessly

_MOST_BYTES = 2 * 2**30
_MOST_TITLES = 30
_NOTES = re.compile(r"(note|comment|remark)s?\b.*", re.IGNORECASE)

Row = dict[str, str]


class Columns(NamedTuple):
    """The headings of our own columns. A file may lack `call` and `error`."""

    call: str
    variables: list[str]
    objectives: list[str]
    limits: list[str]
    error: str
    options: dict[str, list[str]]  # the texts that each choice's column may hold

    @property
    def needed(self) -> list[str]:
        return [*self.variables, *self.objectives, *self.limits]

    @property
    def every(self) -> list[str]:
        return [self.call, *self.needed, self.error]


class LedgerFile:
    """Titles above the header and columns of the user's own are kept.

    The `extras` are the columns between the values and `error`.
    In `rows`, numbers have decimal points and no thousands marks.
    """

    def __init__(self, path: Path, columns: Columns) -> None:
        self.path, self._columns = path, columns
        self._added: list[Row] = []
        self._as_left: tuple | None = None
        self.extras: list[str] = []
        self._load()

    def __enter__(self) -> "LedgerFile":
        self._store()
        return self

    def __exit__(self, *_: Any) -> None:
        self.append([])

    @property
    def is_changed(self) -> bool:
        return self._stamp() != self._as_left

    def append(self, rows: list[Row], *, is_final: bool = True) -> None:
        """The file is opened for each call, since an editor may have put another in its place."""
        self._added += rows * is_final
        if self._widened(rows) or (self.is_changed and is_final):
            try:
                return self._merge()
            except ValueError as error:
                checks.warn(f"{error}. New rows are added to it all the same")
                rows = [{}, *rows]  # in case its last line has no end
        with self.path.open("ab") as file:
            file.write(self._lines(self._cells(rows)).encode(self._codec, "backslashreplace"))
            file.flush()
            os.fsync(file.fileno())
        self._as_left = self._stamp()

    def fill(self, error: str, row: Row) -> None:
        """Write a row in the place of the one with that error, whose other cells stay."""
        self._widened([row])
        self._load()
        errors = [" ".join(old[self._columns.error].lower().split()) for old in self.rows]
        place = self.rows[errors.index(error)] if error in errors else None
        if place is None:
            self.rows.append(place := {})
        place.update({name: self._encodable(cell) for name, cell in row.items()})
        self._store()
        self._added.append(row)

    def _widened(self, rows: list[Row]) -> bool:
        names = dict.fromkeys(name for row in rows for name in row)
        self.extras += (new := [name for name in names if name not in (*self._columns.every, *self.extras)])
        return bool(new)

    def _merge(self) -> None:
        """Take up an edited file, and put back the rows that came after the editor had read it."""
        self._load()
        present = collections.Counter(map(self._likeness, self.rows))
        for row in self._added:
            present[likeness := self._likeness(row)] -= 1
            if present[likeness] < 0:
                self.rows.append({name: self._encodable(cell) for name, cell in row.items()})
        self._store()

    def _likeness(self, row: Row) -> tuple:
        """What is left of a row's call and objectives after a spreadsheet has rounded them."""
        cells = (row[name].strip().lower() for name in self._columns.objectives)
        numbers = (f"{numerals.value(cell, '.') or 0:.4g}" for cell in cells)
        return row[self._columns.call].lower(), *numbers

    def _encodable(self, cell: str) -> str:
        return cell.encode(self._codec, "backslashreplace").decode(self._codec)

    def _stamp(self) -> tuple | None:
        with contextlib.suppress(FileNotFoundError):
            return (status := self.path.stat()).st_size, status.st_mtime_ns
        return None

    def _store(self) -> None:
        """Bring the file into our own form, cell for cell, so that rows can be added to it."""
        text = self._lines([*self._titles, self._header, *self._cells(self.rows)])
        if (whole := text.encode(self._codec, "surrogateescape")) != self._data:
            with atomically(self.path) as file:
                file.write(whole)
        self._as_left = self._stamp()

    def _cells(self, rows: list[Row]) -> list[list[str]]:
        return [[row.get(name, "") for name in self._header] for row in rows]

    @staticmethod
    def _lines(rows: list[list[str]]) -> str:
        output = io.StringIO()
        csv.writer(output, lineterminator="\n").writerows(rows)
        return output.getvalue()

    def _load(self) -> None:
        if self.path.exists() and self.path.stat().st_size > _MOST_BYTES:
            raise ValueError(
                f"the ledger {self.path} is over the limit of 2 GB: keep its best rows, or start a new one"
            )
        columns, self._data = self._columns, self.path.read_bytes() if self.path.exists() else b""
        self._header, self._titles, self._separator = columns.every, list[list[str]](), ","
        text, self._codec = losslessly(self._data, itertools.chain(columns.every, *columns.options.values()))
        text = text.rstrip("\0")
        text = text.partition("\n")[2] if text.lower().startswith("sep=") else text
        is_unbegun = not text.strip() or self._lines([self._header]).encode().startswith(self._data)
        self.rows = [] if is_unbegun else self._read(text.lstrip("\r\n"))
        own = [name for name in self._header if name not in (*columns.every, *self.extras)]
        self._header = [*columns.every[:-1], *self.extras, columns.error, *own]
        self._respell([name for name in columns.needed if name not in columns.options])

    def _read(self, text: str) -> list[Row]:
        needed = set(self._columns.needed)
        self._titles, header, reader = max(
            (self._opened(text, separator) for separator in ",;\t|"),
            key=lambda each: (len(needed.intersection(each[1])), len(each[1])),
        )
        self._separator = reader.dialect.delimiter
        try:
            lines = [cells for cells in reader if any(map(str.strip, cells))]
        except csv.Error as error:
            raise ValueError(f"the ledger {self.path}, line {reader.line_num}: {error}") from None
        if self._columns.error in header:
            last = max((place for place, name in enumerate(header) if name in needed), default=len(header))
            between = header[last + 1 : header.index(self._columns.error)]
            self.extras += [name for name in between if name and name not in (*self._header, *self.extras)]
        is_torn = lines and len(lines[-1]) < len(header) and text[-1] not in "\r\n"
        is_ours = [name for name in header if name not in self.extras][: len(self._header)] == self._header
        if is_torn and is_ours and lines[-1][0]:
            lines.pop()
        for number, cells in enumerate(lines, 1):
            if any(cells[len(header) :]):
                raise ValueError(f"the ledger {self.path}: row {number} has more cells than the header")
        header = [name or f"Unnamed: {place}" for place, name in enumerate(header)]
        blank = dict.fromkeys([*self._header, *header], "")
        rows = [blank | dict(zip(header, cells, strict=False)) for cells in lines]
        self._check(header, rows)
        own = [name for name in header if name not in self._header]
        self._header += [n for n in own if not n.startswith("Unnamed: ") or any(row[n] for row in rows)]
        return rows

    def _opened(self, text: str, separator: str) -> tuple[list[list[str]], list[str], Any]:
        """The titles, the headings in our own spelling, and a reader of the rest."""
        ours, needed = {cleaned(name).casefold(): name for name in self._header}, set(self._columns.needed)

        def spelled(cell: str) -> str:
            name = cell if cell in self._header else cell.strip().removeprefix("'")
            return name if name in self._header else ours.get(cleaned(name).casefold(), name)

        def reader(is_spaced: bool) -> Any:
            return csv.reader(io.StringIO(text, newline=""), delimiter=separator, skipinitialspace=is_spaced)

        top: list[list[str]] = []
        with contextlib.suppress(csv.Error):
            top.extend(itertools.islice(reader(False), _MOST_TITLES))
        matches = [len(needed.intersection(map(spelled, cells))) for cells in top]
        place = matches.index(max(matches)) if top else 0
        rest = reader(bool(top) and all(cell.startswith(" ") for cell in top[place][1:]))
        *titles, header = list(itertools.islice(rest, place + 1 if top else 0)) or [[]]
        return titles, list(map(spelled, header)), rest

    def _check(self, header: list[str], rows: list[Row]) -> None:
        columns, where = self._columns, f"the ledger {self.path}"
        if twice := [name for name in header if header.count(name) > 1]:
            raise ValueError(f"{where} has two columns headed {twice[0]!r}: rename one")
        if lacking := [name for name in columns.needed if name not in header]:
            cure = "add a column for each, or start a new ledger"
            if set(lacking) <= set(columns.variables):
                cure = "add a column for each new variable, with the value that it had in those rows"
            raise ValueError(
                f"{where} is for other variables or objectives: it lacks {_listed(lacking)}; {cure}"
            )
        if columns.call not in header or not (ours := [row for row in rows if row[columns.call]]):
            return
        # We write variables between the call and the objectives, and values depend on one that was dropped.
        call = header.index(columns.call)
        nearest = min(map(header.index, columns.objectives), key=lambda place: abs(place - call))
        others = [
            name for name in header[min(call, nearest) : max(call, nearest)] if name not in self._header
        ]
        if dropped := [n for n in others if not _NOTES.fullmatch(n) and all(row[n] for row in ours)]:
            raise ValueError(
                f"{where} is for other variables: it also has {_listed(dropped)}; "
                "move a column of your own to the end"
            )

    def _respell(self, numeric: list[str]) -> None:
        """The whole file settles whether 1,500 is 1.5 or 1500."""
        every = "".join(row[name] for row in self.rows for name in numeric)
        if self._separator == "," and re.fullmatch(r"[\w.+' -]*", every, re.ASCII):
            return
        # A plain space parts the values of several constraints. Spreadsheets mark thousands with another.
        places = [(row, name) for row in self.rows for name in numeric if " " not in row[name].strip()]
        lines = {id(row): line for line, row in enumerate(self.rows, len(self._titles) + 2)}
        cells = [(lines[id(row)], cleaned(self._legible(row[name]))) for row, name in places]
        try:
            mark = numerals.decimal_mark(cells, self._separator, "save it without thousands marks") or "."
        except ValueError as error:
            raise ValueError(f"the ledger {self.path}, {error}") from None
        for (row, name), (_, cell) in zip(places, cells, strict=True):
            row[name] = numerals.plain(cell, mark) or (cell if cell.isascii() else row[name])

    def _legible(self, cell: str) -> str:
        if cell.isascii() or self._codec != "utf-8":
            return cell
        return decoded(cell.encode(errors="surrogateescape"))


def _listed(names: list[str]) -> str:
    return ", ".join(map(repr, names[:6]))
