"""Tables as plain text, Markdown, LaTeX and CSV. Whatever a cell holds stays text."""

import csv
import io
import re
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from jmopso.storage.text import as_text

Rows = Iterable[Sequence[Any]]  # the first is the header

_LATEX = {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
} | {character: f"\\{character}" for character in "&%$#_{}"}


class Bold(str):
    """A cell to set in bold."""


def one_line(cell: Any) -> str:
    text = f"{cell:.4g}" if isinstance(cell, float | np.floating) else str(cell)
    return re.sub(r"[\x00-\x1f\x7f-\x9f\u2028\u2029]+", " ", text)


def plain(rows: Rows) -> str:
    cells = [[one_line(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join(
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in cells
    )


def markdown_text(cell: Any) -> str:
    text = re.sub(r"[\\`*\[\]<>|~$&]|(?<![^\W_])_|_(?![^\W_])", r"\\\g<0>", one_line(cell))
    return f"**{text}**" if isinstance(cell, Bold) else text


def markdown(rows: Rows) -> str:
    header, *body = (list(map(markdown_text, row)) for row in rows)
    return "".join(f"| {' | '.join(row)} |\n" for row in (header, ["---"] * len(header), *body))


def latex(rows: Rows) -> str:
    """A `tabular` that needs no package."""

    def text(cell: Any) -> str:
        escaped = "".join(_LATEX.get(character, character) for character in one_line(cell))
        return rf"\textbf{{{escaped}}}" if isinstance(cell, Bold) else escaped

    cells = [list(map(text, row)) for row in rows]
    header, *body = (" & ".join(row) + r" \\" for row in cells)
    begin = rf"\begin{{tabular}}{{l{'r' * (len(cells[0]) - 1)}}}"
    return "\n".join([begin, r"\hline", header, r"\hline", *body, r"\hline", r"\end{tabular}", ""])


def comma_separated(rows: Rows) -> str:
    """Numbers keep all their digits."""

    def field(cell: Any) -> Any:
        return as_text(one_line(cell)) if isinstance(cell, str) else cell

    output = io.StringIO()
    csv.writer(output, lineterminator="\n").writerows(map(field, row) for row in rows)
    return output.getvalue()
