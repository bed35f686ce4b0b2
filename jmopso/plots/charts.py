"""Scatter plots, parallel coordinates, convergence curves, attainment surfaces and box plots."""

import functools
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.lines import Line2D
from mpl_toolkits.mplot3d import Axes3D
from numpy.typing import ArrayLike

from jmopso.core import checks
from jmopso.core.directions import Objectives
from jmopso.core.problem import Problem
from jmopso.core.result import Result
from jmopso.core.table import objective_names
from jmopso.plots.figures import (
    GREY,
    add_fallback_fonts,
    clear_legend,
    escape_label,
    metadata,
    next_style,
    objective_labels,
    prepare_axes,
    series_style,
    update_legend,
)
from jmopso.plots.inputs import NOT_GIVEN, Fronts, accept_labelled_dict, read_runs, score_algorithms

if TYPE_CHECKING:
    import pandas as pd


_PERCENTILE_NAMES: dict[float, str] = {0: "best", 50: "median", 100: "worst"}
_UNNAMED = "recorded value"
_MAX_PANELS = 12  # with more algorithms than this, fronts in 3 objectives share one panel


def _draw_sweep_in_panels(fronts: Mapping[str, Result], arguments: dict[str, Any]) -> Axes | None:
    """Give each algorithm a panel of a new figure, if there are 3 objectives and no axes were given."""
    if arguments.get("ax") or len(fronts) > _MAX_PANELS or next(iter(fronts.values())).f.shape[-1] != 3:
        return None
    import matplotlib.pyplot as plt

    rows, columns = -(-len(fronts) // 3), min(len(fronts), 3)
    figure = plt.figure(figsize=(4.2 * columns, 3.8 * rows), layout="constrained")
    panels = [figure.add_subplot(rows, columns, n + 1, projection="3d") for n in range(len(fronts))]
    return draw_front_panels(fronts, arguments.get("problem"), panels)[0]


@functools.partial(accept_labelled_dict, draw_sweep=_draw_sweep_in_panels)
def front(
    fronts: Fronts, problem: Problem | None = None, *, label: str | None = None, ax: Axes | None = None
) -> Axes:
    """Draw a scatter plot of the points of all runs, in 2 or 3 objectives.

    Args:
        fronts: A `Result`, objective values of shape `(n, n_obj)`, or a list of those values with one entry
            for each run. A dict of these draws each under its key.
        problem: The problem that was solved. Its true front is drawn if known, and its name is the title.
        label: The entry in the legend. By default it is "found", or the number of runs.
        ax: The axes to draw on, which need `projection="3d"` for 3 objectives. By default a new figure is
            made. For a sweep of several algorithms in 3 objectives, it has a panel for each.

    Returns:
        The matplotlib axes, or the first panel.

    Raises:
        ValueError: If there are not 2 or 3 objectives, or if `ax` has the wrong projection.

    Examples:
        >>> import jmopso
        >>> import matplotlib.pyplot as plt
        >>> ax = jmopso.plots.front([[0.1, 0.9], [0.5, 0.4]], jmopso.problems.get("zdt1"))
        >>> ax.get_title(), [line.get_label() for line in ax.lines]
        ('zdt1', ['true front', 'found'])
        >>> plt.close(ax.figure)
    """
    runs, maximize, objectives = read_runs(fronts)
    f = np.concatenate(runs)
    n_obj = f.shape[1]
    if problem is not None and objectives is None:
        maximize = checks.flags("maximize", problem.maximize, n_obj, "objective")
    if n_obj not in (2, 3):
        raise ValueError(f"front draws 2 or 3 objectives, not {n_obj}: use parallel_coordinates")
    ax = prepare_axes(ax, "3d" if n_obj == 3 else None)
    if (ax.name == "3d") != (n_obj == 3):
        raise ValueError(f"these axes do not fit {n_obj} objectives: 3 need projection='3d', and 2 do not")
    if (
        problem is not None
        and problem.true_front is not None
        and "true front" not in ax.get_legend_handles_labels()[1]
    ):
        _draw_true_front(ax, problem, objectives, "black" if n_obj == 2 else GREY)
    colour, marker, _ = next_style(ax)
    label = label or ("found" if len(runs) == 1 else f"{len(runs)} runs")
    label = escape_label(ax, _append_empty_count(label, runs))
    alpha, size = (0.9, 5) if len(runs) == 1 else (0.4, 4)
    lines = ax.plot(
        *f.T, marker, color=colour, markerfacecolor="none", markersize=size, alpha=alpha, label=label
    )
    _label_axes(ax, maximize, objectives, problem)
    if isinstance(ax, Axes3D):
        ax.view_init(elev=25, azim=40)
        ax.set_box_aspect(None, zoom=0.88)
    if problem is not None and problem.name:
        ax.set_title(escape_label(ax, problem.name))
    update_legend(ax, lines, markerscale=1.3)
    return add_fallback_fonts(ax)


def draw_front_panels(
    fronts: Mapping[str, Fronts], problem: Problem | None, panels: list[Axes], title: str = ""
) -> list[Axes]:
    """Draw fronts in 3 objectives, one in each panel, on a common scale. `title` precedes each label."""
    for index, ((label, each), ax) in enumerate(zip(fronts.items(), panels, strict=True)):
        metadata(ax)["series"] = index - 1  # so that an algorithm has its colour of the other figures
        front(each, problem, ax=ax)
        clear_legend(ax)
        ax.locator_params(nbins=4)
        ax.set_title(escape_label(ax, _append_empty_count(f"{title}{label}", read_runs(each)[0])))
    for axis in "xyz":
        limits = np.array([getattr(ax, f"get_{axis}lim")() for ax in panels])
        for ax in panels:
            ax.set(**{f"{axis}lim": (limits.min(), limits.max())})
    return list(map(add_fallback_fonts, panels))


def _draw_true_front(ax: Axes, problem: Problem, objectives: Result | Objectives | None, colour: str) -> None:
    """Draw the true front in the order of the plotted objectives, since a table may have reordered them."""
    columns = dict(zip(objective_names(problem.names, problem.n_obj), problem.pareto_front().T, strict=True))
    names = objectives.names if objectives and set(objectives.names) <= set(columns) else columns
    ax.plot(*(columns[name] for name in names), ".", color=colour, markersize=1, label="true front", zorder=3)


@accept_labelled_dict
def parallel_coordinates(
    fronts: Fronts, *, highlight: int | None = None, label: str | None = None, ax: Axes | None = None
) -> Axes:
    """Draw a parallel coordinates plot, which suits any number of objectives.

    Each objective is a vertical axis, and each point is a line across them. An objective's range covers every
    front that has been drawn on these axes, and its least and greatest values are written at the ends.

    Args:
        fronts: A `Result`, objective values of shape `(n, n_obj)`, or a list of those values with one entry
            for each run. A dict of these draws each under its key.
        highlight: The index of a point to draw in black, such as one from `jmopso.choose`. It counts through
            the finite points of all runs.
        label: The entry in the legend. By default there is none.
        ax: The axes to draw on. By default a new figure is made.

    Returns:
        The matplotlib axes.

    Raises:
        ValueError: If `ax` already shows another number of objectives.

    Examples:
        >>> import jmopso
        >>> import matplotlib.pyplot as plt
        >>> ax = jmopso.plots.parallel_coordinates([[0, 5, 1, 9], [2, 7, 0, 3]], highlight=0)
        >>> [tick.get_text() for tick in ax.get_xticklabels()]
        ['f1', 'f2', 'f3', 'f4']
        >>> plt.close(ax.figure)
    """
    runs, maximize, objectives = read_runs(fronts)
    f, ax = np.concatenate(runs), prepare_axes(ax)
    positions = np.arange(f.shape[1])
    # Each artist keeps its unscaled values, so that a later call can put all lines on a wider scale.
    artists = [artist for artist in ax.get_children() if "values" in metadata(artist)]
    if artists and (n_obj := metadata(artists[0])["values"].shape[-1]) != len(positions):
        raise ValueError(f"these axes show {n_obj} objectives, not {len(positions)}: use other axes")
    if objectives or not artists:  # A bare array does not overwrite earlier names.
        ax.set_xticks(positions, objective_labels(ax, maximize, objectives))
    colour, _, dash = next_style(ax)
    if len(f):
        alpha = min(0.8, 4 / len(f) ** 0.5)
        lines = LineCollection([], colors=colour, linestyles=dash, linewidths=0.8, alpha=alpha)
        artists.append(ax.add_collection(lines))
        metadata(lines)["values"] = f
        if highlight is not None:
            point = f[highlight]
            artists += ax.plot([], [], "o-", color="black", linewidth=2)
            metadata(artists[-1])["values"] = point
        _rescale_lines(ax, artists)
    if label:
        handles = ax.plot(
            [], [], dash, color=colour, label=escape_label(ax, _append_empty_count(label, runs))
        )
        update_legend(ax, handles, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3)
    ax.vlines(positions, 0, 1, color="black", linewidth=0.8)
    ax.set(xlim=(-0.3, len(positions) - 0.7), ylim=(-0.1, 1.1), yticks=[])
    ax.spines[["left", "bottom"]].set_visible(False)
    return add_fallback_fonts(ax)


def _rescale_lines(ax: Axes, artists: list[Artist]) -> None:
    """Put all lines of a parallel coordinates plot on one scale, and label the ends of each objective."""
    f = np.vstack([metadata(artist)["values"] for artist in artists])
    positions, lowest, span = np.arange(f.shape[1]), f.min(axis=0), np.ptp(f, axis=0)
    for artist in artists:
        scaled = np.where(span > 0, (metadata(artist)["values"] - lowest) / np.where(span > 0, span, 1), 0.5)
        if isinstance(artist, LineCollection):
            artist.set_segments([np.column_stack([positions, point]) for point in scaled])
        elif isinstance(artist, Line2D):
            artist.set_data(positions, scaled)
    for text in [text for text in ax.texts if "is_end_label" in metadata(text)]:
        text.remove()
    for position, low, high in zip(positions, lowest, f.max(axis=0), strict=True):
        # The labels get as many digits as it takes to tell the two ends apart.
        digits = next((n for n in range(3, 17) if f"{low:.{n}g}" != f"{high:.{n}g}"), 3)
        for height, value, alignment in ((-0.03, low, "top"), (1.03, high, "bottom")):
            text = ax.text(position, height, f"{value:.{digits}g}", ha="center", va=alignment)
            metadata(text)["is_end_label"] = True


@accept_labelled_dict
def convergence(
    result: Result, *, label: str | None = None, ylabel: str = _UNNAMED, ax: Axes | None = None
) -> Axes:
    """Draw convergence curves: a recorded number against the evaluations spent.

    For a sweep, the curve is the median over the seeds, in a band between the quartiles. If several numbers
    were recorded, each gets a curve.

    Args:
        result: The result of `minimize` or `sweep` with `record=`. A dict of results draws each under its
            key.
        label: The entry in the legend. By default there is none, unless several numbers were recorded.
        ylabel: The label of the vertical axis. By default it is the name of the recorded number, if it has
            one.
        ax: The axes to draw on. By default a new figure is made.

    Returns:
        The matplotlib axes.

    Raises:
        ValueError: If the result's history holds no number or vector.

    Examples:
        >>> import jmopso
        >>> import matplotlib.pyplot as plt
        >>> problem, record = jmopso.problems.get("zdt1"), jmopso.Hypervolume([11, 11])
        >>> result = jmopso.minimize(problem, jmopso.NSGA2(size=20), steps=5, record=record)
        >>> ax = jmopso.plots.convergence(result, ylabel="hypervolume")
        >>> ax.lines[0].get_xdata().tolist()
        [20.0, 40.0, 60.0, 80.0, 100.0]
        >>> plt.close(ax.figure)
    """
    if not (histories := split_history(result)[0]):
        raise ValueError(
            "convergence needs a history of one number a step, or several: "
            "run with record=Hypervolume(reference)"
        )
    for name, history in histories.items():
        curve_label = f"{label or ''} {name if len(histories) > 1 else ''}".strip()
        axis_label = name if ylabel == _UNNAMED and len(histories) == 1 else ylabel
        ax = draw_median_curve(history, result.recorded_at, curve_label, axis_label, ax)
    assert ax is not None
    return ax


def split_history(result: Result) -> tuple[dict[str, np.ndarray], list[str]]:
    """Split a result's history into series that can be drawn as curves.

    Returns:
        The history of each recorded number and of each entry of a recorded vector, by name; and the names of
        the records with more axes, which cannot be drawn.
    """
    histories, skipped = {}, []
    for path, leaf in jax.tree.leaves_with_path(result.history):
        name = jax.tree_util.keystr(path, simple=True, separator=".")
        name = name if path and not name[:1].isdigit() else f"{_UNNAMED} {name}".strip()
        values, n_axes = np.asarray(leaf), np.ndim(leaf) - result.recorded_at.ndim
        if n_axes == 0:
            histories[name] = values
        elif n_axes == 1:
            histories |= {f"{name}[{index}]": values[..., index] for index in range(values.shape[-1])}
        else:
            skipped.append(name)
    return histories, skipped


def draw_median_curve(
    history: ArrayLike, evaluations: ArrayLike, label: str, ylabel: str, ax: Axes | None
) -> Axes:
    """Draw the median of one history against the evaluations, in a band between the quartiles.

    `history` and `evaluations` have the shape `(records,)` or `(seeds, records)`.
    """
    values, counts = (np.atleast_2d(np.asarray(array, float)) for array in (history, evaluations))
    grid = np.unique([*np.median(counts, axis=0), counts.max()])
    # Seeds may spend at different rates, so each is read at its last record up to that many evaluations.
    curves = [
        seed_values[(np.searchsorted(seed_counts, grid, "right") - 1).clip(min=0)]
        for seed_values, seed_counts in zip(values, counts, strict=True)
    ]
    with np.errstate(invalid="ignore"):  # a distance is infinite until a run has a feasible point
        lower_quartile, median, upper_quartile = np.quantile(curves, [0.25, 0.5, 0.75], axis=0)
    ax = prepare_axes(ax)
    colour, _, dash = next_style(ax)
    ax.fill_between(grid, lower_quartile, upper_quartile, color=colour, alpha=0.25, linewidth=0)
    lines = ax.plot(grid, median, dash, color=colour, label=escape_label(ax, label) or None)
    ax.set(xlabel="evaluations", ylabel=escape_label(ax, ylabel))
    if (
        ylabel in ("igd_plus", "igd_mean", "gd_mean") and (median > 0).any()
    ):  # these fall by orders of magnitude
        ax.set_yscale("log")
    if label:
        update_legend(ax, lines)
    return add_fallback_fonts(ax)


@accept_labelled_dict
def attainment(
    fronts: Fronts,
    *,
    percentiles: Sequence[float] = (0, 50, 100),
    maximize: ArrayLike = NOT_GIVEN,
    label: str = "",
    ax: Axes | None = None,
) -> Axes:
    """Draw the empirical attainment surfaces of several runs, in 2 objectives.

    A run attains a point if its front weakly dominates that point. The surface for a percentile p is the
    boundary of the region that at least p% of the runs attain.

    Args:
        fronts: A `Result` of a sweep, or a list with objective values of shape `(n, 2)` for each run. A dict
            of these draws each under its key.
        percentiles: The surfaces to draw, from 0 to 100. 0 is the best surface, which at least one run
            attains, and 100 is the worst, which all runs attain.
        maximize: Whether the objectives are maximised: one flag, or one for each objective. A `Result` uses
            its own flags, and so does a result's table unless this is given.
        label: A prefix for the entries in the legend.
        ax: The axes to draw on. By default a new figure is made.

    Returns:
        The matplotlib axes.

    Raises:
        ValueError: If there are not 2 objectives.

    Examples:
        >>> import jmopso
        >>> import matplotlib.pyplot as plt
        >>> ax = jmopso.plots.attainment([[[1, 3], [3, 1]], [[2, 2]], [[2, 4]]])
        >>> [line.get_label() for line in ax.lines]
        ['best', 'median', 'worst']
        >>> ax.lines[0].get_xydata().tolist()
        [[1.0, 3.0], [2.0, 2.0], [3.0, 1.0]]
        >>> plt.close(ax.figure)

    References:
        Grunert da Fonseca, Fonseca and Hall, "Inferential performance assessment of stochastic optimisers and
        the attainment function", Evolutionary Multi-Criterion Optimization (EMO), 2001.
    """
    runs, maximize, objectives = read_runs(fronts, maximize)
    if len(maximize) != 2:
        raise ValueError(f"attainment draws 2 objectives, not {len(maximize)}")
    signs, ax = np.where(maximize, -1, 1), prepare_axes(ax)
    runs = [(run * signs)[np.argsort(run[:, 0] * signs[0])] for run in runs]
    f1 = np.unique(np.concatenate(runs)[:, 0])
    # At each f1, a run attains the least f2 among its points up to there. After sorting over the runs, row k
    # is the surface that k + 1 runs attain.
    attained_f2 = [
        np.minimum.accumulate(np.r_[np.inf, run[:, 1]])[np.searchsorted(run[:, 0], f1, "right")]
        for run in runs
    ]
    surfaces = np.sort(attained_f2, axis=0)
    colour, lines = next_style(ax)[0], []
    for index, percentile in enumerate(percentiles):
        fraction = checks.real_number("percentiles", percentile, 0, 100) / 100
        n_runs = max(int(np.ceil(fraction * len(runs))), 1)
        name = _PERCENTILE_NAMES.get(percentile, f"{percentile:g}%")
        dash = "-" if percentile == 50 else ("--", "-.", ":")[index % 3]
        lines += ax.step(
            f1 * signs[0],
            surfaces[n_runs - 1] * signs[1],
            linestyle=dash,
            where="post",
            color=colour,
            label=escape_label(ax, f"{label} {name}".strip()),
        )
    _label_axes(ax, maximize, objectives)
    update_legend(ax, lines)
    return add_fallback_fonts(ax)


def boxes(
    samples: "Mapping[str, ArrayLike] | pd.DataFrame | Result",
    indicator: str = "hypervolume",
    *,
    ax: Axes | None = None,
) -> Axes:
    """Draw a box plot of an indicator over the runs of each algorithm.

    Values that are not finite are left out, and the algorithm's label counts them.

    Args:
        samples: A dict with each algorithm's values under its label, or the rows of a study's `report.table`
            for one problem. A sweep of several algorithms is scored as a study scores a problem whose true
            front is unknown.
        indicator: The label of the horizontal axis. For a table, it is also the column to draw.
        ax: The axes to draw on. By default a new figure is made.

    Returns:
        The matplotlib axes.

    Raises:
        ValueError: If the table does not hold exactly one problem, or has no column `indicator`.

    Examples:
        >>> import jmopso
        >>> import matplotlib.pyplot as plt
        >>> ax = jmopso.plots.boxes({"NSGA2": [0.70, 0.71, 0.69], "SMPSO": [0.72, 0.68, 0.73]})
        >>> ax.get_xlabel(), [tick.get_text() for tick in ax.get_yticklabels()]
        ('hypervolume', ['NSGA2', 'SMPSO'])
        >>> plt.close(ax.figure)
    """
    if isinstance(samples, Result):
        samples = score_algorithms(samples, indicator)
    ax = prepare_axes(ax)
    if not isinstance(samples, Mapping):
        if samples["problem"].nunique() != 1:
            raise ValueError("boxes draws one problem: pass table[table.problem == name]")
        ax.set_title(escape_label(ax, samples["problem"].iloc[0]))
        checks.one_of("indicator", indicator, samples.columns)
        samples = {name: runs[indicator] for name, runs in samples.groupby("algorithm", sort=False)}
    values = [np.asarray(sample, float) for sample in samples.values()]
    artists = ax.boxplot(
        [v[np.isfinite(v)] for v in values],
        orientation="horizontal",
        patch_artist=True,
        widths=0.6,
        medianprops={"color": "black"},
    )
    for index, box in enumerate(artists["boxes"]):
        box.set_facecolor((series_style(index)[0], 0.5))
    notes = [f"\n({n} of {len(v)} not finite)" if (n := (~np.isfinite(v)).sum()) else "" for v in values]
    labels = [escape_label(ax, name) + note for name, note in zip(samples, notes, strict=True)]
    ax.set_yticks(range(1, len(values) + 1), labels)
    ax.set(xlabel=escape_label(ax, indicator), ylim=(len(values) + 0.5, 0.5))
    ax.ticklabel_format(axis="x", useOffset=False)
    ax.locator_params(axis="x", nbins=4)
    return add_fallback_fonts(ax)


def _append_empty_count(label: str, runs: list[np.ndarray]) -> str:
    """Say in the label how many runs have an empty front, because the plot cannot show them."""
    n_empty = sum(not len(run) for run in runs)
    if not n_empty:
        return label
    return f"{label} ({n_empty} empty)" if len(runs) > 1 else f"{label} (empty)"


def _label_axes(ax: Axes, maximize: Sequence[bool], *sources: Result | Objectives | Problem | None) -> None:
    """Label the axes with the objectives' names, from the first source that has them."""
    if ax.get_xlabel() and not any(maximize) and not any(hasattr(source, "maximize") for source in sources):
        return  # A bare array does not overwrite earlier names.
    labels = objective_labels(ax, maximize, *sources)
    ax.set(**dict(zip(("xlabel", "ylabel", "zlabel"), labels, strict=False)))
