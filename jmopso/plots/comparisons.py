"""Figures that compare algorithms or settings: the critical-difference diagram, and a map of settings."""

import numbers
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes

from jmopso.core import checks
from jmopso.indicators.scaled import HIGHER_IS_BETTER
from jmopso.plots.figures import GREY, add_fallback_fonts, escape_label, prepare_axes, series_style

if TYPE_CHECKING:
    import pandas as pd

_ALPHA = 0.05
_INCHES_PER_ROW = 0.24  # of a critical-difference diagram
_BAR_SPACING = 0.45  # between the bars that join algorithms, in rows
_LOG_RATIO = 30  # a grid's setting whose values span this factor is drawn on a log scale
_MAX_GRID_VALUES = 40  # along one axis of a heat map
_MAX_TICK_CHARACTERS = 50  # longer labels of the horizontal axis are turned upright
_JITTER = 0.25  # the points of one option are spread this far to each side, so that all can be seen


def critical_difference(n_algorithms: int, n_problems: int) -> float:
    """Return the least difference of mean ranks that the Nemenyi test finds significant."""
    from scipy import stats  # slow to import

    quantile = stats.studentized_range.isf(_ALPHA, n_algorithms, np.inf) / np.sqrt(2)
    return float(quantile * np.sqrt(n_algorithms * (n_algorithms + 1) / (6 * n_problems)))


