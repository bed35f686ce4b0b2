"""The ledger's CSV file: a row for each evaluation, as we write it and as spreadsheets give it back."""

import csv
import io
import os
import re
from pathlib import Path
from typing import Any

from jmopso.storage import numerals
from jmopso.storage.disk import atomically
from jmopso.storage.text import cleaned, decoded

_MOST_BYTES = 2 * 2**30
_NOTES = re.compile(r"(note|comment|remark)s?\b.*", re.IGNORECASE)


class LedgerFile:
    """The file may lack those columns of `header` that are not `needed`, and may add columns of notes.

    In `rows`, the `numeric` columns have decimal points and no thousands marks.
    """

    def __init__(self, path: Path, header: list[str], needed: list[str], numeric: list[str]) -> None:
        self.path, self._header, self._separator = path, header, ","
        if path.exists() and path.stat().st_size > _MOST_BYTES:
            raise ValueError(
                f"the ledger {path} is over the limit of 2 GB: keep its best rows, or start a new one"
            )
        self._data = path.read_bytes() if path.exists() else b""
        self.rows = self._read(decoded(_whole_characters(self._data)), needed)
        self._respell(numeric)

    def __enter__(self) -> "LedgerFile":
        """Bring the file into our own form, cell for cell, so that rows can be added to it."""
        whole = _lines([self._header, *([row[name] for name in self._header] for row in self.rows)])
        if whole != self._data:
            with atomically(self.path) as file:
                file.write(whole)
        self._file = self.path.open("ab")
        return self

    def __exit__(self, *_: Any) -> None:
        with self._file:
            os.fsync(self._file.fileno())

    def append(self, rows: list[list[str]]) -> None:
        self._file.write(_lines([row + [""] * (len(self._header) - len(row)) for row in rows]))
        self._file.flush()

    def _read(self, text: str, needed: list[str]) -> list[dict[str, str]]:
        text = text.rstrip("\0")
        text = text.partition("\n")[2] if text.lower().startswith("sep=") else text
        if not text.strip() or _lines([self._header]).decode().startswith(text):
            return []
        header, reader = max(
            (self._opened(text.lstrip("\r\n"), separator) for separator in ",;\t|"),
            key=lambda each: (len(set(each[0]) & set(needed)), len(each[0])),
        )
        self._separator = reader.dialect.delimiter
        self._header += [name for name in header if _NOTES.fullmatch(name) and name not in self._header]
        self._check(header, needed)
        try:
            rows = [cells for cells in reader if any(map(str.strip, cells))]
        except csv.Error as error:
            raise ValueError(f"the ledger {self.path}, line {reader.line_num}: {error}") from None
        is_torn = rows and len(rows[-1]) < len(header) and text[-1] not in "\r\n"
        if is_torn and header == self._header and rows[-1][0]:  # and it is ours
            rows.pop()
        for number, cells in enumerate(rows, 1):
            if any(cells[len(header) :]):
                raise ValueError(f"the ledger {self.path}: row {number} has more cells than the header")
        return [dict.fromkeys(self._header, "") | dict(zip(header, cells, strict=False)) for cells in rows]

    def _opened(self, text: str, separator: str) -> tuple[list[str], Any]:
        """The headings in our own spelling, and a reader of the rest."""
        first = text.partition("\n")[0]
        is_spaced = first.count(separator) == first.count(f"{separator} ")
        reader = csv.reader(io.StringIO(text, newline=""), delimiter=separator, skipinitialspace=is_spaced)
        ours = {cleaned(name).casefold(): name for name in self._header}
        cells = (cell if cell in self._header else cell.strip().removeprefix("'") for cell in next(reader))
        return [c if c in self._header else ours.get(cleaned(c).casefold(), c) for c in cells], reader

    def _check(self, header: list[str], needed: list[str]) -> None:
        named = [name for name in header if name and not name.startswith("Unnamed: ")]
        lacking = [name for name in needed if name not in header]
        extra = [name for name in named if name not in self._header or named.count(name) > 1]
        if faults := [
            f"{fault} {', '.join(map(repr, names[:6]))}"
            for fault, names in (("it lacks", lacking), ("it also has", extra))
            if names
        ]:
            hint = "; its first line must be the header" * (lacking == needed)
            hint += "; head a column of your own 'notes'" * (not lacking)
            raise ValueError(
                f"the ledger {self.path} is for other variables or objectives: {' and '.join(faults)}{hint}"
            )

    def _respell(self, numeric: list[str]) -> None:
        """The whole file settles whether 1,500 is 1.5 or 1500."""
        every = "".join(row[name] for row in self.rows for name in numeric)
        if self._separator == "," and re.fullmatch(r"[\w.+' -]*", every, re.ASCII):
            return
        # A plain space parts the values of several constraints. Spreadsheets mark thousands with another.
        places = [
            (line, name)
            for line, row in enumerate(self.rows, 2)
            for name in numeric
            if " " not in row[name].strip()
        ]
        cells = [(line, cleaned(self.rows[line - 2][name])) for line, name in places]
        try:
            mark = numerals.decimal_mark(cells, self._separator, "save it without thousands marks") or "."
        except ValueError as error:
            raise ValueError(f"the ledger {self.path}, {error}") from None
        for (line, name), (_, cell) in zip(places, cells, strict=True):
            self.rows[line - 2][name] = numerals.plain(cell, mark) or cell


def _lines(rows: list[list[str]]) -> bytes:
    output = io.StringIO()
    csv.writer(output, lineterminator="\n").writerows(rows)
    return output.getvalue().encode()


def _whole_characters(data: bytes) -> bytes:
    """Without a last character that a kill has cut in two."""
    try:
        data.decode()
    except UnicodeDecodeError as error:
        return data[: error.start] if error.reason == "unexpected end of data" else data
    return data
