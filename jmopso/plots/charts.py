"""Charts of fronts, and of their spread over seeds."""

import functools
import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import numpy as np
from matplotlib.collections import LineCollection

from jmopso.core import checks
from jmopso.core.directions import objectives_of, plain
from jmopso.core.problem import Problem
from jmopso.core.result import Result
from jmopso.core.table import objective_names
from jmopso.fronts.scores import fronts_of
from jmopso.plots.figures import (
    GREY,
    axes_or_new,
    legend,
    next_style,
    notes,
    objective_labels,
    shown,
    style,
    with_fonts,
)


class _Unsaid(int):
    """False, unless a table says otherwise."""

    def __repr__(self) -> str:
        return "False"


_UNSAID = _Unsaid()


def _or_by_label(chart: Callable[..., Any]) -> Callable[..., Any]:
    """Let a chart take a dict of what it draws, whose keys are the labels."""

    @functools.wraps(chart)
    def each(*arguments: Any, **options: Any) -> Any:
        given = inspect.signature(chart).bind(*arguments, **options).arguments
        name, series = next(iter(given.items()))
        if not isinstance(series, Mapping):
            return chart(**given)
        if not series:
            raise ValueError(f"{name} is an empty dict: give at least one")
        for label, one in series.items():
            given["ax"] = chart(**given | {name: one, "label": str(label)})
        return given["ax"]

    return each


@_or_by_label
def front(fronts: Any, problem: Problem | None = None, *, label: str | None = None, ax: Any = None) -> Any:
    """The points of all runs in 2 or 3 objectives, against the problem's true front if that is known."""
    runs, maximize, named = _runs(fronts)
    f = np.concatenate(runs)
    if problem is not None and named is None:
        maximize = checks.flags("maximize", problem.maximize, f.shape[1], "objective")
    if f.shape[1] not in (2, 3):
        raise ValueError(f"front draws 2 or 3 objectives, not {f.shape[1]}: use parallel_coordinates")
    ax = axes_or_new(ax, "3d" if f.shape[1] == 3 else None)
    if (ax.name == "3d") != (f.shape[1] == 3):
        raise ValueError(
            f"these axes do not fit {f.shape[1]} objectives: 3 need projection='3d', and 2 do not"
        )
    if (
        problem is not None
        and problem.true_front is not None
        and "true front" not in ax.get_legend_handles_labels()[1]
    ):
        shade = "black" if f.shape[1] == 2 else GREY
        true = dict(zip(objective_names(problem.names, problem.n_obj), problem.pareto_front().T, strict=True))
        shows = named.names if named and set(named.names) <= set(true) else true  # a table has its own order
        ax.plot(*map(true.get, shows), ".", color=shade, markersize=1, label="true front", zorder=3)
    colour, marker, _ = next_style(ax)
    name = shown(ax, _noting_empty(label or ("found" if len(runs) == 1 else f"{len(runs)} runs"), runs))
    alpha, size = (0.9, 5) if len(runs) == 1 else (0.4, 4)
    lines = ax.plot(
        *f.T, marker, color=colour, markerfacecolor="none", markersize=size, alpha=alpha, label=name
    )
    _name_axes(ax, maximize, named, problem)
    if ax.name == "3d":
        ax.view_init(elev=25, azim=40)
        ax.set_box_aspect(None, zoom=0.88)
    if problem is not None and problem.name:
        ax.set_title(shown(ax, problem.name))
    legend(ax, lines, markerscale=1.3)
    return with_fonts(ax)


@_or_by_label
def parallel_coordinates(
    fronts: Any, *, highlight: int | None = None, label: str | None = None, ax: Any = None
) -> Any:
    """A line for each point across its objectives. `highlight` marks one row.

    Each objective has its own range, which covers every front drawn on these axes.
    """
    runs, maximize, named = _runs(fronts)
    f, ax = np.concatenate(runs), axes_or_new(ax)
    places = np.arange(f.shape[1])
    drawn = [artist for artist in ax.get_children() if "values" in notes(artist)]
    if drawn and (n_obj := notes(drawn[0])["values"].shape[-1]) != len(places):
        raise ValueError(f"these axes show {n_obj} objectives, not {len(places)}: use other axes")
    if named or not drawn:  # a bare array keeps the names that are there
        ax.set_xticks(places, objective_labels(ax, maximize, named))
    colour, _, dash = next_style(ax)
    if len(f):
        alpha = min(0.8, 4 / len(f) ** 0.5)
        drawn.append(
            ax.add_collection(LineCollection([], colors=colour, linestyles=dash, linewidths=0.8, alpha=alpha))
        )
        notes(drawn[-1])["values"] = f
        if highlight is not None:
            row = f[highlight]
            drawn += ax.plot([], [], "o-", color="black", linewidth=2)
            notes(drawn[-1])["values"] = row
        _rescale(ax, drawn)
    if label:
        key = ax.plot([], [], dash, color=colour, label=shown(ax, _noting_empty(label, runs)))
        legend(ax, key, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3)
    ax.vlines(places, 0, 1, color="black", linewidth=0.8)
    ax.set(xlim=(-0.3, len(places) - 0.7), ylim=(-0.1, 1.1), yticks=[])
    ax.spines[["left", "bottom"]].set_visible(False)
    return with_fonts(ax)


