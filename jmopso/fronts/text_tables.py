"""From a file's bytes to rows of text cells: compression, encoding and separator."""

import bz2
import csv
import gzip
import itertools
import lzma
import re
import zlib
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jmopso.fronts import foreign
from jmopso.storage.text import cleaned, decoded

LIMITS = {
    "bytes after unpacking": 500_000_000,
    "lines": 10_000_000,
    "characters in a line": 1_000_000,
    "cells": 100_000_000,
}
_SAMPLE = 500
_OPENERS: dict[bytes, Callable[..., Any]] = {b"\xfd7zXZ": lzma.open, b"\x1f\x8b": gzip.open, b"BZh": bz2.open}
# Spreadsheets' error values end in "!" or "?" in every language, but for "not available" and a few more.
_ERROR = r"(?i:N/?[ABDV]|I/T|Н/Д|SAKNAS|PUUTTUU|YOK|GETTING_DATA|DIV/0|[\w/¡¿]+[!?])(?![^\s,;\"])"  # noqa: RUF001
# A blank line or a comment, but not an error value or a header that begins with a "#" column.
_NO_ROW = re.compile(
    r'\n(?![\w.-])(?:(?:[^\S\n]|[",;\0\ufeff\u200b\x1a])*+(?=\n)'
    rf'|[ \t]*+"?((?:#(?!{_ERROR}|##+[,;\t]\S|"?[,;\t]"?\w)|//|```).*))'
)
_WORD = re.compile(r'"[^"]*"|[^ \t]+(?: [(\[][^\W\d][^ \t]*[)\]])*')  # "mass (kg)" is one
_SPACED_NUMBERS = re.compile(r"[-+\d.,eE]*[\d.]( +[-+\d.,eE]+)+")
_OTHER_MARK = bytes.maketrans(b".,", b",.")


class Row(NamedTuple):
    line: int
    cells: list[str]


class Text:
    """A file's lines. They are split into cells on demand, since that is slow."""

    def __init__(self, path: Path) -> None:
        text = decoded(_unpacked(path))
        foreign.refuse_markup(text)
        if "\r" in text:
            text = text.replace("\r\n", "\n").replace("\r", "\n")
        within_limit("lines", text.count("\n"))
        declared = re.match(r'"?sep=(.)"?[ ,;]*(?=\n)', text)
        text = f"\n{text[declared.end() if declared else 0 :]}\n"
        lines = text.split("\n")
        within_limit("characters in a line", max(map(len, lines)))
        self.comments: dict[int, str] = {}
        is_row, line, position = np.ones(len(lines), bool), 1, 0
        is_row[[0, -1]] = False
        for match in _NO_ROW.finditer(text):
            line, position = line + text.count("\n", position, match.start()), match.start()
            is_row[line] = False
            if match[1]:
                self.comments[line] = match[0].strip()
        self.numbers = np.flatnonzero(is_row)  # of the lines that are rows
        self.lines = list(itertools.compress(lines, is_row.tobytes()))
        sampled = [self.lines[index] for index in self.sample()]
        self.separator = declared[1] if declared else _separator(sampled)  # None for runs of white space
        if self.separator and '"' in text and any(line.count('"') % 2 for line in self.lines):
            self._join_quoted_lines(self.separator)

    def _join_quoted_lines(self, separator: str) -> None:
        reader = csv.reader(self.lines, delimiter=separator, skipinitialspace=True)
        try:
            ends = [0, *(reader.line_num for _ in reader)]
        except csv.Error as error:
            raise ValueError(f"line {self.numbers[reader.line_num - 1]}: {error}") from None
        self.lines = [" ".join(self.lines[start:end]) for start, end in itertools.pairwise(ends)]
        self.numbers = self.numbers[ends[:-1]]

    def sample(self) -> list[int]:
        """The first rows, the last, and some from all over the file."""
        count = len(self.lines)
        spread = np.random.default_rng(0).integers(count, size=_SAMPLE).tolist() if count else []
        return sorted({*range(min(count, _SAMPLE)), *spread, *range(count)[-1:]})

    def cells(self, line: str) -> list[str]:
        if self.separator is None:
            return words(line)
        if '"' not in line:
            return list(map(cleaned, line.split(self.separator)))
        try:
            return list(
                map(cleaned, next(csv.reader([line], delimiter=self.separator, skipinitialspace=True)))
            )
        except csv.Error as error:
            raise ValueError(f"{error}, in the line that begins {line[:20]!r}") from None

    def rows(self, indices: Iterable[int], width: int = 0) -> list[Row]:
        rows = ((int(self.numbers[index]), self.cells(self.lines[index])) for index in indices)
        return [Row(line, cells + [""] * (width - len(cells))) for line, cells in rows]

    def in_bulk(self, block: range, kinds: list[str], mark: str) -> list[Any] | None:
        """The columns of a block of rows, in those dtypes, at NumPy's speed. None if a row is irregular."""
        lines, separator = self.lines[block.start : block.stop], self.separator
        if mark == ",":
            lines, separator = _swapped(lines), separator and _swapped([separator])[0]
        dtype = [(str(column), kind) for column, kind in enumerate(kinds)]
        try:
            table = np.loadtxt(lines, dtype, comments=None, delimiter=separator, quotechar='"', ndmin=1)
        except ValueError:
            return None
        columns: list[Any] = [table[name] for name, _ in dtype]
        if mark == ",":
            columns = [_swapped(column) if column.dtype == object else column for column in columns]
        return columns if len(table) == len(lines) else None


def within_limit(what: str, count: int) -> None:
    if count > LIMITS[what]:
        raise ValueError(
            f"it is past the limit of {LIMITS[what]:,} {what}: split it, or keep only its best points"
        )


def words(line: str) -> list[str]:
    return [cleaned(word).strip('"') for word in _WORD.findall(line)]


def _swapped(texts: Iterable[str]) -> list[str]:
    """With points and commas exchanged, since NumPy reads only decimal points."""
    return "\n".join(texts).encode().translate(_OTHER_MARK).decode().split("\n")


def _unpacked(path: Path) -> bytes:
    with path.open("rb") as file:
        start = file.peek(8)
        opener = next((opener for magic, opener in _OPENERS.items() if start.startswith(magic)), None)
        stream, pieces, size = opener(file) if opener else file, [], 0
        within_limit("bytes after unpacking", path.stat().st_size)
        try:
            while piece := stream.read(2**22):
                within_limit("bytes after unpacking", size := size + len(piece))
                pieces.append(piece)
        except (OSError, EOFError, lzma.LZMAError, zlib.error) as error:
            raise ValueError(f"the {'compressed ' if opener else ''}file is damaged ({error})") from None
    data = b"".join(pieces)
    foreign.refuse_binary(data)
    return data


def _separator(lines: list[str]) -> str | None:
    sample = [re.sub(r'"[^"]*"', '""', line) for line in lines if re.search(r"\d", line)][-200:]
    sample = sample[1:] if len(sample) == 2 else sample  # a heading may hold any mark
    for separator in ";\t,":
        split = [line.split(separator) for line in sample if separator in (line.strip() or line)]
        spaced = sum(any(_SPACED_NUMBERS.fullmatch(cell.strip()) for cell in cells) for cells in split)
        if split and 2 * len(split) >= len(sample) and (separator == ";" or 2 * spaced < len(split)):
            only_numbers = all(re.fullmatch(r"[-+\d.,eE\s]*", line) for line in lines)
            return None if separator == "\t" and only_numbers else separator
    return None
