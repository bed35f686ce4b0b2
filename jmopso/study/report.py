"""The report of a finished study: its table of runs, its statistical tests and its files."""

import dataclasses
import io
import itertools
import json
import os
from pathlib import Path
from typing import IO, Any

import numpy as np
import pandas as pd

from jmopso.algorithms.protocol import Algorithm
from jmopso.core import checks
from jmopso.core.result import Result
from jmopso.fronts import tables
from jmopso.fronts.scores import FrontScorer, extract_fronts
from jmopso.indicators.scaled import HIGHER_IS_BETTER
from jmopso.storage import disk, fingerprint
from jmopso.study import pictures, statistics
from jmopso.study.cells import Cell
from jmopso.study.external import UNKNOWN

_COLUMNS = ["problem", "algorithm", "seed", *HIGHER_IS_BETTER, "points", "evaluations", "failures"]
_FORMS = {"median": ("median", "q1", "q3"), "mean": ("mean", "std")}  # each form's columns in a summary
_VERDICTS = {"+": "better", "-": "worse", "=": "no difference", "?": "too few seeds"}


class Report:
    """The results of a study, with statistical comparisons of its algorithms.

    `Study.run` returns a report. Printing it shows the table of `to_markdown` as plain text, and a notebook
    shows it as Markdown.

    Indicators are computed on objectives that are scaled so that the true front spans 0 to 1. If that front
    is unknown, the best front of all the study's runs is used, and values then compare only within one study.
    `Study` lists the indicators. A method that takes an `indicator` defaults to the study's own.

    Attributes:
        table: A pandas DataFrame with a row for each run. Its columns are `problem`, `algorithm`, `seed`,
            every indicator, `points` (the size of the front), `evaluations` (NaN if unknown), `failures`
            (failed evaluations), and each setting in which two algorithms of one class differ.
        results: Each finished cell's `Result`, which is a sweep over the seeds, by the pair of labels
            `(problem, algorithm)`.
        failures: The error message of each cell that failed, by the same pair of labels.
        indicator: The name of the study's own indicator.
    """

    def __init__(
        self,
        stored: list[tuple[Cell, Path | None, dict]],
        failures: dict[tuple[str, str], str],
        indicator: str,
    ) -> None:
        self.failures, self.indicator = failures, indicator
        self.results: dict[tuple[str, str], Result] = {
            (cell.problem_label, cell.algorithm_label): content["result"] for cell, _, content in stored
        }
        self._provenance = [
            {
                "problem": cell.problem_label,
                "algorithm": cell.algorithm_label,
                "file": path and f"cells/{path.name}",
            }
            | {
                "settings": str(format_setting(cell.algorithm)),
                "revision": getattr(cell.algorithm, "revision", None),
                "seconds": content["seconds"],
                **content["environment"],
            }
            for cell, path, content in stored
        ]
        self._problems = {cell.problem_label: cell.problem for cell, _, _ in stored}
        self._notes: dict[str, None] = {}
        self.table = self._build_table([cell for cell, _, _ in stored])

    def _build_table(self, cells: list[Cell]) -> pd.DataFrame:
        """Score every run, and return the value for `table`."""
        varying, rows = _find_varying_settings(cells), []
        for _, group in itertools.groupby(cells, lambda cell: cell.problem_label):
            fronts = {cell: extract_fronts(self.results[cell.labels]) for cell in group}
            yardstick = FrontScorer.of(next(iter(fronts)).problem, itertools.chain(*fronts.values()))
            for cell, runs in fronts.items():
                result = self.results[cell.labels]
                settings = [format_setting(getattr(cell.algorithm, name, None)) for name in varying]
                seeds = cell.options["seeds"] if result.state.seed is None else result.state.seed.tolist()
                for seed, f, evaluations, failures in zip(
                    seeds, runs, result.evaluations, result.failures, strict=True
                ):
                    counts = len(f), np.nan if evaluations == UNKNOWN else int(evaluations), int(failures)
                    rows.append([*cell.labels, seed, *yardstick.score(f).values(), *counts, *settings])
            self._notes[yardstick.note] = None
        return pd.DataFrame(rows, columns=_COLUMNS + varying)

    def _resolve_indicator(self, indicator: str | None) -> str:
        """Return the name of the given indicator after checking it, or the study's own for None."""
        return checks.one_of("indicator", indicator or self.indicator, HIGHER_IS_BETTER)

    def summary(self, indicator: str | None = None, form: str = "median") -> pd.DataFrame:
        """Summarise each cell over its seeds, and test it against the baseline, the first algorithm.

        The test is the two-sided Wilcoxon rank-sum (Mann-Whitney U) test at the 5% level, with the
        Holm-Bonferroni correction within each problem.

        Args:
            indicator: The indicator to compare. The default is the study's.
            form: "median", or "mean" for the columns `mean` and `std`, the sample standard deviation, in
                place of the median and quartiles. The test is the same.

        Returns:
            A DataFrame with a row for each finished cell. Its columns are `problem`, `algorithm`, `median`,
                the quartiles `q1` and `q3`, the p-value `p`, the corrected p-value `p_holm`, and `verdict`.
                The verdict is "+" for better than the baseline, "-" for worse, "=" for no significant
                difference, or "?" if the seeds are too few to tell. The baseline's own rows have no p-values
                and an empty verdict.
        """
        indicator, rows = self._resolve_indicator(indicator), []
        columns = _FORMS[checks.one_of("form", form, _FORMS)]
        table = self.table.fillna({"spacing": np.inf})  # an empty front has no spacing, so it ranks last
        for problem, runs in table.groupby("problem", sort=False):
            samples = {
                name: cell[indicator].to_numpy() for name, cell in runs.groupby("algorithm", sort=False)
            }
            baseline = self.table["algorithm"].iloc[0]
            others = {
                name: values for name, values in samples.items() if name != baseline and baseline in samples
            }
            tests = statistics.compare_with_baseline(
                samples.get(baseline, []), others, HIGHER_IS_BETTER[indicator]
            )
            for name, values in samples.items():
                low, median, high = statistics.quartiles(values)
                figures = (median, low, high) if form == "median" else statistics.mean_and_deviation(values)
                rows.append([problem, name, *figures, *tests.get(name, (np.nan, np.nan, ""))])
        return pd.DataFrame(rows, columns=["problem", "algorithm", *columns, "p", "p_holm", "verdict"])

    def friedman(self, indicator: str | None = None) -> tuple[pd.Series, float]:
        """Rank the algorithms over all problems by their medians, and run the Friedman test.

        Only the problems on which every algorithm finished are used.

        Args:
            indicator: The indicator to rank by. The default is the study's.

        Returns:
            A Series of each algorithm's mean rank, where 1 is best, and the p-value for the hypothesis that
                all algorithms perform alike. The p-value is NaN with fewer than 3 algorithms or 2 problems,
                or if the algorithms tie on every problem.
        """
        medians = self.summary(indicator).pivot(index="problem", columns="algorithm", values="median")
        medians = medians[list(self.table["algorithm"].unique())].dropna()
        if medians.empty:
            return pd.Series(np.nan, index=medians.columns, name="mean rank"), np.nan
        ranks, p_value = statistics.friedman_test(
            medians.to_numpy() * (-1 if HIGHER_IS_BETTER[self._resolve_indicator(indicator)] else 1)
        )
        return pd.Series(ranks, index=medians.columns, name="mean rank"), p_value

    def _format_rows(self, indicator: str | None, form: str) -> list[list[Any]]:
        """Return the rows of the comparison table, which all its formats share."""
        ranks, _ = self.friedman(indicator)
        rows: list[list[Any]] = [["problem", *ranks.index]]
        summary = self.summary(indicator, form).rename(columns={form: "centre"})
        summary["spread"] = summary["q3"] - summary["q1"] if form == "median" else summary["std"]
        for problem, cells in summary.groupby("problem", sort=False):
            best = cells["centre"].agg(
                "max" if HIGHER_IS_BETTER[self._resolve_indicator(indicator)] else "min"
            )
            texts = {
                cell.algorithm: (tables.Bold if cell.centre == best else str)(
                    f"{cell.centre:#.4g} ({cell.spread:.1e}) {cell.verdict}".strip()
                )
                for cell in cells.itertuples()
            }
            rows.append([problem, *(texts.get(name, "failed") for name in ranks.index)])
        evaluations = self.table.groupby("algorithm", sort=False)["evaluations"].mean()
        counts = [
            "evaluations",
            *("unknown" if np.isnan(n) else f"{n:,.0f}" for n in evaluations[ranks.index]),
        ]
        verdicts = summary.groupby("algorithm")["verdict"].sum()
        totals = ["+/-/=", *(_count_verdicts(verdicts[name]) for name in ranks.index)]
        return [*rows, ["Friedman rank", *(f"{rank:.2f}" for rank in ranks)], counts, totals]

    def _format_caption(self, indicator: str | None, form: str) -> str:
        """Return the table's caption, which explains its marks and says where the study was run."""
        (ranks, p_value), summary = self.friedman(indicator), self.summary(indicator)
        friedman, too_few = "" if np.isnan(p_value) else f"Friedman test: p = {p_value:.2g}. ", ""
        if friedman:
            finished = (summary.groupby("problem").size() == len(ranks)).sum()
            if finished < (needed := statistics.count_problems_needed(len(ranks))):
                friedman = f"Too few problems for a Friedman test, which needs {needed}. "
        if (summary["verdict"] == "?").any():
            seeds_needed = statistics.count_seeds_needed(len(ranks) - 1)
            too_few = f"? means too few seeds to tell: {seeds_needed} are needed.\n"
        setups = sorted(
            {
                f"jmopso {cell['jmopso']}, JAX {cell['jax']}, {cell['device']}"
                for cell in self._provenance
                if cell["file"]
            }
        )
        runs = self.table.groupby(["problem", "algorithm"]).size()
        seeds = " to ".join(map(str, sorted({runs.min(), runs.max()})))
        notes = "".join(f"{note}\n" for note in self._notes if note)
        if form == "mean":
            notes += "The Friedman ranks are those of the medians.\n"
        heading = "Median (interquartile range)" if form == "median" else "Mean (standard deviation)"
        return (
            f"{heading} of {self._resolve_indicator(indicator)} "
            f"over {seeds} seeds, on normalised objectives.\n"
            "Against the first algorithm: + better, - worse, = no difference (rank-sum test, Holm, 5%).\n"
            f"{too_few}{notes}{friedman}Run with {'; '.join(setups) or 'other tools'}.\n"
        )

    def to_markdown(self, indicator: str | None = None, form: str = "median") -> str:
        """Format the comparison as a Markdown table with a caption.

        The table has a row for each problem and a column for each algorithm. An entry gives the median, the
        interquartile range in brackets and the verdict of `summary`, and the best median of a row is bold.
        The last three rows give the Friedman ranks, the mean number of evaluations, and on how many problems
        each algorithm is better than the first, worse, or not shown to differ.

        Args:
            indicator: The indicator to compare. The default is the study's.
            form: "median", or "mean" for the mean and the standard deviation.

        Returns:
            The Markdown text.
        """
        table = tables.format_markdown(self._format_rows(indicator, form))
        return f"{table}\n{self._format_caption(indicator, form)}"

    def to_latex(self, indicator: str | None = None, form: str = "median") -> str:
        """Format the table of `to_markdown` as LaTeX, with its caption as comments above it.

        Args:
            indicator: The indicator to compare. The default is the study's.
            form: "median", or "mean" for the mean and the standard deviation.

        Returns:
            The LaTeX text.
        """
        comments = "".join(f"% {line}\n" for line in self._format_caption(indicator, form).splitlines())
        return comments + tables.format_latex(self._format_rows(indicator, form))

    def __repr__(self) -> str:
        if not self.results:
            return (
                f"No cell finished. The first error: {tables.format_cell(next(iter(self.failures.values())))}"
            )
        table = tables.format_plain(self._format_rows(None, "median"))
        return f"{table}\n\n{self._format_caption(None, 'median')}"

    def _repr_markdown_(self) -> str | None:
        return self.to_markdown() if self.results else None

    def write(self, out: str | os.PathLike[str]) -> None:
        """Write the tables and figures to a folder. `Study.run` has done this for its own folder.

        The files are:

        - runs.csv, which is `table`;
        - summary.csv, summary.md and summary.tex, from `summary`, `to_markdown` and `to_latex`;
        - provenance.json, with each cell's settings, revision, versions, device, seconds and file, and the
          failures;
        - figures, each as PNG and as PDF: boxes and fronts; convergence, if anything was recorded; ranks, if
          there are several problems and algorithms; and settings, if some vary.

        If the folder's tables hold runs that this report lacks, they are first moved to a subfolder named
        `earlier`.

        Args:
            out: The folder, which is made if it does not exist.
        """
        failures = [
            {"problem": problem, "algorithm": algorithm, "error": error}
            for (problem, algorithm), error in self.failures.items()
        ]
        summary = self.summary().replace({"verdict": _VERDICTS})
        texts = {
            "runs.csv": tables.format_frame(self.table),
            "summary.csv": tables.format_frame(summary),
            "summary.md": self.to_markdown(),
            "summary.tex": self.to_latex(),
            "provenance.json": json.dumps({"cells": self._provenance, "failures": failures}, indent=1),
        }
        if _read_run_labels(Path(out) / "runs.csv") - _read_run_labels(io.StringIO(texts["runs.csv"])):
            disk.set_aside(Path(out), [*texts, *pictures.FILES])
        for name, text in texts.items():
            with disk.write_atomically(Path(out) / name) as file:
                file.write(text.encode())
        if len(self.table):
            pictures.draw(Path(out), self, self._problems)


