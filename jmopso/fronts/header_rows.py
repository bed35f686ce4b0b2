"""Telling a front file's header from its data."""

import collections
import re
from collections.abc import Sequence

import numpy as np

from jmopso.core import checks
from jmopso.fronts.headings import (
    DIRECTED,
    GROUP,
    INDEX,
    KNOWN,
    NUMBERED,
    RUN,
    Column,
    is_any,
    is_numbered_by_pandas,
    listed,
    numbers_at,
)
from jmopso.fronts.text_tables import Row, Text, within_limit, words
from jmopso.storage import numerals
from jmopso.storage.text import cleaned


def split_header(text: Text, chosen: Sequence[str | int] | None) -> tuple[list[Row], list[Row]]:
    """Titles and headings, and a sample of the data: from the first row that could be a point."""
    rows = text.rows(text.sample())
    patterns = collections.Counter(filter(None, (numbers_at(row.cells) for row in rows)))
    usual = set(max(patterns, key=lambda pattern: (patterns[pattern], len(pattern)), default=()))

    def is_pandas_header(index: int, cells: list[str]) -> bool:
        """Headings 0, 1, beside that of an index or of another column that we know."""
        is_headed = index and sum(map(bool, rows[index - 1].cells[1:])) >= max(len(cells) - 1, 1)
        if is_headed or not is_numbered_by_pandas(cells):
            return False
        below = {cell for row in rows[index + 1 :] for cell in row.cells}
        is_indented = text.lines[index][0].isspace() and not text.lines[-1][0].isspace()
        return (
            not cells[0]
            or (is_indented and len(cells) == len(rows[-1].cells) - 1)
            or "0" in map(str, chosen or ())
            or any(is_any(cell, *KNOWN) and cell not in below for cell in cells)
        )

    def is_data(index: int, row: Row) -> bool:
        numbers, filled = set(numbers_at(row.cells)), [cell for cell in row.cells if cell]
        if index < 10 and is_pandas_header(index, row.cells):
            return False
        return len(numbers) == len(filled) > 0 or bool(
            numbers & usual and len(row.cells) > max(usual) and len(filled) >= len(usual) - 1
        )

    first = next((index for index, row in enumerate(rows) if is_data(index, row)), None)
    if first is None or rows[first].line != text.numbers[first]:
        hint = "; lines that begin with '#' are comments" if text.comments else ""
        raise ValueError(f"there are no rows of numbers{hint}" if rows or hint else "the file is empty")
    width = max(len(row.cells) for row in rows[first:])
    within_limit("cells", width * len(text.lines))
    return rows[:first], [Row(line, cells + [""] * (width - len(cells))) for line, cells in rows[first:]]


def _used_width(data: list[Row]) -> int:
    return sum(map(any, zip(*(row.cells for row in data), strict=True)))


def _refuse_misfit(line: int, cells: list[str], used: int) -> None:
    if len(cells) > 1 and all(is_any(cell, NUMBERED, DIRECTED, *KNOWN) for cell in cells):
        raise ValueError(
            f"line {line}: the header names {len(cells)} columns ({', '.join(cells)}), but rows have {used}"
        )


def headers_above(above: list[Row], data: list[Row]) -> list[list[str]]:
    """The rows above the data that head its columns, and are no titles."""
    width, used, headers = len(data[0].cells), _used_width(data), []
    for _, cells in above:
        filled = sum(map(bool, cells))
        is_short = len(cells) == filled == width - 1 == used - 1 and filled > 1
        if is_short and not any(numerals.is_fraction(row.cells[0]) for row in data):
            cells = ["", *cells]  # R leaves out the heading of its row names
        if (
            filled >= used - 1
            and (filled > 1 or used == 1 or is_numbered_by_pandas(cells))
            and not any(cells[width:])
        ):
            headers.append(cells[:width] + [""] * (width - len(cells)))
    if above and not headers:
        _refuse_misfit(above[-1].line, list(filter(None, above[-1].cells)), used)
    return headers


