"""The `Study` class, which runs every algorithm on every problem for many seeds, and stores each cell."""

import os
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import Executor, as_completed
from pathlib import Path
from typing import Any

import cloudpickle

from jmopso.algorithms.naming import index_by_label, list_entries
from jmopso.algorithms.protocol import Algorithm
from jmopso.core import checks
from jmopso.core.problem import Problem
from jmopso.indicators.scaled import HIGHER_IS_BETTER
from jmopso.run.options import read_record
from jmopso.run.progress import make_bar
from jmopso.study import cells
from jmopso.study.cells import Cell
from jmopso.study.external import SavedFronts
from jmopso.study.report import Report
from jmopso.study.result_cache import ResultCache
from jmopso.study.sources import find_algorithm, resolve_problems
from jmopso.study.study_file import check_cell_count, expand_grid, read_study


class Study:
    """A benchmark experiment that runs every algorithm on every problem, for the same seeds and budget.

    A cell is one algorithm on one problem, for all the seeds. Each finished cell is stored in a file of its
    own, so a study that is run again does only the cells that are missing, damaged or changed. Cells
    whose algorithms differ only in real-valued settings run as one batch.

    Each algorithm is compared with the first by the two-sided Wilcoxon rank-sum (Mann-Whitney U) test, with
    the Holm-Bonferroni correction within each problem. The Friedman test compares all algorithms over all
    problems. Indicators are computed on objectives that are scaled so that the true front spans 0 to 1, or
    the best front of all runs where the true one is unknown.

    Args:
        problems: A list of problems, or a dict from labels to problems. Each is a `Problem`, the name of a
            built-in problem or suite, or "file.py:name".
        algorithms: A list of algorithms, or a dict from labels to algorithms. The first is the baseline of
            the tests. Each is an `Algorithm`, a built-in name such as "nsga2", or "file.py:name". Another
            tool takes part as a function `solve(problem, *, seed, evaluations)` that returns points, or as
            its saved fronts: a path with `{problem}` in it, a folder of files named for the problems, or a
            dict by their labels.
        seeds: The number of runs in each cell, or a list of distinct seeds.
        steps: The number of steps in each run, as for `sweep`.
        evaluations: The budget of evaluations for each run, as for `sweep`. Without it, a `solve` function is
            given 100 for each step, or 25,000 if `steps` is not set either.
        indicator: The quality indicator that the tables compare: "hypervolume", "igd_plus", "igd_mean",
            "gd_mean", "epsilon", "spacing" or "cover_rate". Hypervolume is the dominated share of the box up
            to 1.1 in each scaled objective.
        record: What to record during each run, and draw as convergence curves. It is the name of an indicator
            or a list of names, which needs each problem's true front; anything else that `sweep` records; or
            a dict of those by the problems' labels. Other tools record nothing.

    Returns:
        A study that has not been run. Its `run` method runs it and returns a `Report`.

    Raises:
        TypeError: If an entry of `problems` or `algorithms` is of none of these kinds.
        ValueError: If a name is unknown, two entries have one label, or there are over 100,000 cells.

    Examples:
        Saved fronts need no run, so this compares two tools by two runs of each.

        >>> import jmopso
        >>> import tempfile
        >>> near = [[[0, 1], [0.25, 0.5], [1, 0]], [[0, 1], [0.25, 0.6], [1, 0]]]
        >>> far = [[[0, 1], [1, 0]], [[0.5, 0.9]]]
        >>> study = jmopso.Study(["zdt1"], {"near": {"zdt1": near}, "far": {"zdt1": far}})
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     report = study.run(folder)
        >>> report.table["points"].tolist()
        [3, 3, 2, 1]
        >>> report.friedman()[0].to_dict()
        {'near': 1.0, 'far': 2.0}

        A study of algorithms is run in the same way.

        >>> study = jmopso.Study(["zdt1", "tnk"], ["nsga2", jmopso.SMPSO()], seeds=10, evaluations=5_000)

    References:
        Mann and Whitney (1947). On a test of whether one of two random variables is stochastically larger
            than the other. Annals of Mathematical Statistics 18, 50-60.

        Holm (1979). A simple sequentially rejective multiple test procedure. Scandinavian Journal of
            Statistics 6, 65-70.

        Friedman (1937). The use of ranks to avoid the assumption of normality implicit in the analysis of
            variance. Journal of the American Statistical Association 32, 675-701.
    """

    def __init__(
        self,
        problems: Sequence[str | Problem] | Mapping[str, str | Problem],
        algorithms: Sequence[Any] | Mapping[str, Any],
        *,
        seeds: int | Sequence[int] = 30,
        steps: int | None = None,
        evaluations: int | None = None,
        indicator: str = "hypervolume",
        record: Any = None,
    ) -> None:
        self._problems = resolve_problems(problems)
        self._algorithms = _resolve_algorithms(algorithms)
        check_cell_count(len(self._problems) * len(self._algorithms))
        records = record if isinstance(record, Mapping) else dict.fromkeys(self._problems, record)
        self._records = {
            label: read_record(
                each, self._problems[checks.one_of("problem of record", label, self._problems)], label
            )
            for label, each in records.items()
            if each is not None
        }
        self._indicator = checks.one_of("indicator", indicator, HIGHER_IS_BETTER)
        listed = (
            seeds
            if isinstance(seeds, list | tuple | range)
            else range(checks.whole_number("seeds", seeds, most=10**6))
        )
        self._seeds = [checks.whole_number("each of seeds", seed, 0, 2**32 - 1) for seed in listed]
        if not self._seeds or len(set(self._seeds)) < len(self._seeds):
            raise ValueError(f"seeds must be a count or a list of distinct ints, not {seeds!r}")
        budget = {"steps": steps, "evaluations": evaluations}
        self._budget = {
            name: None if value is None else checks.whole_number(name, value)
            for name, value in budget.items()
        }

    @classmethod
    def from_file(cls, path: str | os.PathLike[str]) -> "Study":
        """Read a study from a TOML file.

        The keys are `problems`, `algorithms`, `seeds`, `steps`, `evaluations`, `indicator` and `record`, as
        for the constructor. A problem or an algorithm is a name, or a table with a `name`, an optional
        `label` and its settings. An algorithm's table may also have a `grid` of settings, or the path of
        saved `fronts`.

        ```toml
        seeds = 30
        problems = ["zdt1", { name = "dtlz2", n_var = 12 }]
        algorithms = ["nsga2", { name = "smpso", grid = { inertia = [0.1, 0.4] } }]
        ```

        Args:
            path: The file. Paths within it are relative to its folder.

        Returns:
            The study, which has not been run.

        Raises:
            ValueError: If the file is not valid TOML, or has an unknown key, name or setting.
        """
        return cls(**read_study(Path(path)))

    @staticmethod
    def grid(algorithm: Algorithm, **values: Sequence[Any]) -> dict[str, Algorithm]:
        """Make a copy of an algorithm for each combination of settings, as in a grid search.

        Copies that differ only in real-valued settings share one compiled program, and run as one batch.

        Args:
            algorithm: The algorithm, which supplies all other settings.
            **values: The values to try for each setting, by the setting's name.

        Returns:
            A dict from labels to algorithms, to pass to a study or to `sweep`.

        Examples:
            >>> import jmopso
            >>> list(jmopso.Study.grid(jmopso.SMPSO(), inertia=[0.1, 0.4]))
            ['SMPSO inertia=0.1', 'SMPSO inertia=0.4']
        """
        return dict(
            expand_grid(type(algorithm).__name__, algorithm, {name: list(v) for name, v in values.items()})
        )

    def run(
        self, out: str | os.PathLike[str], *, executor: Executor | None = None, progress: bool = False
    ) -> Report:
        """Run the cells that the folder does not hold yet, and write the tables and figures there.

        A cell that raises an error is listed in the report's `failures`, and does not stop the others.

        Args:
            out: The study's folder. Each cell's result is stored under `cells/`, for `jmopso.load`.
                `Report.write` lists the other files.
            executor: A `concurrent.futures.Executor` on which to run the cells, such as a process pool or a
                Dask client's `get_executor()`. Its workers need jmopso, but no shared disk. By default the
                cells run one after another in this process.
            progress: Whether to show a progress bar.

        Returns:
            A `Report`. Its attributes are `table` (a row for each run), `results` (each cell's `Result`) and
                `failures`. Its methods are `summary` (medians and rank-sum tests), `friedman` (mean ranks),
                `to_markdown`, `to_latex` and `write`.
        """
        out = Path(out).absolute()  # a host function may change the working directory
        all_cells = [
            Cell(
                problem_label,
                algorithm_label,
                problem,
                algorithm,
                self._make_options(problem_label, algorithm),
            )
            for problem_label, problem in self._problems.items()
            for algorithm_label, algorithm in self._algorithms.items()
        ]
        cache, stored, errors = ResultCache(out / "cells", all_cells), dict[Cell, Any](), dict[Cell, str]()
        for cell in all_cells:
            find = _read_saved_fronts if isinstance(cell.algorithm, SavedFronts) else cache.find
            try:
                stored[cell] = find(cell)
            except Exception as error:
                stored[cell], errors[cell] = None, cells.format_error(error)
        missing = [cell for cell in all_cells if not stored[cell] and cell not in errors]
        with make_bar(len(missing), "study", progress) as progress_bar:
            for cell, outcome in _dispatch(missing, executor):
                if isinstance(outcome, str):
                    errors[cell] = outcome
                else:
                    stored[cell] = cache.put(cell, outcome)
                progress_bar.update()

        failures = {cell.labels: errors[cell] for cell in all_cells if cell in errors}
        report = Report(
            [(cell, stored[cell][0], stored[cell][1]) for cell in all_cells if stored[cell]],
            failures,
            self._indicator,
        )
        report.write(out)
        return report

    def _make_options(self, problem: str, algorithm: Any) -> dict[str, Any]:
        """Return a cell's options, which are hashed into the name of its file."""
        is_recorded = isinstance(algorithm, Algorithm) and problem in self._records
        return {
            "seeds": self._seeds,
            **self._budget,
            **({"record": self._records[problem]} if is_recorded else {}),
        }


