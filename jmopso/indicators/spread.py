"""How evenly a front is covered. These need no reference."""

from typing import Any

from jmopso.core import checks
from jmopso.indicators.inputs import least, read


def spacing(f: Any, *, mask: Any = None) -> Any:
    """Schott's spacing: the sample standard deviation of each point's L1 distance to its nearest neighbour.

    0 is perfectly even, and is also given for one point. An empty front gives NaN.
    """
    xp, f, mask, _ = read(f, mask)
    n = mask.sum().astype(f.dtype)
    counted = mask & (n > 1)
    nearest = xp.where(counted, least(xp, lambda gap: abs(gap).sum(axis=-1), f, f, mask, skip_self=True), 0)
    deviation = xp.where(counted, nearest - nearest.sum() / xp.maximum(n, 1), 0)
    return xp.where(n > 0, xp.sqrt((deviation**2).sum() / xp.maximum(n - 1, 1)), xp.nan)[()]


def cover_rate(f: Any, *, mask: Any = None, bins: int | None = None) -> Any:
    """The share of `bins` equal parts of each objective's own range that hold a point, averaged.

    By default there are as many bins as points. 1 is best; an empty front gives 0.
    """
    xp, f, mask, _ = read(f, mask)
    rows = mask[:, None]
    parts = xp.maximum(mask.sum(), 1) if bins is None else xp.asarray(checks.whole_number("bins", bins))
    parts = parts.astype(f.dtype)
    low = xp.where(rows, f, xp.inf).min(axis=0, keepdims=True)
    f = xp.where(rows, f - low, 0)
    span = f.max(axis=0, keepdims=True)
    index = xp.minimum(xp.floor(f / xp.where(span > 0, span, 1) * parts), parts - 1)
    index = xp.sort(xp.where(rows, index, -1), axis=0)
    occupied = xp.diff(index, axis=0, prepend=-xp.ones_like(index[:1])) > 0
    return occupied.sum().astype(f.dtype) / (parts * f.shape[1])
