"""A study's pictures, each with a panel for every problem, and a caption if it leaves anything out."""

from collections.abc import Collection, Iterable
from pathlib import Path
from typing import Any

import numpy as np

from jmopso.core.problem import Problem
from jmopso.core.result import Result

FILES = ("boxes.png", "fronts.png", "convergence.png")
_MOST_DRAWN = 60  # problems, and algorithms of each
_MOST_SERIES = 8  # in one panel, past which styles repeat
_MOST_MEASURES = 6  # of one problem
_MOST_NAMED = 4  # in one sentence of a caption


def draw(
    out: Path,
    table: Any,
    indicator: str,
    results: dict[tuple[str, str], Result],
    problems: dict[str, Problem],
    failures: Iterable[tuple[str, str]],
) -> None:
    for name in FILES:
        (out / name).unlink(missing_ok=True)
    labels, said = _first(problems, _MOST_DRAWN, "problems")
    said += _left_out("as failed", [f"{algorithm} on {problem}" for problem, algorithm in failures])
    table = table[table["problem"].isin(labels)]
    _boxes(out / "boxes.png", table, indicator, said)
    _fronts(out / "fronts.png", table, indicator, results, {label: problems[label] for label in labels}, said)
    _curves(
        out / "convergence.png", {cell: each for cell, each in results.items() if cell[0] in labels}, said
    )


def _left_out(why: str, names: Iterable[str]) -> str:
    names = list(dict.fromkeys(names))
    more = f" and {len(names) - _MOST_NAMED} more" * (len(names) > _MOST_NAMED)
    return f"Left out {why}: {'; '.join(names[:_MOST_NAMED])}{more}. " if names else ""


def _first(names: Iterable[str], most: int, kind: str) -> tuple[Collection[str], str]:
    """As many as fit, and a sentence about the others."""
    names = list(dict.fromkeys(names))
    said = f"Shows the first {most} of {len(names)} {kind}. " * (len(names) > most)
    return names[:most], said + _left_out("for room", names[most:])


def _boxes(path: Path, table: Any, indicator: str, said: str) -> None:
    from jmopso.plots import charts, figures  # matplotlib is slow to import

    algorithms, cut = _first(table["algorithm"], _MOST_DRAWN, "algorithms")
    panels = table[table["algorithm"].isin(algorithms)].groupby("problem", sort=False)
    with figures.saved(
        path, len(panels), size=(4.2, 1.2 + 0.3 * len(algorithms)), caption=cut + said
    ) as axes:
        for (_, runs), ax in zip(panels, axes, strict=True):
            charts.boxes(runs, indicator, ax=ax)


def _fronts(
    path: Path,
    table: Any,
    indicator: str,
    results: dict[tuple[str, str], Result],
    problems: dict[str, Problem],
    said: str,
) -> None:
    from jmopso.plots import charts, figures

    single = [label for label, problem in problems.items() if problem.n_obj == 1]
    table = table[~table["problem"].isin(single)]
    algorithms, cut = _first(table["algorithm"], _MOST_SERIES, "algorithms")
    panels = dict[str, dict[str, Result]]()
    for (problem, algorithm), cell in table.groupby(["problem", "algorithm"], sort=False):
        if algorithm in algorithms:
            middle = np.argsort(cell[indicator].to_numpy())[len(cell) // 2]
            panels.setdefault(problem, {})[algorithm] = results[problem, algorithm][middle]
    if not panels:
        return
    with figures.saved(
        path, len(panels), caption=cut + said + _left_out("for having one objective", single)
    ) as axes:
        for (label, fronts), ax in zip(panels.items(), axes, strict=True):
            if is_plane := problems[label].n_obj == 2:
                charts.front(fronts, problems[label], ax=ax)
            else:
                charts.parallel_coordinates(fronts, ax=ax)
            ax.set_title(figures.shown(ax, f"{label}: median runs"), pad=6 if is_plane else 36)


def _curves(path: Path, results: dict[tuple[str, str], Result], said: str) -> None:
    """A panel for each recorded number of each problem."""
    from jmopso.plots import charts, figures

    recorded = {cell: charts.recorded(each) for cell, each in results.items() if each.history is not None}
    if not recorded:
        return
    algorithms, cut = _first((algorithm for _, algorithm in recorded), _MOST_SERIES, "algorithms")
    panels, cuts = dict[tuple[str, str], dict[str, np.ndarray]](), dict[str, None]()
    for (problem, algorithm), (measures, _) in recorded.items():
        names, sentence = _first(measures, _MOST_MEASURES, "recorded measures")
        cuts[sentence] = None
        for name in names if algorithm in algorithms else ():
            panels.setdefault((problem, name), {})[algorithm] = measures[name]
    recording = {label for cell in recorded for label in cell}
    silent = (label for cell in results for label in cell if label not in recording)
    said = cut + "".join(cuts) + said + _left_out("for recording nothing", silent)
    said += _left_out("for being arrays", (name for _, others in recorded.values() for name in others))
    with figures.saved(path, len(panels), caption=said) as axes:
        for ((problem, name), histories), ax in zip(panels.items(), axes, strict=True):
            for algorithm, history in histories.items():
                charts.curve(history, results[problem, algorithm].recorded_at, algorithm, name, ax)
            ax.set_title(figures.shown(ax, problem))
