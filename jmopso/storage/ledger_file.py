"""The ledger's CSV file: a row for each evaluation, as we write it and as spreadsheets give it back."""

import csv
import io
import os
from pathlib import Path
from typing import Any

from jmopso.storage.disk import atomically
from jmopso.storage.text import decoded

_MOST_BYTES = 2 * 2**30


class LedgerFile:
    """`needed` columns must be there. The file may lack the others of `header`, and has no further ones."""

    def __init__(self, path: Path, header: list[str], needed: list[str]) -> None:
        self.path, self._header = path, header
        if path.exists() and path.stat().st_size > _MOST_BYTES:
            raise ValueError(
                f"the ledger {path} is over the limit of 2 GB: keep its best rows, or start a new one"
            )
        self._data = path.read_bytes() if path.exists() else b""
        self.rows = self._read(decoded(_whole_characters(self._data)), needed)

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
        self._file.write(_lines(rows))
        self._file.flush()

    def _read(self, text: str, needed: list[str]) -> list[dict[str, str]]:
        text = text.rstrip("\0")
        text = text.partition("\n")[2] if text.lower().startswith("sep=") else text
        if not text.strip() or _lines([self._header]).decode().startswith(text):
            return []
        folded = {name.casefold(): name for name in self._header}

        def parsed(separator: str) -> tuple[list[str], Any]:
            reader = csv.reader(io.StringIO(text.lstrip("\r\n"), newline=""), delimiter=separator)
            cells = (cell.strip().removeprefix("'") for cell in next(reader))
            return [
                cell if cell in self._header else folded.get(cell.casefold(), cell) for cell in cells
            ], reader

        header, reader = max(
            map(parsed, ",;\t|"), key=lambda each: (len(set(each[0]) & set(needed)), len(each[0]))
        )
        named = [name for name in header if name and not name.startswith("Unnamed: ")]
        faults = {
            "it lacks": [name for name in needed if name not in header],
            "it also has": [name for name in named if name not in self._header or named.count(name) > 1],
        }
        if any(faults.values()):
            found = " and ".join(
                f"{fault} {', '.join(map(repr, names[:6]))}" for fault, names in faults.items() if names
            )
            raise ValueError(f"the ledger {self.path} is for other variables or objectives: {found}")
        try:
            rows = [cells for cells in reader if any(map(str.strip, cells))]
        except csv.Error as error:
            raise ValueError(f"the ledger {self.path}, line {reader.line_num}: {error}") from None
        if (
            rows
            and len(rows[-1]) < len(header)
            and header == self._header
            and rows[-1][0]
            and text[-1] not in "\r\n"
        ):
            rows.pop()  # ours, and torn by a kill
        for number, cells in enumerate(rows, 1):
            if any(cells[len(header) :]):
                raise ValueError(f"the ledger {self.path}: row {number} has more cells than the header")
        return [dict.fromkeys(self._header, "") | dict(zip(header, cells, strict=False)) for cells in rows]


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
