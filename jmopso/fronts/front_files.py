"""Reading the fronts that other tools and spreadsheets have saved.

A sample of the rows settles what each column is. All rows are then read, and held to that.
"""

import collections
import itertools
import os
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jmopso.core import checks
from jmopso.fronts import moea_framework
from jmopso.fronts.header_rows import (
    commented_header,
    headers_above,
    refuse_hidden_rows,
    refuse_pandas_header,
    split_header,
)
from jmopso.fronts.headings import (
    CURE,
    DIRECTED,
    GROUP,
    KNOWN,
    NUMBERED,
    PREFIXED,
    REMARK,
    RUN,
    SUMMARY,
    UNFINISHED,
    Column,
    chosen_columns,
    listed,
    named_columns,
    objective_columns,
)
from jmopso.fronts.text_tables import Row, Text
from jmopso.storage import numerals
from jmopso.storage.text import cleaned

_BLOCK = 10_000


class FrontFile(NamedTuple):
    runs: list[np.ndarray]
    names: list[str]  # of the columns taken, without their directions
    maximize: list[bool]


def read_fronts(
    path: str | os.PathLike[str], *, columns: Sequence[str | int] | None = None, decimal: str | None = None
) -> list[np.ndarray]:
    """One float64 array of shape `(n, n_obj)` for each run in a text file, which may be compressed.

    In a file separated by white space, blank lines and `#` lines end a run. In CSV a `run` column does.
    A run in which MOEA Framework found nothing feasible is an array with no rows.
    Whatever is ambiguous raises a `ValueError` that names the line or the columns.

    Args:
        columns: The objectives, by heading or by position from 1. By default those that the header names,
            as `f1` or `cost (min)`; else every column of numbers but an index or a run.
        decimal: "." or ",", for a file that could be read either way.
    """
    return read_front_file(path, columns=columns, decimal=decimal).runs


def read_front_file(
    path: str | os.PathLike[str],
    *,
    columns: Sequence[str | int] | None = None,
    decimal: str | None = None,
    names: Sequence[str] = (),
) -> FrontFile:
    """`read_fronts`, with the objectives' names and directions. A file that has all `names` gives those."""
    path = Path(path)
    try:
        if columns is not None and (isinstance(columns, str) or not len(columns)):
            raise ValueError(f"columns must be a list of headings or positions, not {columns!r}")
        return _fronts(path, columns, decimal and checks.one_of("decimal", decimal, numerals.MARKS), names)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def _fronts(
    path: Path, chosen: Sequence[str | int] | None, decimal: str | None, names: Sequence[str]
) -> FrontFile:
    text = Text(path)
    _settle_lone_commas(text, decimal)
    declared = moea_framework.declared_header(text)
    empty_runs = moea_framework.empty_runs(text, bool(declared))
    if declared and empty_runs and not text.lines:
        columns = [Column(place, [heading], []) for place, heading in enumerate(declared)]
        objectives = _objectives(columns, chosen, names)
        return _described([np.empty((0, len(objectives))) for _ in empty_runs], objectives)
    above, data = split_header(text, chosen)
    headers = [declared] if declared else headers_above(above, data) or commented_header(text, data)
    columns = [
        Column(c, [header[c] for header in headers], [row.cells[c] for row in data if row.cells[c]])
        for c in range(len(data[0].cells))
    ]
    objectives = _objectives(columns, chosen, names)
    if chosen is None and not headers:
        refuse_pandas_header(text, data, objectives)
    refuse_hidden_rows(text, above[-1].line if above and headers else 0, columns, objectives)
    if len(data) > 1 and any(map(SUMMARY.fullmatch, data[-1].cells)):
        raise ValueError(f"line {data[-1].line}: this looks like a summary, not a point; remove it")

    others = [column for column in columns if column not in objectives]
    labels = [c for c in others if c.headed(RUN, GROUP) or _is_repeated_text(c)]
    vacant = [column for column in others if not column.cells and not any(column.headings)]
    mark = decimal or _decimal_mark(text, data, objectives)
    tests = moea_framework.constraints(text) if declared else {}
    tested = [column for column in columns if column.name in tests]
    lines, f, codes = _read(
        text, len(above), len(columns), objectives + tested, labels, vacant, mark, not chosen
    )
    is_feasible = np.ones(len(f), bool)
    for column, values in zip(tested, f.T[len(objectives) :], strict=True):
        is_feasible &= tests[column.name](values)
    f = f[:, : len(objectives)]
    if chosen is None:
        _refuse_counters(lines[0], f, objectives)

    keys = _run_keys(labels, codes, lines, is_settled=chosen is not None)
    suffixes = {suffix.lower() for suffix in path.suffixes}
    is_csv = text.separator in (",", ";") or (text.separator and {".csv", ".tsv"} & suffixes)
    if declared or not (is_csv or any(column.headed(RUN) for column in labels)):
        keys.append(lines - np.searchsorted(text.numbers, lines))  # how many blank lines and comments precede
    runs = {lines[rows[0]]: f[rows[is_feasible[rows]]] for rows in _grouped(len(f), keys)}
    runs |= dict.fromkeys(empty_runs, f[:0])
    return _described([runs[line] for line in sorted(runs)], objectives)