def _read_saved_fronts(cell: Cell) -> tuple[None, dict[str, Any]]:
    """Read a cell of saved fronts, which has no file in the cache."""
    result = cell.algorithm.read_result(cell.problem_label, cell.problem)
    return None, {"result": result, "seconds": None, "environment": {}}


def _dispatch(missing: list[Cell], executor: Executor | None) -> Iterator[tuple[Cell, cells.Outcome]]:
    """Run the cells in batches, and yield each with its outcome as soon as its batch is finished."""
    futures = {}
    for batch in cells.form_batches(missing, for_executor=executor is not None):
        if executor is None:
            outcomes = cells.run(batch[0].problem, [cell.algorithm for cell in batch], batch[0].options)
            yield from zip(batch, outcomes, strict=True)
            continue
        try:
            futures[cells.submit(batch, executor)] = batch
        except Exception as error:
            yield from ((cell, cells.format_error(error)) for cell in batch)
    try:
        for future in as_completed(futures):
            try:
                outcomes = cloudpickle.loads(future.result())
            except Exception as error:
                outcomes = [cells.format_error(error)] * len(futures[future])
            yield from zip(futures[future], outcomes, strict=True)
    finally:
        for future in futures:
            future.cancel()


def _resolve_algorithms(given: Any) -> dict[str, Any]:
    """Resolve the `algorithms` argument to algorithms, `solve` functions and saved fronts by label."""
    named = []
    value: Any
    for label, entry in list_entries("algorithms", given):
        is_path = isinstance(entry, str) and ".py" not in entry and bool(set(entry) & set("./\\{"))
        if is_path or isinstance(entry, os.PathLike | Mapping):
            value, default = SavedFronts(entry), "saved"
        elif isinstance(entry, str):
            value, default = find_algorithm(entry, {}), entry
        elif isinstance(entry, Algorithm | SavedFronts) or (callable(entry) and not isinstance(entry, type)):
            value, default = entry, getattr(entry, "__name__", type(entry).__name__)
        else:
            raise TypeError(
                f"each of algorithms must be a name, an Algorithm, a solve function or a path, not {entry!r}"
            )
        named.append((default if label is None else label, value))
    return index_by_label("algorithms", named)