def _count_verdicts(verdicts: str) -> str:
    """Return the totals of an algorithm's verdicts, such as "3/0/2", or "" for the baseline."""
    totals = "/".join(str(verdicts.count(mark)) for mark in "+-=") if verdicts else ""
    return totals + (f" ({verdicts.count('?')} ?)" if "?" in verdicts else "")


def _read_run_labels(file: Path | IO[str]) -> set[tuple]:
    """Return the problem, algorithm and seed of each run in a runs.csv file."""
    try:
        return set(
            pd.read_csv(file, dtype=str, usecols=_COLUMNS[:3], na_filter=False).itertuples(index=False)
        )
    except FileNotFoundError:
        return set()
    except ValueError:  # some other file has this name, so have it set aside and not overwritten
        return {()}


def _find_varying_settings(cells: list[Cell]) -> list[str]:
    """Return the names of the settings in which two algorithms of one class differ."""
    first: dict[type, Any] = {}
    names = (
        field.name
        for cell in cells
        if isinstance(cell.algorithm, Algorithm)
        for field in dataclasses.fields(cell.algorithm)
        if getattr(first.setdefault(type(cell.algorithm), cell.algorithm), field.name)
        != getattr(cell.algorithm, field.name)
    )
    return list(dict.fromkeys(names))


def format_setting(setting: Any) -> Any:
    """Return a setting as a table shows it: a function by its name, and a tuple of equal values as one."""
    if isinstance(setting, tuple) and not any(map(callable, setting)):
        return setting[0] if len(set(setting)) == 1 else str(setting)
    return fingerprint.function_name(setting) if callable(setting) or isinstance(setting, tuple) else setting