def _objectives(
    columns: list[Column], chosen: Sequence[str | int] | None, names: Sequence[str]
) -> list[Column]:
    if chosen is not None:
        return chosen_columns(chosen, columns)
    return named_columns(names, columns) or objective_columns(columns)


def _described(runs: list[np.ndarray], objectives: list[Column]) -> FrontFile:
    maximize = [bool((end := c.headed(DIRECTED)) and end[2].lower() == "max") for c in objectives]
    return FrontFile(runs, [column.name for column in objectives], maximize)


def _settle_lone_commas(text: Text, decimal: str | None) -> None:
    """Lines such as 0,25 are two whole numbers, or one with a decimal comma."""
    lines = [text.lines[index].strip() for index in text.sample()]
    pairs = [match for line in lines if (match := re.fullmatch(r"(-?\d+),(\d+)([eE][-+]?\d+)?", line))]
    if text.separator != "," or not pairs or sum("," in line for line in lines) > len(pairs):
        return
    has_one_column = (
        len(pairs) < len(lines)  # a heading or a number that has no comma
        or any(re.match(r"0\d", pair[2]) for pair in pairs)
        or len({pair[1] for pair in pairs}) == 1 < len({pair[2] for pair in pairs})
    )
    if decimal == ",":
        text.separator = None
    elif decimal is None and has_one_column:
        raise ValueError(
            f"{pairs[0][0]!r} could be one number or two; give the decimal option: ',' for one, '.' for two"
        )


def _refuse_counters(line: int, f: np.ndarray, objectives: list[Column]) -> None:
    """A column that goes 0, 1, 2 or 1, 2, 3, perhaps with repeats and fresh starts, may be no objective."""
    is_whole = [all(numerals.whole(cell) is not None for cell in column.cells) for column in objectives]
    if len(objectives) < 3 or len(f) < (10 if all(is_whole) else 3):
        return
    for column, counts in itertools.compress(zip(objectives, f.T, strict=True), is_whole):
        steps = np.diff(counts)
        counts_up = (steps > 0).any() and ((steps == 0) | (steps == 1) | (counts[1:] == counts[0])).all()
        if counts[0] in (0, 1) and counts_up and not column.headed(NUMBERED, DIRECTED, PREFIXED):
            raise ValueError(
                f"line {line}: column {column.place + 1} counts up from {column.cells[0]}, so it may be "
                f"an index or a run; head it 'index' or 'run', or {CURE}"
            )


def _is_repeated_text(column: Column) -> bool:
    return len(set(column.cells)) < len(column.cells) and not any(map(numerals.is_number, column.cells))


def _decimal_mark(text: Text, rows: list[Row], objectives: list[Column]) -> str:
    cells = [(row.line, row.cells[column.place]) for row in rows for column in objectives]
    return numerals.decimal_mark(cells, text.separator, "give the decimal option")


