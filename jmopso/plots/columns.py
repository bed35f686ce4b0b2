"""The columns of a result's table as a plot needs them: as numbers, each with its role and its scale."""

import dataclasses
from typing import TYPE_CHECKING

import numpy as np

from jmopso.core.kinds import Kind
from jmopso.core.result import Result

if TYPE_CHECKING:
    import pandas as pd


@dataclasses.dataclass(frozen=True, eq=False)
class Column:
    """One column of the table.

    Attributes:
        name: Its heading.
        role: "run", "variable", "objective" or "extra".
        values: Its numbers, which for a categorical column are indices of `options`.
        options: The texts of a categorical column, or None.
        is_log: Whether it is a variable on a log scale.
        direction: "min" or "max" for an objective, and otherwise "".
    """

    name: str
    role: str
    values: np.ndarray
    options: list[str] | None = None
    is_log: bool = False
    direction: str = ""

    @property
    def varies(self) -> bool:
        finite = self.values[np.isfinite(self.values)]
        return bool(len(finite) and np.ptp(finite) > 0)


def read_columns(function: str, result: Result) -> tuple["pd.DataFrame", list[Column]]:
    """Return the result's table, and a description of each of its columns. `function` names the caller."""
    if not isinstance(result, Result):
        raise TypeError(
            f"{function} draws a Result, not {type(result).__name__}: narrow one with result.where(...)"
        )
    state = result._first_state
    if not np.any(result.mask):
        reason = result.why_empty() if result.mask.ndim == 1 else "no run has a point on it"
        raise ValueError(f"the front is empty, so there is nothing to draw: {reason}")
    table = result.table(constraints=state.constraint_log is not None)
    roles: list[tuple[str, Kind | None, str]] = [("run", None, "")] * len(result._label_runs())
    roles += [("variable", kind, "") for kind in state.space.layout.entry_kinds()]
    roles += [("objective", None, "max" if flag else "min") for flag in result.maximize]
    roles += [("extra", None, "")] * (table.shape[1] - len(roles))
    return table, [
        _describe(name, series, *role) for (name, series), role in zip(table.items(), roles, strict=True)
    ]


def _describe(name: object, series: "pd.Series", role: str, kind: Kind | None, direction: str) -> Column:
    if kind and kind.options:
        indices = np.array(list(map(kind.index, series.tolist())), float)
        return Column(str(name), role, indices, kind.texts)
    series = series.infer_objects()
    if series.dtype.kind in "iuf":
        return Column(str(name), role, series.to_numpy(float), None, bool(kind and kind.log), direction)
    options, indices = np.unique(["" if cell is None else str(cell) for cell in series], return_inverse=True)
    return Column(str(name), role, indices.astype(float), options.tolist())