def _rescale(ax: Any, drawn: list[Any]) -> None:
    """Put all lines on one scale, and write its ends."""
    f = np.vstack([notes(artist)["values"] for artist in drawn])
    places, low, span = np.arange(f.shape[1]), f.min(axis=0), np.ptp(f, axis=0)
    for artist in drawn:
        scaled = np.where(span > 0, (notes(artist)["values"] - low) / np.where(span > 0, span, 1), 0.5)
        if isinstance(artist, LineCollection):
            artist.set_segments([np.column_stack([places, row]) for row in scaled])
        else:
            artist.set_data(places, scaled)
    for text in [text for text in ax.texts if "is_end" in notes(text)]:
        text.remove()
    for place, least, most in zip(places, low, f.max(axis=0), strict=True):
        digits = next((n for n in range(3, 17) if f"{least:.{n}g}" != f"{most:.{n}g}"), 3)
        for height, value, side in ((-0.03, least, "top"), (1.03, most, "bottom")):
            notes(ax.text(place, height, f"{value:.{digits}g}", ha="center", va=side))["is_end"] = True


@_or_by_label
def convergence(
    result: Result, *, label: str | None = None, ylabel: str = "recorded value", ax: Any = None
) -> Any:
    """The recorded number against evaluations: its median over seeds, in a band between the quartiles.

    Several recorded numbers get a curve each.
    """
    if not (measures := recorded(result)[0]):
        raise ValueError(
            "convergence needs a history of one number a step, or several: "
            "run with record=Hypervolume(reference)"
        )
    for name, history in measures.items():
        name = f"{label or ''} {name if len(measures) > 1 else ''}".strip()
        ax = curve(history, result.recorded_at, name, ylabel, ax)
    return ax


def recorded(result: Result) -> tuple[dict[str, np.ndarray], list[str]]:
    """The history of each recorded number and of each entry of a vector; and the names of larger arrays."""
    measures, others = {}, []
    for path, leaf in jax.tree.leaves_with_path(result.history):
        name = jax.tree_util.keystr(path, simple=True, separator=".")
        name = name if path and not name[:1].isdigit() else f"recorded value {name}".strip()
        values, axes = np.asarray(leaf), np.ndim(leaf) - result.recorded_at.ndim
        if axes == 0:
            measures[name] = values
        elif axes == 1:
            measures |= {f"{name}[{index}]": values[..., index] for index in range(values.shape[-1])}
        else:
            others.append(name)
    return measures, others


def curve(history: Any, spent: Any, label: str, ylabel: str, ax: Any) -> Any:
    history, spent = (np.atleast_2d(np.asarray(values, float)) for values in (history, spent))
    grid = np.unique([*np.median(spent, axis=0), spent.max()])
    # Seeds may spend at different rates, so each is read at its last record up to that many evaluations.
    curves = [
        values[(np.searchsorted(at, grid, "right") - 1).clip(min=0)]
        for values, at in zip(history, spent, strict=True)
    ]
    low, median, high = np.quantile(curves, [0.25, 0.5, 0.75], axis=0)
    ax = axes_or_new(ax)
    colour, _, dash = next_style(ax)
    ax.fill_between(grid, low, high, color=colour, alpha=0.25, linewidth=0)
    lines = ax.plot(grid, median, dash, color=colour, label=shown(ax, label) or None)
    ax.set(xlabel="evaluations", ylabel=shown(ax, ylabel))
    if label:
        legend(ax, lines)
    return with_fonts(ax)


