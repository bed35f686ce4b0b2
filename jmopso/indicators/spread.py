"""Indicators of how evenly a front's points are spread: spacing and cover rate. Neither needs a reference."""

from numpy.typing import ArrayLike

from jmopso.core import checks
from jmopso.indicators.inputs import Front, Scalar, min_distances, read_arguments, reads_results


@reads_results
def spacing(f: Front, *, mask: ArrayLike | None = None) -> Scalar:
    """Compute Schott's spacing, the standard deviation of the distances between nearest neighbours.

    Spacing says nothing about convergence, nor about how much of the true front the points span.

    ```text
    d(a)    = min over b in A, other than a, of (sum over i of |a[i] - b[i]|)
    spacing = sqrt((sum over a in A of (d(a) - mean(d))^2) / (|A| - 1))
    ```

    Here A holds the points in `f`, and i runs over the objectives.

    Args:
        f: Objective values, of shape `(n, n_obj)`. Points that are not finite are ignored. A `Result` gives
            a value for each of its runs.
        mask: Flags of shape `(n,)`. A point whose flag is False is ignored.

    Returns:
        The spacing, as a scalar. It is 0 for evenly spaced points and for a single point, and NaN for an
        empty front.

    Examples:
        >>> import jmopso
        >>> float(jmopso.indicators.spacing([[0, 2], [1, 1], [2, 0]]))
        0.0
        >>> float(jmopso.indicators.spacing([[0, 4], [1, 3], [2, 2], [4, 0]]))  # d is 2, 2, 2 and 4.
        1.0

    References:
        Schott, "Fault tolerant design using single and multicriteria genetic algorithm optimization",
        master's thesis, Massachusetts Institute of Technology, 1995.
    """
    xp, f, mask, _ = read_arguments(f, mask)
    n = mask.sum().astype(f.dtype)
    has_neighbour = mask & (n > 1)
    distances = min_distances(xp, lambda gap: xp.abs(gap).sum(axis=-1), f, f, mask, skip_self=True)
    distances = xp.where(has_neighbour, distances, 0)
    deviations = xp.where(has_neighbour, distances - distances.sum() / xp.maximum(n, 1), 0)
    return xp.where(n > 0, xp.sqrt((deviations**2).sum() / xp.maximum(n - 1, 1)), xp.nan)[()]


@reads_results
def cover_rate(f: Front, *, mask: ArrayLike | None = None, bins: int | None = None) -> Scalar:
    """Compute the cover rate, the fraction of equal bins along each objective that hold a point.

    The bins divide the range of the given points, and not the range of the true front.

    ```text
    cover rate = (sum over i of occupied(i) / B) / M
    ```

    Here M is the number of objectives, B is the number of bins, and occupied(i) counts the bins of objective
    i that hold at least one point.

    Args:
        f: Objective values, of shape `(n, n_obj)`. Points that are not finite are ignored. A `Result` gives
            a value for each of its runs.
        mask: Flags of shape `(n,)`. A point whose flag is False is ignored.
        bins: The number of bins for each objective. By default there are as many bins as points.

    Returns:
        The cover rate, as a scalar from 0 to 1. Higher is better, and an empty front gives 0.

    Examples:
        >>> import jmopso
        >>> float(jmopso.indicators.cover_rate([[0, 4], [1, 3], [4, 0]], bins=8))
        0.375
    """
    xp, f, mask, _ = read_arguments(f, mask)
    is_valid = mask[:, None]
    n_bins = xp.maximum(mask.sum(), 1) if bins is None else xp.asarray(checks.whole_number("bins", bins))
    n_bins = n_bins.astype(f.dtype)
    lowest = xp.where(is_valid, f, xp.inf).min(axis=0, keepdims=True)
    offsets = xp.where(is_valid, f - lowest, 0)
    span = offsets.max(axis=0, keepdims=True)
    bin_index = xp.minimum(xp.floor(offsets / xp.where(span > 0, span, 1) * n_bins), n_bins - 1)
    # After sorting, each rise of the index marks one occupied bin. Ignored points get -1, so they mark none.
    bin_index = xp.sort(xp.where(is_valid, bin_index, -1), axis=0)
    is_new_bin = xp.diff(bin_index, axis=0, prepend=-xp.ones_like(bin_index[:1])) > 0
    return is_new_bin.sum().astype(f.dtype) / (n_bins * f.shape[1])
