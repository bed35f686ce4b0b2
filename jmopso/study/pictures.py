"""A study's pictures, each with a panel for every problem."""

from pathlib import Path
from typing import Any

import numpy as np

from jmopso.core.problem import Problem
from jmopso.core.result import Result

FILES = ("boxes.png", "fronts.png", "convergence.png")
_MOST_DRAWN = 60  # problems, and algorithms of each
_MOST_SERIES = 8  # in one panel, past which styles repeat


def draw(
    out: Path,
    table: Any,
    indicator: str,
    results: dict[tuple[str, str], Result],
    problems: dict[str, Problem],
) -> None:
    from jmopso import plots
    from jmopso.plots import figures

    algorithms = table["algorithm"].unique()[:_MOST_DRAWN]
    table = table[table["algorithm"].isin(algorithms)]
    panels = dict(list(table.groupby("problem", sort=False))[:_MOST_DRAWN])
    with figures.saved(out / "boxes.png", len(panels), size=(4.2, 1.2 + 0.3 * len(algorithms))) as axes:
        for runs, ax in zip(panels.values(), axes, strict=True):
            plots.boxes(runs, indicator, ax=ax)

    fronts, curves = dict[str, dict](), dict[str, dict]()
    for problem, runs in panels.items():
        for algorithm, cell in list(runs.groupby("algorithm", sort=False))[:_MOST_SERIES]:
            result, middle = (
                results[problem, algorithm],
                np.argsort(cell[indicator].to_numpy())[len(cell) // 2],
            )
            if problems[problem].n_obj > 1:
                fronts.setdefault(problem, {})[algorithm] = result[middle]
            if getattr(result.history, "ndim", 0) == 2:
                curves.setdefault(problem, {})[algorithm] = result

    def front(problem: str, ax: Any) -> None:
        if problems[problem].n_obj == 2:
            plots.front(fronts[problem], problems[problem], ax=ax)
        else:
            plots.parallel_coordinates(fronts[problem], ax=ax)
        ax.set_title(
            figures.shown(ax, f"{problem}: median runs"), pad=6 if problems[problem].n_obj == 2 else 36
        )

    def curve(problem: str, ax: Any) -> None:
        plots.convergence(curves[problem], ax=ax).set_title(figures.shown(ax, problem))

    for name, shown, panel in (("fronts.png", fronts, front), ("convergence.png", curves, curve)):
        (out / name).unlink(missing_ok=True)
        if shown:
            with figures.saved(out / name, len(shown)) as axes:
                for problem, ax in zip(shown, axes, strict=True):
                    panel(problem, ax)
