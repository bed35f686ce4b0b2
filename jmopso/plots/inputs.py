"""Reading the first argument of a chart: a result, arrays or tables, or several of these by label."""

import functools
import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from jmopso.core import checks
from jmopso.core.directions import Objectives, objectives_of, to_float_table
from jmopso.core.result import Result
from jmopso.core.stacked_result import split_by_algorithm
from jmopso.fronts.scores import FrontScorer, extract_fronts
from jmopso.indicators.scaled import HIGHER_IS_BETTER
from jmopso.plots.figures import (
    clear_legend,
)

Fronts = Result | ArrayLike | Sequence[ArrayLike]

_MAX_LEGEND_ENTRIES = 12  # a longer legend of a sweep's algorithms would hide the plot


class _DefaultFalse(int):
    """A default that acts and prints as False. Unlike an explicit False, it does not override a table."""

    def __repr__(self) -> str:
        return "False"


NOT_GIVEN = _DefaultFalse()


def accept_labelled_dict(
    chart: Callable[..., Axes], draw_sweep: Callable[..., Axes | None] | None = None
) -> Callable[..., Axes]:
    """Let a chart's first argument be a dict or a sweep of several algorithms, and label each series.

    `draw_sweep` may draw such a sweep in another way, given its results by label and the chart's arguments.
    """

    @functools.wraps(chart)
    def wrapper(*args: Any, **options: Any) -> Axes:
        arguments = inspect.signature(chart).bind(*args, **options).arguments
        name, given = next(iter(arguments.items()))
        if not isinstance(data := split_by_algorithm(given), Mapping):
            return chart(**arguments)
        if not data:
            raise ValueError(f"{name} is an empty dict: give at least one")
        is_sweep = data is not given
        if is_sweep and draw_sweep and (ax := draw_sweep(data, arguments)):
            return ax
        for label, series in data.items():
            arguments["ax"] = chart(**arguments | {name: series, "label": str(label)})
            if is_sweep and len(data) > _MAX_LEGEND_ENTRIES:
                clear_legend(arguments["ax"])
        return arguments["ax"]

    return wrapper


def score_algorithms(result: Result, indicator: str) -> dict[str, list[float]]:
    """Return the indicator of each algorithm's runs, against the best front of all the runs."""
    names = [checks.one_of("indicator", indicator, HIGHER_IS_BETTER)]
    scorer = FrontScorer.of_runs(np.where(result.maximize, -1.0, 1.0), extract_fronts(result))
    sweeps = split_by_algorithm(result)
    return {
        label: [scorer.score(f, names)[indicator] for f in extract_fronts(sweep)]
        for label, sweep in (sweeps if isinstance(sweeps, dict) else {"runs": result}).items()
    }


def read_runs(
    fronts: Fronts, maximize: ArrayLike = NOT_GIVEN
) -> tuple[list[np.ndarray], tuple[bool, ...], Result | Objectives | None]:
    """Read a chart's `fronts` argument.

    Returns:
        Each run's finite points; whether each objective is maximised; and an object with the objectives'
        `names`, which is None for bare arrays.
    """
    if isinstance(fronts, Result):
        return extract_fronts(fronts), fronts.maximize, fronts
    if isinstance(fronts, list | tuple) and len(fronts) and np.ndim(fronts[0]) == 2:
        tables = list(fronts)
    else:
        tables = [fronts]
    objectives = objectives_of(tables[0])
    runs = [checks.point_set("fronts", to_float_table(table)).astype(float) for table in tables]
    maximize = objectives.maximize if objectives and maximize is NOT_GIVEN else maximize
    flags = checks.flags("maximize", maximize, runs[0].shape[1], "objective")
    return [run[np.isfinite(run).all(axis=1)] for run in runs], flags, objectives
