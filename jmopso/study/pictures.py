"""A study's figures. Each has a panel for every problem, and a caption if it leaves anything out."""

import itertools
from collections.abc import Collection, Iterable
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from jmopso.core.problem import Problem
from jmopso.core.result import Result

if TYPE_CHECKING:
    import pandas as pd

    from jmopso.study.report import Report

_NAMES = ("boxes", "fronts", "convergence", "ranks", "settings")
FILES = tuple(f"{name}.{suffix}" for name in _NAMES for suffix in ("png", "pdf"))
_MAX_DRAWN = 60  # problems in a figure, and algorithms in a box plot
_MAX_SERIES = 8  # algorithms in any other panel, since more would repeat the styles
_MAX_COLUMNS = 5  # of panels in three dimensions
_MAX_MEASURES = 6  # recorded measures that are drawn for one problem
_MAX_NAMED = 4  # names in one sentence of a caption


def draw(out: Path, report: "Report", problems: dict[str, Problem]) -> None:
    """Write the figures to the folder `out`, in place of any earlier ones."""
    for name in FILES:
        (out / name).unlink(missing_ok=True)
    table, indicator, results = report.table, report.indicator, report.results
    labels, caption = _truncate(problems, _MAX_DRAWN, "problems")
    failed = _describe_omitted(
        "as failed", [f"{algorithm} on {problem}" for problem, algorithm in report.failures]
    )
    table, caption = table[table["problem"].isin(labels)], caption + failed
    _draw_boxes(out / "boxes.png", table, indicator, caption)
    _draw_fronts(
        out / "fronts.png", table, indicator, results, {label: problems[label] for label in labels}, caption
    )
    _draw_convergence(
        out / "convergence.png", {cell: each for cell, each in results.items() if cell[0] in labels}, caption
    )
    _draw_comparisons(out, report, failed)


def _draw_comparisons(out: Path, report: "Report", caption: str) -> None:
    """Draw the critical-difference diagram and the map of settings, if the study has what they need."""
    from jmopso.plots import comparisons, figures

    mean_ranks = report.friedman()[0]
    if mean_ranks.isna().any():
        return
    if 1 < len(mean_ranks) <= _MAX_DRAWN and report.table["problem"].nunique() > 1:
        with figures.save_grid(
            out / "ranks.png", 1, size=(8, 1.7 + 0.2 * len(mean_ranks)), caption=caption
        ) as (ax,):
            comparisons.ranks(report, ax=ax)
    if report.table.columns[-1] != "failures":  # the settings that vary come after that column
        with figures.save_grid(out / "settings.png", 1, size=(5.5, 4.2), caption=caption) as (ax,):
            comparisons.settings(report, ax=ax)


def _describe_omitted(why: str, names: Iterable[str]) -> str:
    """Return a caption's sentence that names what is left out and why, or "" if nothing is."""
    names = list(dict.fromkeys(names))
    more = f" and {len(names) - _MAX_NAMED} more" * (len(names) > _MAX_NAMED)
    return f"Left out {why}: {'; '.join(names[:_MAX_NAMED])}{more}. " if names else ""


def _truncate(names: Iterable[str], limit: int, kind: str) -> tuple[Collection[str], str]:
    """Return the first `limit` distinct names, and a caption's sentences about the rest."""
    names = list(dict.fromkeys(names))
    caption = f"Shows the first {limit} of {len(names)} {kind}. " * (len(names) > limit)
    return names[:limit], caption + _describe_omitted("for room", names[limit:])


def _draw_boxes(path: Path, table: "pd.DataFrame", indicator: str, caption: str) -> None:
    """Draw box plots of the indicator over the seeds."""
    from jmopso.plots import charts, figures  # matplotlib is slow to import

    algorithms, truncation = _truncate(table["algorithm"], _MAX_DRAWN, "algorithms")
    panels = table[table["algorithm"].isin(algorithms)].groupby("problem", sort=False)
    with figures.save_grid(
        path, len(panels), size=(4.2, 1.2 + 0.3 * len(algorithms)), caption=truncation + caption
    ) as axes:
        for (_, runs), ax in zip(panels, axes, strict=True):
            charts.boxes(runs, indicator, ax=ax)


