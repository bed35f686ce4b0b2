"""The result of `tune`: the winner, the settings that were tried, and the validation on fresh seeds."""

import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jmopso.algorithms.protocol import Algorithm
from jmopso.fronts import tables
from jmopso.indicators.scaled import HIGHER_IS_BETTER
from jmopso.storage import disk
from jmopso.study import statistics
from jmopso.study.report import format_setting

_FILES = ("summary.txt", "settings.csv", "validation.csv", "settings.png", "settings.pdf")


class Tuned:
    """The result of `tune`. Printing it shows the winner's settings, and where it is better or worse.

    Attributes:
        algorithm: The winner.
        table: A pandas DataFrame with a row for each configuration that was tried, the winner first. It has a
            column for each setting; `score`, the geometric mean of how many times further from the front its
            runs ended than the best run; `runs`; the `round`
            in which it first ran; and its median indicator on each problem. The best rows are partly lucky,
            so report the figures of `validation`.
        validation: A DataFrame with a row for each problem, indexed by its label. `given` and `tuned` are the
            medians of the indicator on fresh seeds, and `p` is the p-value of the two-sided rank-sum test.
    """

    def __init__(
        self,
        *,
        algorithm: Algorithm,
        table: pd.DataFrame,
        given: Algorithm,
        has_effect: Mapping[str, bool],
        tuning_problems: Sequence[str],
        samples: Mapping[str, np.ndarray],
        indicator: str,
    ) -> None:
        self.algorithm, self.table = algorithm, table
        self._given, self._has_effect, self._tuning_problems = given, has_effect, tuning_problems
        self._indicator, self._n_seeds = (
            indicator,
            max((each.shape[1] for each in samples.values()), default=0),
        )
        tests = [statistics.rank_sum_test(tuned, before) for before, tuned in samples.values()]
        medians = [[statistics.quartiles(sample)[1] for sample in pair] for pair in samples.values()]
        self.validation = pd.DataFrame(
            [[*pair, p] for pair, (p, _) in zip(medians, tests, strict=True)],
            index=pd.Index(list(samples), name="problem"),
            columns=["given", "tuned", "p"],
            dtype=float,
        )
        # A gain must survive the correction for many tests, and a loss is reported without it.
        self._verdicts, adjusted = {}, statistics.holm_bonferroni([p for p, _ in tests])
        for label, (p, sign), p_holm in zip(samples, tests, adjusted, strict=True):
            is_better = (sign > 0) == HIGHER_IS_BETTER[indicator]
            is_shown = (p_holm if is_better else p) < statistics.ALPHA
            self._verdicts[label] = ("better" if is_better else "worse") if is_shown else "no difference"

    def _conclude(self) -> str:
        if not self._verdicts:
            return (
                "The tuning was interrupted. These are the best settings so far, and they were not validated."
            )
        better, worse = (
            ", ".join(
                tables.format_cell(label) for label, found in self._verdicts.items() if found == verdict
            )
            for verdict in ("better", "worse")
        )
        gain = f"The tuned algorithm is better on {better}." if better else "No gain was shown."
        loss = f" The tuned algorithm is worse on {worse}." if worse else ""
        direction = "higher" if HIGHER_IS_BETTER[self._indicator] else "lower"
        return (
            f"{gain}{loss}{'' if better else ' Keep the algorithm as it was given.'}\n"
            f"Medians of {self._indicator} ({direction} is better) over {self._n_seeds} fresh seeds; "
            "rank-sum test at 5%."
        )

    def _format(self, format_table: Callable[[tables.Rows], str], format_text: Callable[[str], str]) -> str:
        settings: list[list[Any]] = [["setting", "given", "tuned"]]
        for name, has_effect in self._has_effect.items():
            before, after = (format_setting(getattr(each, name)) for each in (self._given, self.algorithm))
            settings.append([name, before, after if has_effect else "no effect, so left as given"])
        problems: list[list[Any]] = [["problem", "tuned on", "given", "tuned", "p", "verdict"]]
        for label, before, after, p in self.validation.itertuples():
            is_seen = "yes" if label in self._tuning_problems else "no"
            problems.append([label, is_seen, before, after, f"{p:.2g}", self._verdicts[label]])
        title = f"{type(self.algorithm).__name__}, tuned in {self.table['runs'].sum():,} runs"
        shown = [format_table(rows).rstrip() for rows in (settings, problems) if len(rows) > 1]
        return "\n\n".join(
            [format_text(title), *shown, "\n".join(map(format_text, self._conclude().splitlines()))]
        )

    def __repr__(self) -> str:
        return self._format(tables.format_plain, str)

    def _repr_markdown_(self) -> str:
        return self._format(tables.format_markdown, tables.escape_markdown)


def write_tuned(out: str | os.PathLike[str], tuned: Tuned) -> Path | None:
    """Write the tables and the map of settings to a folder. Return where earlier files were moved, if any."""
    from jmopso.plots import comparisons, figures  # matplotlib is slow to import

    out, earlier = Path(out), disk.set_aside(Path(out), _FILES)
    texts = (
        f"{tuned}\n",
        tables.format_frame(tuned.table),
        tables.format_frame(tuned.validation.reset_index()),
    )
    for name, text in zip(_FILES, texts, strict=False):
        with disk.write_atomically(out / name) as file:
            file.write(text.encode())
    with figures.save_grid(out / "settings.png", 1, size=(5.5, 4.2)) as (ax,):
        comparisons.settings(tuned, ax=ax)
    return earlier
