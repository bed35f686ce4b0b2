"""The files that `jmopso run` writes about a sweep, and the summary that it prints."""

import io
import operator
from pathlib import Path

import jax
import numpy as np

from jmopso.core.problem import Problem
from jmopso.core.result import Result
from jmopso.core.table import to_columns
from jmopso.fronts import tables
from jmopso.fronts.scores import FrontScorer, extract_fronts
from jmopso.storage import disk, files
from jmopso.study import statistics

FILES = ("fronts.csv", "variables.csv", "front.png", "front.pdf", "result.npz", "explore.html")


def write_run(out: Path, problem: Problem, result: Result) -> Path | None:
    """Write the files to `out`, and return the folder to which another job's files were moved, if any.

    Row i of variables.csv is the point whose objectives are row i of fronts.csv.
    """
    mask, layout = np.asarray(result.mask), problem.layout
    x, f = jax.tree.map(lambda leaf: np.asarray(leaf)[mask], (result.x, result.f))
    # Headings give each objective's direction, unless all objectives are unnamed and minimised.
    is_plain = problem.names is None and not any(result.maximize)
    directions = ["" if is_plain else " (max)" if flag else " (min)" for flag in result.maximize]
    columns = {
        "fronts.csv": (list(map(operator.add, result.names, directions)), list(f.T)),
        "variables.csv": (layout.names(), to_columns(layout, x)),
    }
    texts = {
        name: tables.format_csv([["run", *header], *zip(np.nonzero(mask)[0], *values, strict=True)]).encode()
        for name, (header, values) in columns.items()
    }
    files.dump(stored := io.BytesIO(), {"result": result})
    texts["result.npz"] = stored.getvalue()
    is_repeat = all(
        (out / name).is_file() and (out / name).read_bytes() == text for name, text in texts.items()
    )
    earlier = None if is_repeat else disk.set_aside(out, FILES)
    for name, text in texts.items():
        with disk.write_atomically(out / name) as file:
            file.write(text)
    _draw(out / "front.png", problem, result)
    return earlier


def write_page(out: Path, result: Result) -> bool:
    """Write the explorer's page, and say whether that could be done."""
    from jmopso.plots import explorer

    if not np.any(result.mask):
        return False
    try:
        explorer.explore(result, out / "explore.html")
    except (ImportError, explorer.TooLarge):
        return False
    return True


def _draw(path: Path, problem: Problem, result: Result) -> None:
    """Draw the fronts: as a box plot for one objective, and in parallel coordinates for more than three."""
    from jmopso import plots
    from jmopso.plots import figures

    with figures.save_grid(path, 1, size=(6, 4.5), projection="3d" if problem.n_obj == 3 else None) as (ax,):
        if problem.n_obj == 1:
            plots.boxes(
                {"runs": [f[0, 0] if len(f) else np.nan for f in extract_fronts(result)]}, "best value", ax=ax
            )
        elif problem.n_obj <= 3:
            plots.front(result, problem, ax=ax)
        else:
            plots.parallel_coordinates(result, ax=ax)


def summarise(problem: Problem, result: Result) -> str:
    """Return a table of the median, quartiles and range, over the seeds, of each indicator and count."""
    fronts, note = extract_fronts(result), ""
    measures = {}
    if problem.n_obj == 1:
        measures["best value"] = [
            f[0, 0] if len(f) else -np.inf if problem.maximize else np.inf for f in fronts
        ]
    elif not result.state.seeks_all:
        yardstick = FrontScorer.of(problem, fronts)
        scores = list(map(yardstick.score, fronts))
        measures = {name: [score[name] for score in scores] for name in scores[0]}
        note = (
            f"\nObjectives are scaled so that {yardstick.source} spans 0 to 1.\n"
            "Hypervolume is the dominated share of the box up to 1.1.\n"
        )
    measures |= {
        "points": list(map(len, fronts)),
        "evaluations": result.evaluations.tolist(),
        "failures": result.failures.tolist(),
    }
    rows = [["", "median", "quartile 1", "quartile 3", "min", "max"]]
    for name, values in measures.items():
        values = [np.inf if name == "spacing" and np.isnan(value) else value for value in values]
        low, median, high = statistics.quartiles(values)
        form = ",.0f" if isinstance(values[0], int) else ".5g"
        rows.append([name, *(format(value, form) for value in (median, low, high, min(values), max(values)))])
    return f"{tables.format_plain(rows)}\n{note}"
