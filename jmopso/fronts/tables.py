"""Formatting tables as plain text, Markdown, LaTeX and CSV.

Cells are escaped, so that no label is read as markup or run as a spreadsheet formula.
"""

import csv
import io
import re
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

import numpy as np

from jmopso.storage.text import escape_formula

if TYPE_CHECKING:
    import pandas as pd

Rows = Iterable[Sequence[object]]  # The first row is the header.

_LATEX_ESCAPES = {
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
    """A cell that Markdown and LaTeX set in bold."""


def format_cell(cell: object) -> str:
    """Format a cell on one line. A float gets 4 significant digits, and control characters become spaces."""
    text = f"{cell:.4g}" if isinstance(cell, float | np.floating) else str(cell)
    return re.sub(r"[\x00-\x1f\x7f-\x9f\u2028\u2029]+", " ", text)


def format_plain(rows: Rows) -> str:
    """Format a table for a terminal, with the first column aligned left and the others right."""
    cells = [[format_cell(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join(
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in cells
    )


def escape_markdown(cell: object) -> str:
    """Escape a cell for Markdown. An underscore inside a word is not markup, so it stays as it is."""
    text = re.sub(r"[\\`*\[\]<>|~$&]|(?<![^\W_])_|_(?![^\W_])", r"\\\g<0>", format_cell(cell))
    return f"**{text}**" if isinstance(cell, Bold) else text


def format_markdown(rows: Rows) -> str:
    """Format a table in Markdown."""
    header, *body = (list(map(escape_markdown, row)) for row in rows)
    return "".join(f"| {' | '.join(row)} |\n" for row in (header, ["---"] * len(header), *body))


def format_latex(rows: Rows) -> str:
    """Format a table as a LaTeX `tabular` that needs no package."""

    def escape(cell: object) -> str:
        escaped = "".join(_LATEX_ESCAPES.get(character, character) for character in format_cell(cell))
        return rf"\textbf{{{escaped}}}" if isinstance(cell, Bold) else escaped

    cells = [list(map(escape, row)) for row in rows]
    header, *body = (" & ".join(row) + r" \\" for row in cells)
    begin = rf"\begin{{tabular}}{{l{'r' * (len(cells[0]) - 1)}}}"
    return "\n".join([begin, r"\hline", header, r"\hline", *body, r"\hline", r"\end{tabular}", ""])


def format_csv(rows: Rows) -> str:
    """Format a table as CSV. Numbers keep all their digits."""

    def escape(cell: object) -> object:
        return escape_formula(format_cell(cell)) if isinstance(cell, str) else cell

    output = io.StringIO()
    csv.writer(output, lineterminator="\n").writerows(map(escape, row) for row in rows)
    return output.getvalue()


def format_frame(frame: "pd.DataFrame") -> str:
    """Format a pandas table as CSV, without its index, and with missing values left blank."""
    return format_csv([list(frame.columns), *frame.astype(object).where(frame.notna(), "").to_numpy()])