def ranks(report: Any, indicator: str | None = None, *, ax: Axes | None = None) -> Axes:
    """Draw a critical-difference diagram of a study's algorithms.

    Each algorithm is marked at its mean rank over the problems, where 1 is best. A thick bar joins algorithms
    that the Nemenyi test cannot tell apart at the 5% level: their ranks differ by less than the critical
    difference, CD. If the Friedman test finds no difference at all, one bar joins them all.

    ```text
    CD = q / sqrt(2) * sqrt(k (k + 1) / (6 N))
    ```

    Here k is the number of algorithms, N is the number of problems on which all of them finished, and q is
    the 95% quantile of the studentised range of k means.

    Args:
        report: What `Study.run` returned.
        indicator: The indicator to rank by. The default is the study's.
        ax: The axes to draw on. By default a new figure is made.

    Returns:
        The matplotlib axes.

    Raises:
        ValueError: If there are not two algorithms that finished on the same problem.

    Examples:
        >>> import jmopso
        >>> import matplotlib.pyplot as plt
        >>> import tempfile
        >>> tools = {"near": {"zdt1": [[0.25, 0.5]]}, "far": {"zdt1": [[0.5, 0.9]]}}
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     ax = jmopso.plots.ranks(jmopso.Study(["zdt1"], tools).run(folder))
        >>> [text.get_text() for text in ax.texts]
        ['near (1.00)', 'far (2.00)', 'CD = 1.96']
        >>> plt.close(ax.figure)

    References:
        Demšar, "Statistical comparisons of classifiers over multiple data sets", Journal of Machine Learning
        Research 7, 2006.
    """
    if not hasattr(report, "friedman"):
        raise TypeError(f"ranks draws the report that Study.run returns, not {type(report).__name__}")
    mean_ranks, p_value = report.friedman(indicator)
    if len(mean_ranks) < 2 or mean_ranks.isna().any():
        raise ValueError("ranks needs at least two algorithms, and a problem on which all of them finished")
    mean_ranks, count = mean_ranks.sort_values(kind="stable"), len(mean_ranks)
    n_problems = int((report.table.groupby("problem")["algorithm"].nunique() == count).sum())
    difference, values = critical_difference(count, n_problems), mean_ranks.to_numpy()
    groups = [(0, count - 1)] if p_value >= _ALPHA else _find_similar_groups(values, difference)

    first_row, n_left = 1 + _BAR_SPACING * len(groups), (count + 1) // 2
    if ax is None:
        ax = prepare_axes(None, size=(7, 1.3 + _INCHES_PER_ROW * (first_row + n_left)))
    end = max(count, 1 + difference)
    margin = 0.04 * (end - 1)
    for place, (name, rank) in enumerate(mean_ranks.items()):
        is_left = place < n_left
        row, x = (first_row + place, 1 - margin) if is_left else (first_row + count - 1 - place, end + margin)
        ax.plot([rank, rank, x], [0, row, row], color="black", linewidth=0.8)
        ax.annotate(
            f"{escape_label(ax, name)} ({rank:.2f})",
            (x, row),
            (-3 if is_left else 3, 0),
            textcoords="offset points",
            ha="right" if is_left else "left",
            va="center",
            annotation_clip=False,
        )
    for index, (first, last) in enumerate(groups):
        height = 0.6 + _BAR_SPACING * index
        ax.plot(values[[first, last]], [height] * 2, color=series_style(0)[0], linewidth=4, label="_similar")
    top = -2
    ax.plot([1, 1 + difference], [top, top], "|-", color="black", linewidth=1.2)
    ax.text(1 + difference / 2, top - 0.25, f"CD = {difference:.2f}", ha="center", va="bottom")

    ax.set(xlim=(1 - margin, end + margin), ylim=(first_row + n_left - 0.4, top - 1.2), yticks=[])
    ax.xaxis.tick_top()
    ax.set_xticks(range(1, count + 1, -(-count // 15)))
    ax.spines[["left", "right", "bottom"]].set_visible(False)
    ax.spines["top"].set(visible=True, position=("data", 0), bounds=(1, count))
    problems = f"{n_problems} problem" + "s" * (n_problems > 1)
    test = "" if np.isnan(p_value) else f"; Friedman test: p = {p_value:.2g}"
    ax.set_xlabel(f"mean rank by {indicator or report.indicator} over {problems}{test}")
    return add_fallback_fonts(ax)


def _find_similar_groups(ordered: np.ndarray, difference: float) -> list[tuple[int, int]]:
    """Return the first and last place of each longest stretch of ranks that spans less than `difference`."""
    lasts = np.searchsorted(ordered, ordered + difference) - 1
    is_longest = np.diff(lasts, prepend=-1) > 0
    return [(first, last) for first, last in enumerate(lasts.tolist()) if is_longest[first] and last > first]


def settings(
    source: Any,
    names: str | Sequence[str] | None = None,
    *,
    indicator: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw how well the algorithm did, over one or two of its settings.

    One setting is drawn against the score. Two are drawn against each other, and the score is the colour. A
    star marks the best. For `tune`, a point is a setting that was tried, and its score says how many times
    further from the front it ended than the best run. For a study, the score is the median indicator on its
    one problem, or the mean rank over several. Where a study's grid has further settings, the best of them is
    shown.

    Args:
        source: What `tune` returned, or the report of a study of several settings.
        names: The one or two settings to draw. By default they are the first two that vary.
        indicator: For a study, the indicator to show. The default is the study's.
        ax: The axes to draw on. By default a new figure is made.

    Returns:
        The matplotlib axes.

    Raises:
        ValueError: If no setting varies, a name is unknown, or there are more than two names.

    Examples:
        >>> import jmopso
        >>> import matplotlib.pyplot as plt
        >>> import tempfile
        >>> grid = jmopso.Study.grid(jmopso.SMPSO(size=20), inertia=[0.1, 0.4])
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     ax = jmopso.plots.settings(jmopso.Study(["zdt1"], grid, seeds=2, steps=5).run(folder))
        >>> ax.get_xlabel(), ax.get_ylabel()
        ('inertia', 'median hypervolume')
        >>> plt.close(ax.figure)
    """
    if is_study := hasattr(source, "friedman"):
        table, scores, label, higher_is_better = _score_study(source, indicator)
    elif hasattr(source, "validation"):
        table, scores = source.table[source.table.attrs["settings"]], source.table["score"]
        label, higher_is_better = "score (lower is better)", False
    else:
        raise TypeError(f"settings draws what tune or Study.run returns, not {type(source).__name__}")
    names = _choose_names(table, names)
    is_shown = table[names].notna().all(axis=1) | (not is_study)  # other classes lack these settings
    if not is_shown.any():
        raise ValueError(f"no algorithm has both {' and '.join(names)}: name the settings to draw")
    table, values = table.loc[is_shown, names], scores[is_shown].to_numpy(float)
    order = np.argsort(-values if higher_is_better else values, kind="stable")
    if is_study:
        order = order[~table.iloc[order].map(str).duplicated().to_numpy()]
    best = order[0] if is_study else 0  # the first row of a tuner's table is its winner

    ax = prepare_axes(ax)
    columns = [table[name] for name in names]
    is_grid = is_study and len(names) == 2 and max(each.nunique() for each in columns) <= _MAX_GRID_VALUES
    log_names = source.table.attrs.get("log", ())
    positions = [
        _place(ax, axis, column, as_options=is_grid, is_log=column.name in log_names, is_study=is_study)
        for axis, column in zip("xy", columns, strict=False)
    ]
    if len(names) == 1:
        positions.append(values)
        shown = order[np.argsort(positions[0][order])]
        style = "o-" if is_study and _is_numeric(columns[0]) else "o"
        size, alpha = (5, 1) if is_study else (3, 0.5)
        ax.plot(
            positions[0][shown], values[shown], style, color=series_style(0)[0], markersize=size, alpha=alpha
        )
        ax.set(ylabel=label, yscale="linear" if is_study else "log")
    else:
        colours, (x, y) = "viridis" if higher_is_better else "viridis_r", positions
        if is_grid:
            cells = np.full((y.max() + 1, x.max() + 1), np.nan)
            cells[y[order], x[order]] = values[order]
            drawn: Any = ax.pcolormesh(range(x.max() + 1), range(y.max() + 1), cells, cmap=colours)
        else:
            shown = order[::-1]  # the best are drawn last, on top
            drawn = ax.scatter(
                x[shown],
                y[shown],
                14,
                values[shown],
                cmap=colours,
                norm="linear" if is_study else "log",
                edgecolors=GREY,
                linewidths=0.2,
            )
        ax.figure.colorbar(drawn, ax=ax, label=label)
    star = [position[best] for position in positions]
    ax.plot(*star, "*", color=series_style(1)[0], markeredgecolor="black", markersize=14, label="best")
    return add_fallback_fonts(ax)


def _score_study(report: Any, indicator: str | None) -> tuple["pd.DataFrame", "pd.Series", str, bool]:
    """Return each algorithm's settings and score, the score's name, and whether a higher one is better."""
    table = report.table.drop_duplicates("algorithm").set_index("algorithm")
    table, indicator = (
        table.iloc[:, list(table.columns).index("failures") + 1 :],
        indicator or report.indicator,
    )
    if (n_problems := report.table["problem"].nunique()) > 1:
        label = f"mean rank by {indicator} over {n_problems} problems"
        return table, report.friedman(indicator)[0][table.index], label, False
    medians = report.summary(indicator).set_index("algorithm")["median"]
    return table, medians[table.index], f"median {indicator}", HIGHER_IS_BETTER[indicator]


def _choose_names(table: "pd.DataFrame", names: str | Sequence[str] | None) -> list[str]:
    if not len(table.columns):
        raise ValueError("no setting varies, so there is nothing to draw: make a study of Study.grid(...)")
    if names is None:  # the second must belong to an algorithm that has the first
        first, *others = table.columns
        return [first, *(name for name in others if (table[name].notna() & table[first].notna()).any())][:2]
    names = [names] if isinstance(names, str) else list(dict.fromkeys(names))
    if not 1 <= len(names) <= 2:
        raise ValueError(f"settings draws one or two settings, not {len(names)}")
    return [checks.one_of("setting", name, table.columns) for name in names]


def _is_numeric(column: "pd.Series") -> bool:
    return all(isinstance(value, numbers.Real) and not isinstance(value, bool) for value in column)


def _place(
    ax: Axes, axis: str, column: "pd.Series", *, as_options: bool, is_log: bool, is_study: bool
) -> np.ndarray:
    """Label an axis with a setting, and return the position of each of its values."""
    ax.set(**{f"{axis}label": escape_label(ax, column.name)})
    if _is_numeric(column) and not as_options:
        values = column.to_numpy(float)
        if is_log or (is_study and 0 < _LOG_RATIO * values.min() <= values.max()):
            ax.set(**{f"{axis}scale": "log"})
        elif (values == values.round()).all():
            getattr(ax, f"{axis}axis").set_major_locator(ticker.MaxNLocator(integer=True))
        return values
    options, positions = np.unique(
        column.to_numpy(float) if _is_numeric(column) else list(map(str, column)), return_inverse=True
    )
    getattr(ax, f"set_{axis}ticks")(range(len(options)), [escape_label(ax, option) for option in options])
    if axis == "x" and sum(len(escape_label(ax, option)) + 2 for option in options) > _MAX_TICK_CHARACTERS:
        ax.tick_params("x", labelrotation=90)
    if is_study:
        return positions
    return positions + np.random.default_rng(ord(axis)).uniform(-_JITTER, _JITTER, len(column))
