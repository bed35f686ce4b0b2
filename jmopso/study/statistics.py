"""Medians, rank-sum tests with Holm's correction, and Friedman ranks."""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

ALPHA = 0.05


def quartiles(values: Any) -> tuple[float, float, float]:
    """The lower quartile, median and upper quartile. Infinite values, from empty fronts, are allowed."""
    ordered = np.sort(np.asarray(values, float))
    with np.errstate(invalid="ignore"):
        between = np.quantile(ordered, [0.25, 0.5, 0.75])
    low, median, high = np.where(
        np.isnan(between), np.quantile(ordered, [0.25, 0.5, 0.75], method="higher"), between
    )
    return float(low), float(median), float(high)


def rank_sum(a: Any, b: Any) -> tuple[float, int]:
    """The two-sided p-value of the Wilcoxon-Mann-Whitney test, and +1 or -1 as `a` tends higher or lower."""
    from scipy import stats  # slow to import, and `jmopso run` does not need it

    test = stats.mannwhitneyu(a, b, alternative="two-sided")
    return float(np.nan_to_num(test.pvalue, nan=1)), int(
        np.sign(np.nan_to_num(test.statistic - len(a) * len(b) / 2))
    )


def holm(p_values: Sequence[float]) -> np.ndarray:
    """P-values adjusted by Holm's step-down method."""
    order, adjusted = np.argsort(p_values), np.empty(len(p_values))
    adjusted[order] = np.maximum.accumulate(np.asarray(p_values)[order] * np.arange(len(order), 0, -1)).clip(
        max=1
    )
    return adjusted


def against(
    baseline: Any, others: Mapping[str, Any], higher_is_better: bool
) -> dict[str, tuple[float, float, str]]:
    """For each other sample: its p-value, that after Holm's correction, and a verdict.

    That is "+" (better), "-", "=", or "?" if samples so small could not show any difference.
    """
    tests, verdicts = [rank_sum(values, baseline) for values in others.values()], {}
    for name, (p, sign), adjusted in zip(others, tests, holm([p for p, _ in tests]), strict=True):
        verdict = "=" if _can_differ(len(baseline), len(others[name]), len(others)) else "?"
        if adjusted < ALPHA:
            verdict = "+" if (sign > 0) == higher_is_better else "-"
        verdicts[name] = p, float(adjusted), verdict
    return verdicts


def _can_differ(first: int, second: int, comparisons: int) -> bool:
    """Whether samples of those sizes that do not overlap would pass the test."""
    return 2 * comparisons / math.comb(first + second, first) < ALPHA


def seeds_needed(comparisons: int) -> int:
    return next(seeds for seeds in itertools.count(1) if _can_differ(seeds, seeds, comparisons))


def problems_needed(algorithms: int) -> int:
    """For Friedman's test to pass where every problem ranks the algorithms alike."""
    from scipy import stats

    return math.floor(stats.chi2.isf(ALPHA, algorithms - 1) / (algorithms - 1)) + 1


def friedman(scores: np.ndarray) -> tuple[np.ndarray, float]:
    """Mean ranks, 1 for the lowest, of `(problems, algorithms)` scores; the p-value, or NaN if too few."""
    from scipy import stats

    testable = scores.shape[1] >= 3 and len(scores) >= 2 and (scores != scores[:, :1]).any()
    p_value = float(stats.friedmanchisquare(*scores.T).pvalue) if testable else np.nan
    return stats.rankdata(scores, axis=1).mean(axis=0), p_value
