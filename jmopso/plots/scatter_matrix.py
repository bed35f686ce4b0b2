"""A scatter matrix of a front's objectives, which is the static form of the explorer."""

import itertools
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from jmopso.core import checks
from jmopso.core.result import Result
from jmopso.plots.columns import Column, read_columns
from jmopso.plots.figures import (
    add_fallback_fonts,
    escape_label,
    objective_labels,
    prepare_axes,
    series_style,
)

_MAX_OBJECTIVES = 12
_MAX_OPTIONS = 8  # more would repeat the styles, so they get a colour bar of their indices
_PANEL_INCHES, _MIN_INCHES = 1.9, 4.2


def matrix(result: Result, color: str | None = None) -> Figure:
    """Draw a scatter matrix of a front, with a panel for each pair of objectives.

    Args:
        result: A `Result`, which `where` may have narrowed. The runs of a sweep are drawn together.
        color: The name of the column of `result.table()` to colour the points by, such as a variable. A
            categorical one gets a legend, and any other a colour bar. By default, a sweep of several
            algorithms is coloured by algorithm.

    Returns:
        The matplotlib figure.

    Raises:
        ValueError: If the front is empty, `color` names no column, or there are not 2 to 12 objectives.

    Examples:
        >>> import jmopso
        >>> import matplotlib.pyplot as plt
        >>> result = jmopso.minimize(jmopso.problems.get("zdt1"), jmopso.NSGA2(size=20), steps=5)
        >>> figure = jmopso.plots.matrix(result, color="x[1]")
        >>> figure.axes[0].get_xlabel(), figure.axes[1].get_ylabel()
        ('f1', 'x[1]')
        >>> plt.close(figure)
    """
    import matplotlib.pyplot as plt

    _, columns = read_columns("matrix", result)
    objectives, by_name = [each for each in columns if each.direction], {each.name: each for each in columns}
    if not 2 <= len(objectives) <= _MAX_OBJECTIVES:
        raise ValueError(
            f"matrix draws 2 to {_MAX_OBJECTIVES} objectives, not {len(objectives)}: use parallel_coordinates"
        )
    if color is None and columns[0].role == "run" and columns[0].options:
        color = columns[0].name
    shade = None if color is None else by_name[checks.one_of("column", color, by_name)]

    n = len(objectives) - 1
    inches = max(_PANEL_INCHES * n, _MIN_INCHES)
    figure = plt.figure(figsize=(inches + 1.2 * (shade is not None), inches), layout="constrained")
    axes = figure.subplots(n, n, sharex="col", sharey="row", squeeze=False)
    labels = objective_labels(axes[0, 0], result.maximize, result)
    for (row, column), ax in zip(itertools.product(range(n), repeat=2), axes.flat, strict=True):
        if column > row:
            ax.remove()
            continue
        points = _scatter(prepare_axes(ax), objectives[column].values, objectives[row + 1].values, shade)
        ax.set(xlabel=labels[column] if row == n - 1 else "", ylabel="" if column else labels[row + 1])
        ax.locator_params(nbins=4)
    if shade is not None and _has_legend(shade):
        used = np.unique(shade.values).astype(int).tolist()
        handles = [
            Line2D([], [], color=series_style(k)[0], marker=series_style(k)[1], linestyle="")
            for k in range(len(used))
        ]
        place: Any = "upper right" if n > 1 else "outside right upper"
        legend = figure.legend(
            handles, [" "] * len(used), title=escape_label(figure, shade.name), loc=place, frameon=False
        )
        for text, option in zip(legend.get_texts(), used, strict=True):
            text.set_text(escape_label(figure, (shade.options or [])[option]))
    elif shade is not None:
        label = escape_label(figure, shade.name) + (" (index of the option)" if shade.options else "")
        figure.colorbar(points, ax=figure.axes, label=label, shrink=0.6)
    return add_fallback_fonts(figure)


def _has_legend(shade: Column) -> bool:
    return shade.options is not None and len(np.unique(shade.values)) <= _MAX_OPTIONS


def _scatter(ax: Any, x: np.ndarray, y: np.ndarray, shade: Column | None) -> Any:
    style = {"s": 14 if len(x) <= 500 else 4, "alpha": 0.8, "linewidths": 0}
    if shade is None:
        return ax.scatter(x, y, color=series_style(0)[0], **style)
    if not _has_legend(shade):
        return ax.scatter(
            x, y, c=shade.values, norm="log" if shade.is_log else "linear", plotnonfinite=True, **style
        )
    for index, option in enumerate(np.unique(shade.values)):
        colour, marker, _ = series_style(index)
        ax.scatter(x[shade.values == option], y[shade.values == option], color=colour, marker=marker, **style)
    return None