def commented_header(text: Text, data: list[Row]) -> list[list[str]]:
    """A header behind a `#`, as `numpy.savetxt` writes it. Prose such as "# first run" is none."""
    used, top = _used_width(data), [item for item in text.comments.items() if item[0] < data[0].line]

    def suits(heading: str, cells: Sequence[str], is_named: bool) -> bool:
        if is_any(heading, RUN, GROUP, INDEX):
            repeats = len(set(cells)) < len(cells) or is_any(heading, INDEX)
            return (is_named or (used > 2 and repeats)) and not any(map(numerals.is_fraction, cells))
        return not numerals.is_number(heading)

    for line, comment in reversed(top):
        comment = re.sub(r'^"?[#/]+\s*(\w+: )?', "", comment)
        is_list = re.search("[,;\t]", comment)
        cells = [cleaned(c).strip('"') for c in re.split("[,;\t]", comment)] if is_list else words(comment)
        cells = list(filter(None, cells))
        is_named = any(is_any(cell, NUMBERED, DIRECTED) for cell in cells)
        if len(cells) == used:
            below = zip(*(row.cells for row in data), strict=True)
            fits = all(
                suits(heading, column, is_named) for heading, column in zip(cells, below, strict=False)
            )
            if fits and (is_named or line == top[-1][0]):
                return [cells + [""] * (len(data[0].cells) - used)]
        elif is_named and line == top[-1][0]:
            _refuse_misfit(line, cells, used)
    return []


def refuse_pandas_header(text: Text, data: list[Row], objectives: list[Column]) -> None:
    """A first row of 0, 1 may be pandas' header. It is a point only if it trades off against another."""
    (line, cells), count = data[0], len(objectives)
    is_one_block = text.numbers[-1] - line < len(text.lines) or text.separator in (",", ";")
    if (
        len(data) < 2
        or not is_numbered_by_pandas(cells)
        or not is_one_block
        or _used_width(data[:1]) < _used_width(data)
    ):
        return
    is_bare = [[bool(re.fullmatch(r"-?\d+", cell)) for cell in column.cells[1:]] for column in objectives]
    if any(any(flags) and not all(flags) for flags in is_bare):  # pandas writes 1.0 among fractions
        return
    may_be_point = all(map(all, is_bare)) or not cells[-1]  # pandas ends no line with a separator
    rows = [[row.cells[column.place].replace(",", ".") for column in objectives] for row in data]
    trades = np.zeros(1, bool)
    if all(numerals.value(cell, ".") is not None for row in rows for cell in row):
        f = np.array([[numerals.value(cell, ".") for cell in row] for row in rows], float)
        trades = (f[1:] < f[0]).any(axis=1) & (f[1:] > f[0]).any(axis=1)
    doubt = (
        f"line {line}: {', '.join(filter(None, cells))} could be pandas' header or a point; "
        "head the columns f1, f2, or give the columns option as "
        f"{' '.join(map(str, range(count)))} for a header, or as "
        f"{' '.join(str(column.place + 1) for column in objectives)} for a point"
    )
    if not trades.any():
        raise ValueError(doubt)
    if not (may_be_point and trades.all()):
        checks.warn(f"{doubt}. It is read as a point")


def refuse_hidden_rows(text: Text, after: int, columns: list[Column], objectives: list[Column]) -> None:
    """A line that begins with `#` and fits the table may be a row with a label or an error value."""
    first, rest = columns[0], [column.place for column in objectives if column.place]
    if not rest or (text.separator is None and first in objectives):
        return
    for line, comment in text.comments.items():
        cells = text.cells(comment)
        if line < after or not max(rest) < len(cells) <= len(columns) or not cells[0].startswith("#"):
            continue
        is_struck_out = numerals.is_number(cells[0].lstrip("# ")) and (
            first in objectives or first.headed(RUN)
        )
        is_prose = first.is_numeric and (cells[0] == "#" or cells[0].startswith("# "))
        if not is_struck_out and not is_prose and all(numerals.is_number(cells[place]) for place in rest):
            raise ValueError(
                f"line {line}: {cells[0]!r} in {listed([first])} could begin a comment or a point; "
                "remove the '#' or the line"
            )
