"""What a function returns in a dict besides its objectives and limits, kept by point."""

import dataclasses
from typing import Any

import numpy as np

from jmopso.core.problem import Problem
from jmopso.core.result import Result
from jmopso.core.table import extra_name

_ROUNDING = 1e-12  # of a position that was decoded and read again


class Extras:
    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._at: dict[bytes, dict[str, Any]] = {}

    def add(self, x: np.ndarray, extras: dict[str, Any]) -> None:
        if extras:
            self._at[x.astype(float).tobytes()] = extras

    def read(self, returned: dict[str, Any], x: np.ndarray) -> list[dict[str, Any]]:
        """Keep those of one call, at a point or a batch, and give each point's under their headings."""
        problem, each = self._problem, []
        named = {
            extra_name(name, problem.layout, problem.names, problem.n_obj): v for name, v in returned.items()
        }
        for row, point in enumerate(np.atleast_2d(x)):
            own = {
                name: value[row] if x.ndim > 1 and isinstance(value, list) and len(value) == len(x) else value
                for name, value in named.items()
            }
            each.append(
                {name: str(v) if isinstance(v, list) else v for name, v in own.items() if v is not None}
            )
            self.add(point, each[-1])
        return each

    def restore(self, result: Result) -> None:
        """Keep those of a stored result."""
        columns = {name: column.ravel().tolist() for name, column in (result.extras or {}).items()}
        for row, point in enumerate(self._points(result) if columns else ()):
            cells = ((name, column[row]) for name, column in columns.items())
            self.add(point, {name: cell for name, cell in cells if cell is not None and cell == cell})

    def attached(self, result: Result) -> Result:
        """A result, whose choices are given as options, with the extras of its points."""
        if not self._at:
            return result
        rows = self.at(self._points(result))
        names = dict.fromkeys(name for extras in self._at.values() for name in extras)
        columns = {name: _column([row.get(name) for row in rows]) for name in names}
        return dataclasses.replace(
            result, extras={name: column.reshape(result.mask.shape) for name, column in columns.items()}
        )

    def at(self, x: np.ndarray) -> list[dict[str, Any]]:
        """Those of each flat point."""
        if not self._at:
            return [{}] * len(x)
        from scipy.spatial import KDTree  # slow to import

        known, kept = np.array([np.frombuffer(point) for point in self._at]), list(self._at.values())
        nearest = KDTree(known).query(x)[1]
        is_same = np.isclose(known[nearest], x, rtol=_ROUNDING, atol=_ROUNDING).all(axis=1)
        return [kept[index] if same else {} for index, same in zip(nearest, is_same, strict=True)]

    def _points(self, result: Result) -> np.ndarray:
        return result.state.space.layout.flatten(result.x, xp=np).reshape(-1, self._problem.n_var)


def _column(cells: list[Any]) -> np.ndarray:
    """Floats, with NaN for a gap, if that loses nothing. Else Python's own values, with None."""
    if all(cell is None or isinstance(cell, float) for cell in cells):
        return np.array(cells, float)
    return np.array(cells, object)