@_or_by_label
def attainment(
    fronts: Any,
    *,
    percentiles: Sequence[float] = (0, 50, 100),
    maximize: Any = _UNSAID,
    label: str = "",
    ax: Any = None,
) -> Any:
    """In 2 objectives, the edge of what at least that percentage of runs attains."""
    runs, maximize, named = _runs(fronts, maximize)
    if len(maximize) != 2:
        raise ValueError(f"attainment draws 2 objectives, not {len(maximize)}")
    signs, ax = np.where(maximize, -1, 1), axes_or_new(ax)
    runs = [(run * signs)[np.argsort(run[:, 0] * signs[0])] for run in runs]
    f1 = np.unique(np.concatenate(runs)[:, 0])
    levels = np.sort(
        [
            np.minimum.accumulate(np.r_[np.inf, run[:, 1]])[np.searchsorted(run[:, 0], f1, "right")]
            for run in runs
        ],
        axis=0,
    )
    colour, lines = next_style(ax)[0], []
    for index, percentile in enumerate(percentiles):
        needed = max(int(np.ceil(checks.real_number("percentiles", percentile, 0, 100) / 100 * len(runs))), 1)
        name = {0: "best", 50: "median", 100: "worst"}.get(percentile, f"{percentile:g}%")  # type: ignore[call-overload]
        dash = "-" if percentile == 50 else ("--", "-.", ":")[index % 3]
        lines += ax.step(
            f1 * signs[0],
            levels[needed - 1] * signs[1],
            linestyle=dash,
            where="post",
            color=colour,
            label=shown(ax, f"{label} {name}".strip()),
        )
    _name_axes(ax, maximize, named)
    legend(ax, lines)
    return with_fonts(ax)


def boxes(samples: Any, indicator: str = "hypervolume", *, ax: Any = None) -> Any:
    """A box for each algorithm, from a dict of samples or from one problem's rows of a study table."""
    ax = axes_or_new(ax)
    if not isinstance(samples, Mapping):
        if samples["problem"].nunique() != 1:
            raise ValueError("boxes draws one problem: pass table[table.problem == name]")
        ax.set_title(shown(ax, samples["problem"].iloc[0]))
        checks.one_of("indicator", indicator, samples.columns)
        samples = {name: runs[indicator] for name, runs in samples.groupby("algorithm", sort=False)}
    values = [np.asarray(sample, float) for sample in samples.values()]
    drawn = ax.boxplot(
        [v[np.isfinite(v)] for v in values],
        orientation="horizontal",
        patch_artist=True,
        widths=0.6,
        medianprops={"color": "black"},
    )
    for index, box in enumerate(drawn["boxes"]):
        box.set_facecolor((style(index)[0], 0.5))
    left_out = [f"\n({n} of {len(v)} not finite)" if (n := (~np.isfinite(v)).sum()) else "" for v in values]
    labels = [shown(ax, name) + note for name, note in zip(samples, left_out, strict=True)]
    ax.set_yticks(range(1, len(values) + 1), labels)
    ax.set(xlabel=shown(ax, indicator), ylim=(len(values) + 0.5, 0.5))
    ax.ticklabel_format(axis="x", useOffset=False)
    ax.locator_params(axis="x", nbins=4)
    return with_fonts(ax)


def _runs(fronts: Any, maximize: Any = _UNSAID) -> tuple[list[np.ndarray], tuple[bool, ...], Any]:
    """Each run's finite points, their directions, and what has their `names`: None for bare arrays."""
    if isinstance(fronts, Result):
        return fronts_of(fronts), fronts.maximize, fronts
    is_many = isinstance(fronts, list | tuple) and len(fronts) and np.ndim(fronts[0]) == 2
    given = fronts if is_many else [fronts]
    named = objectives_of(given[0])
    runs = [checks.point_set("fronts", plain(run)).astype(float) for run in given]
    maximize = named.maximize if named and maximize is _UNSAID else maximize
    flags = checks.flags("maximize", maximize, runs[0].shape[1], "objective")
    return [run[np.isfinite(run).all(axis=1)] for run in runs], flags, named


def _noting_empty(label: str, runs: list[np.ndarray]) -> str:
    empty = sum(not len(run) for run in runs)
    return f"{label} ({f'{empty} ' * (len(runs) > 1)}empty)" if empty else label


def _name_axes(ax: Any, maximize: Sequence[bool], *sources: Any) -> None:
    if ax.get_xlabel() and not any(maximize) and not any(hasattr(source, "maximize") for source in sources):
        return  # a bare array keeps the names that are there
    ax.set(
        **dict(zip(("xlabel", "ylabel", "zlabel"), objective_labels(ax, maximize, *sources), strict=False))
    )