def _read(
    text: Text,
    start: int,
    width: int,
    objectives: list[Column],
    labels: list[Column],
    vacant: list[Column],
    mark: str,
    is_strict: bool,
) -> tuple[np.ndarray, np.ndarray, list[np.ndarray]]:
    """Each point's line, its objectives, and a number for each of its labels: -1 for an empty one."""
    kinds = ["f8" if c in (o.place for o in objectives) else "U1" for c in range(width)]
    for column in labels:
        kinds[column.place] = "O"
    seen: list[dict[str, int]] = [collections.defaultdict(itertools.count().__next__) for _ in labels]
    blocks = []
    for low in range(start, len(text.lines), _BLOCK):
        block = range(low, min(low + _BLOCK, len(text.lines)))
        lines, table = text.numbers[low : block.stop], text.in_bulk(block, kinds, mark)
        if table is not None:
            f = np.column_stack([table[column.place] for column in objectives])
            if (not mark and (f != f.round()).any()) or any(
                np.strings.strip(table[c.place]).any() for c in vacant
            ):
                table = None
        if table is None:
            rows = [row for row in text.rows(block, width) if not _is_unfinished(row, objectives)]
            mark = mark or _decimal_mark(text, rows, objectives)
            f = np.reshape([_point(row, objectives, mark or ".") for row in rows], (-1, len(objectives)))
            for line, cells in rows if is_strict else ():
                if any(map(numerals.is_number, [*cells[width:], *(cells[c.place] for c in vacant)])):
                    raise ValueError(f"line {line}: it has more numbers than other lines")
            lines = np.array([row.line for row in rows], int)
            table = [[row.cells[place] for row in rows] for place in range(width)]
        coded = (map(known.__getitem__, table[c.place]) for known, c in zip(seen, labels, strict=True))
        blocks.append((lines, f, *(np.fromiter(codes, int, len(f)) for codes in coded)))
    lines, f, *codes = map(np.concatenate, zip(*blocks, strict=True))
    if not len(f):
        raise ValueError("none of its trials is complete")
    return lines, f, [_merged(known)[raw] for known, raw in zip(seen, codes, strict=True)]


def _is_unfinished(row: Row, objectives: list[Column]) -> bool:
    return not any(row.cells[c.place] for c in objectives) and any(map(UNFINISHED.fullmatch, row.cells))


def _point(row: Row, objectives: list[Column], mark: str) -> list[float]:
    point = []
    for column in objectives:
        cell = row.cells[column.place]
        if (number := numerals.value(cell, mark)) is not None:
            point.append(number)
        elif numerals.is_number(cell):
            raise ValueError(f"line {row.line}: {cell!r} lacks the decimal mark {mark!r}")
        else:
            found = repr(cell) if cell else "nothing"
            raise ValueError(
                f"line {row.line}: column {column.place + 1} has {found} where other lines have a number"
            )
    return point


def _merged(labels: Iterable[str]) -> np.ndarray:
    """One number for the spellings of a label, such as 1 and 1.0."""
    known: dict[int | str, int] = {"": -1}
    texts = (cleaned(label).strip('"') for label in labels)
    keys = (text if (number := numerals.whole(text)) is None else number for text in texts)
    return np.array([known.setdefault(key, len(known)) for key in keys], int)


def _run_keys(
    labels: list[Column], codes: list[np.ndarray], lines: np.ndarray, *, is_settled: bool
) -> list[np.ndarray]:
    """The labels that tell runs apart."""
    pairs = list(zip(labels, codes, strict=True))
    runs = [code for column, code in pairs if column.headed(RUN)]
    for code in runs:
        if code.min() < 0:
            raise ValueError(f"line {lines[code.argmin()]}: the run is missing")
    keys = [code for column, code in pairs if column.headed(RUN, GROUP)]
    is_labelled, run_ends = bool(keys), np.any([np.diff(code) != 0 for code in runs], axis=0)
    for column, code in pairs:
        ends = np.flatnonzero(np.diff(code))
        if column.headed(RUN, GROUP) or not len(ends):
            continue
        if runs and run_ends[ends].all():  # text that changes only where the run does, like a solver's name
            keys.append(code)
        elif not (is_labelled or is_settled or column.headed(REMARK, *KNOWN)) and code.min() > 0:
            sizes = np.bincount(code)[1:]
            if len(sizes) == len(ends) + 1 and sizes.min() > 1:
                raise ValueError(
                    f"{listed([column])} divides the rows into {len(sizes)} blocks, which may be runs; "
                    f"head it 'algorithm' if they are, or {CURE} if not"
                )
    return keys


def _grouped(count: int, keys: list[np.ndarray]) -> list[np.ndarray]:
    """The indices of the rows that share all keys."""
    if not keys:
        return [np.arange(count)]
    order = np.lexsort(keys)
    return np.split(order, np.flatnonzero(np.any([np.diff(key[order]) != 0 for key in keys], axis=0)) + 1)
