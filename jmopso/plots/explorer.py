"""The explorer: one HTML page with linked parallel coordinates, scatter plot and table, drawn by Plotly.

This module gives the page its data. `explorer.html` has the layout, and `explorer.js` the behaviour.
"""

import dataclasses
import html
import json
import os
import re
from importlib import resources
from typing import TYPE_CHECKING, Any

import numpy as np

from jmopso.core import checks
from jmopso.core.result import Result
from jmopso.fronts.tables import format_cell
from jmopso.plots.columns import Column, read_columns
from jmopso.storage.disk import write_atomically
from jmopso.storage.text import escape_formula

if TYPE_CHECKING:
    import pandas as pd

_MAX_VARIABLES, _MAX_EXTRAS = 8, 4  # that are shown; the CSV file has them all
_MAX_CELLS = 10_000_000  # of the table, which the page holds whole
_FRAME_HEIGHT = 900  # in a notebook, in pixels


class TooLarge(ValueError):
    """The table is too large for a page."""


@dataclasses.dataclass(frozen=True, repr=False)
class Explorer:
    """A page that a notebook shows. `html` is its text."""

    html: str

    def __repr__(self) -> str:
        return "<an interactive page: show it in a notebook, or write it with plots.explore(result, path)>"

    def _repr_html_(self) -> str:
        # A frame keeps the page's scripts and styles apart from the notebook's.
        return (
            f'<iframe title="Explorer" sandbox="allow-scripts allow-downloads" '
            f'srcdoc="{html.escape(self.html)}" '
            f'style="width: 100%; height: {_FRAME_HEIGHT}px; border: 0"></iframe>'
        )


def explore(result: Result, path: str | os.PathLike[str] | None = None) -> Explorer:
    """Make an interactive page on which to narrow a front down to a few designs.

    Drag along an axis of the parallel coordinates, or across the scatter plot, to select designs. A table
    lists the selection, and a button saves it as CSV. The page shows every objective, and the 8 variables
    that are most correlated with the objectives. It needs no network and no Python, but its browser must have
    WebGL.

    Args:
        result: A `Result`, which `where` may have narrowed. The runs of a sweep are shown together.
        path: Where to write the page, as one HTML file. By default nothing is written.

    Returns:
        The page, which Jupyter and Colab show if it is the last value of a cell.

    Raises:
        ImportError: If Plotly is missing. `pip install "jmopso[explore]"` installs it.
        ValueError: If the front is empty, or its table has over 10,000,000 cells.

    Examples:
        >>> import jmopso
        >>> result = jmopso.minimize(jmopso.problems.get("zdt1"), jmopso.NSGA2(size=20), steps=5)
        >>> "8 of 30 variables" in jmopso.plots.explore(result).html
        True
    """
    try:
        from plotly.offline import get_plotlyjs
    except ImportError:
        raise ImportError('plots.explore needs Plotly: pip install "jmopso[explore]"') from None
    path = checks.optional_path("path", path)
    if (
        isinstance(result, Result)
        and (cells := int(np.sum(result.mask)) * result._first_state.space.n_var) > _MAX_CELLS
    ):
        raise TooLarge(
            f"the front's table has {cells:,} cells, and a page holds {_MAX_CELLS:,}: "
            "narrow it with result.where(...), or use plots.matrix"
        )
    table, columns = read_columns("explore", result)
    shown, note = _choose_columns(columns)
    data = {"columns": list(map(_to_json, shown)), "note": note, "csv": _format_csv_lines(table)}
    folder = resources.files(__package__)
    parts = {
        # With "<" escaped, no text of the user's can end the script that holds the data.
        "DATA": json.dumps(data, allow_nan=False, separators=(",", ":")).replace("<", "\\u003c"),
        "PLOTLY": get_plotlyjs(),
        "SCRIPT": (folder / "explorer.js").read_text(encoding="utf-8"),
    }
    page = re.sub(
        r"/\* (DATA|PLOTLY|SCRIPT) \*/",
        lambda match: parts[match[1]],
        (folder / "explorer.html").read_text(encoding="utf-8"),
    )
    if path is not None:
        with write_atomically(path) as file:
            file.write(page.encode())
    return Explorer(page)


def _choose_columns(columns: list[Column]) -> tuple[list[Column], str]:
    """Return the columns to show, objectives first, and a sentence on those that are left out."""
    by_role = {
        role: [each for each in columns if each.role == role]
        for role in ("objective", "variable", "extra", "run")
    }
    objectives, variables, extras, runs = by_role.values()
    notes = []
    if len(variables) > _MAX_VARIABLES:
        relevance = _measure_relevance(variables, objectives)
        chosen = np.sort(np.argsort(-relevance, kind="stable")[:_MAX_VARIABLES])
        notes.append(
            f"{_MAX_VARIABLES} of {len(variables):,} variables, those most correlated with the objectives"
        )
        variables = [variables[index] for index in chosen]
    extras = [each for each in extras if each.name != "binding"]
    if len(extras) > _MAX_EXTRAS:
        notes.append(f"the first {_MAX_EXTRAS} of {len(extras):,} extra outputs and constraints")
    note = f"This page shows {', and '.join(notes)}. The CSV file has them all." if notes else ""
    return [*objectives, *variables, *extras[:_MAX_EXTRAS], *(each for each in runs if each.varies)], note


def _measure_relevance(variables: list[Column], objectives: list[Column]) -> np.ndarray:
    """Return each variable's largest absolute correlation with an objective, or -1 if it is constant."""

    def standardise(columns: list[Column]) -> np.ndarray:
        values = np.array([np.log(each.values) if each.is_log else each.values for each in columns])
        values -= values.mean(axis=1, keepdims=True)
        return values / np.linalg.norm(values, axis=1, keepdims=True).clip(min=np.finfo(float).tiny)

    correlations = abs(standardise(variables) @ standardise(objectives).T).max(axis=1)
    return np.where([each.varies for each in variables], correlations, -1)


def _to_json(column: Column) -> dict[str, Any]:
    return {
        "name": format_cell(column.name),
        "role": column.role,
        "values": [value if np.isfinite(value) else None for value in column.values.tolist()],
        "options": column.options and list(map(format_cell, column.options)),
        "isLog": column.is_log,
        "direction": column.direction,
    }


def _format_csv_lines(table: "pd.DataFrame") -> list[str]:
    """Return the header and a line for each row, so that the page only has to pick lines."""

    def escape(cell: object) -> object:
        is_number = cell is None or isinstance(cell, int | float | np.number | np.bool_)
        return cell if is_number else escape_formula(format_cell(cell))

    safe = table.copy()
    safe.attrs = {}
    for position in np.flatnonzero([dtype.kind not in "biuf" for dtype in table.dtypes]):
        safe.isetitem(position, np.fromiter(map(escape, table.iloc[:, position]), object))
    return safe.to_csv(index=False, header=list(map(escape, table.columns)), lineterminator="\n").split("\n")[
        :-1
    ]
