"""Non-parametric statistics for comparing algorithms over seeds and problems.

Two algorithms on one problem are compared by the Wilcoxon rank-sum test (the Mann-Whitney U test), with the
Holm-Bonferroni correction for multiple comparisons. Several algorithms over several problems are compared by
the Friedman test, in its chi-squared approximation. SciPy computes both tests.

References:
    Mann and Whitney (1947). On a test of whether one of two random variables is stochastically larger than
        the other. Annals of Mathematical Statistics 18, 50-60.

    Holm (1979). A simple sequentially rejective multiple test procedure. Scandinavian Journal of Statistics
        6, 65-70.

    Friedman (1937). The use of ranks to avoid the assumption of normality implicit in the analysis of
        variance. Journal of the American Statistical Association 32, 675-701.
"""

import itertools
import math
from collections.abc import Mapping, Sequence

import numpy as np

ALPHA = 0.05  # the significance level

Sample = Sequence[float] | np.ndarray


def quartiles(values: Sample) -> tuple[float, float, float]:
    """Return the lower quartile, median and upper quartile. Values may be infinite, as for empty fronts."""
    ordered = np.sort(np.asarray(values, float))
    with np.errstate(invalid="ignore"):
        interpolated = np.quantile(ordered, [0.25, 0.5, 0.75])
    # Interpolation next to an infinite value can give NaN, and then the higher neighbour is taken.
    low, median, high = np.where(
        np.isnan(interpolated), np.quantile(ordered, [0.25, 0.5, 0.75], method="higher"), interpolated
    )
    return float(low), float(median), float(high)


def mean_and_deviation(values: Sample) -> tuple[float, float]:
    """Return the mean and the sample standard deviation, which is NaN for one value or an infinite one."""
    values = np.asarray(values, float)
    has_deviation = len(values) > 1 and np.isfinite(values).all()
    return float(values.mean()), float(values.std(ddof=1)) if has_deviation else np.nan


def rank_sum_test(a: Sample, b: Sample) -> tuple[float, int]:
    """Run the two-sided Wilcoxon rank-sum (Mann-Whitney U) test.

    Returns:
        The p-value, and +1 if `a` tends to be higher than `b`, -1 if lower, or 0 if neither.
    """
    from scipy import stats  # slow to import, and `jmopso run` does not need it

    test = stats.mannwhitneyu(a, b, alternative="two-sided")
    expected_statistic = len(a) * len(b) / 2  # under the null hypothesis
    direction = np.sign(np.nan_to_num(test.statistic - expected_statistic))
    return float(np.nan_to_num(test.pvalue, nan=1)), int(direction)


def holm_bonferroni(p_values: Sequence[float]) -> np.ndarray:
    """Adjust p-values for multiple comparisons by the Holm-Bonferroni step-down method."""
    order, adjusted = np.argsort(p_values), np.empty(len(p_values))
    remaining_tests = np.arange(len(order), 0, -1)
    adjusted[order] = np.maximum.accumulate(np.asarray(p_values)[order] * remaining_tests).clip(max=1)
    return adjusted


def compare_with_baseline(
    baseline: Sample, others: Mapping[str, Sample], higher_is_better: bool
) -> dict[str, tuple[float, float, str]]:
    """Compare each sample with the baseline by the rank-sum test, with the Holm-Bonferroni correction.

    Returns:
        For each of `others`, its p-value, its adjusted p-value and a verdict. The verdict is "+" for
            significantly better, "-" for significantly worse, "=" for no significant difference, or "?" if
            the samples are too small to show any difference.
    """
    tests, verdicts = [rank_sum_test(values, baseline) for values in others.values()], {}
    for name, (p, sign), adjusted in zip(others, tests, holm_bonferroni([p for p, _ in tests]), strict=True):
        verdict = "=" if _can_be_significant(len(baseline), len(others[name]), len(others)) else "?"
        if adjusted < ALPHA:
            verdict = "+" if (sign > 0) == higher_is_better else "-"
        verdicts[name] = p, float(adjusted), verdict
    return verdicts


def _can_be_significant(first: int, second: int, comparisons: int) -> bool:
    """Return whether samples of these sizes could differ significantly, after the correction.

    The smallest two-sided p-value, for samples that do not overlap, is 2 over the number of ways to rank
    them.
    """
    return 2 * comparisons / math.comb(first + second, first) < ALPHA


def count_seeds_needed(comparisons: int) -> int:
    """Return the fewest seeds with which one of that many rank-sum tests could be significant."""
    return next(seeds for seeds in itertools.count(1) if _can_be_significant(seeds, seeds, comparisons))


def count_problems_needed(algorithms: int) -> int:
    """Return the fewest problems with which the Friedman test could be significant.

    Its statistic is largest, at `problems * (algorithms - 1)`, when every problem ranks the algorithms alike.
    """
    from scipy import stats

    return math.floor(stats.chi2.isf(ALPHA, algorithms - 1) / (algorithms - 1)) + 1


def friedman_test(scores: np.ndarray) -> tuple[np.ndarray, float]:
    """Run the Friedman test on scores of shape `(problems, algorithms)`.

    Returns:
        Each algorithm's mean rank, where the lowest score ranks 1, and the p-value. The p-value is NaN with
            fewer than 3 algorithms or 2 problems, or if the algorithms tie on every problem.
    """
    from scipy import stats

    is_testable = scores.shape[1] >= 3 and len(scores) >= 2 and (scores != scores[:, :1]).any()
    p_value = float(stats.friedmanchisquare(*scores.T).pvalue) if is_testable else np.nan
    return stats.rankdata(scores, axis=1).mean(axis=0), p_value