def _draw_fronts(
    path: Path,
    table: "pd.DataFrame",
    indicator: str,
    results: dict[tuple[str, str], Result],
    problems: dict[str, Problem],
    caption: str,
) -> None:
    """Draw the front of each algorithm's median run by the indicator. In 3 objectives each has a panel."""
    from jmopso.plots import charts, figures

    single = [label for label, problem in problems.items() if problem.n_obj == 1]
    table = table[~table["problem"].isin(single)]
    algorithms, truncation = _truncate(table["algorithm"], _MAX_SERIES, "algorithms")
    panels = dict[str, dict[str, Result]]()
    for (problem, algorithm), cell in table.groupby(["problem", "algorithm"], sort=False):
        if algorithm in algorithms:
            median_run = np.argsort(cell[indicator].to_numpy())[len(cell) // 2]
            panels.setdefault(problem, {})[algorithm] = results[problem, algorithm][median_run]
    if not panels:
        return
    projections = {
        label: ["3d"] * len(fronts) if problems[label].n_obj == 3 else [None]
        for label, fronts in panels.items()
    }
    all_projections: list[str | None] = [each for own in projections.values() for each in own]
    is_3d_only = all(all_projections)  # then each problem gets a row
    with figures.save_grid(
        path,
        len(all_projections),
        columns=len(algorithms) if is_3d_only and 1 < len(algorithms) <= _MAX_COLUMNS else 3,
        projection=all_projections,
        caption=truncation + caption + _describe_omitted("for having one objective", single),
    ) as axes:
        remaining = iter(axes)
        for label, fronts in panels.items():
            ax, *others = itertools.islice(remaining, len(projections[label]))
            if ax.name == "3d":
                charts.draw_front_panels(
                    fronts, problems[label], [ax, *others], title=f"{label}, median run: "
                )
                continue
            if has_two_objectives := problems[label].n_obj == 2:
                charts.front(fronts, problems[label], ax=ax)
            else:
                charts.parallel_coordinates(fronts, ax=ax)
            ax.set_title(
                figures.escape_label(ax, f"{label}: median runs"), pad=6 if has_two_objectives else 36
            )


def _draw_convergence(path: Path, results: dict[tuple[str, str], Result], caption: str) -> None:
    """Draw convergence curves, with a panel for each recorded measure of each problem."""
    from jmopso.plots import charts, figures

    recorded = {
        cell: charts.split_history(each) for cell, each in results.items() if each.history is not None
    }
    if not recorded:
        return
    algorithms, truncation = _truncate((algorithm for _, algorithm in recorded), _MAX_SERIES, "algorithms")
    panels, sentences = dict[tuple[str, str], dict[str, np.ndarray]](), dict[str, None]()
    for (problem, algorithm), (measures, _) in recorded.items():
        names, sentence = _truncate(measures, _MAX_MEASURES, "recorded measures")
        sentences[sentence] = None
        for name in names if algorithm in algorithms else ():
            panels.setdefault((problem, name), {})[algorithm] = measures[name]
    recording = {label for cell in recorded for label in cell}
    unrecorded = (label for cell in results for label in cell if label not in recording)
    caption = (
        truncation + "".join(sentences) + caption + _describe_omitted("for recording nothing", unrecorded)
    )
    caption += _describe_omitted(
        "for being arrays", (name for _, others in recorded.values() for name in others)
    )
    with figures.save_grid(path, len(panels), caption=caption) as axes:
        for ((problem, name), histories), ax in zip(panels.items(), axes, strict=True):
            for algorithm, history in histories.items():
                charts.draw_median_curve(
                    history, results[problem, algorithm].recorded_at, algorithm, name, ax
                )
            ax.set_title(figures.escape_label(ax, problem))
        figures.share_legend(axes)
