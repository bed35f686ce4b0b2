"""Distances between a front and a reference front. Lower is better, and an empty front is infinitely far."""

from typing import Any

import numpy as np

from jmopso.core import checks
from jmopso.core.directions import reads_tables
from jmopso.indicators.inputs import least, read

FORMS = ("mean", "root")


@reads_tables
def gd(f: Any, reference: Any, *, mask: Any = None, maximize: Any = False, form: str = "mean") -> Any:
    """Generational distance: from each point of `f` to its nearest reference point.

    `form="mean"` is the mean of the distances d, as in pymoo and moocore. `form="root"` is
    `sqrt(sum(d^2)) / n`, as in jMetal.
    """
    xp, f, mask, reference = _read(f, reference, mask, maximize)
    return _summed(xp, least(xp, _squared, f, reference, np.ones(len(reference), bool)), mask, form)


@reads_tables
def igd(f: Any, reference: Any, *, mask: Any = None, maximize: Any = False, form: str = "mean") -> Any:
    """Inverted generational distance: from each reference point to its nearest point of `f`.

    >>> [float(igd([[0, 4], [5, 0]], [[0, 1], [1, 0]], form=form)) for form in ("mean", "root")]
    [3.5, 2.5]
    """
    xp, f, mask, reference = _read(f, reference, mask, maximize)
    return _summed(xp, least(xp, _squared, reference, f, mask), np.ones(len(reference), bool), form)


@reads_tables
def igd_plus(f: Any, reference: Any, *, mask: Any = None, maximize: Any = False) -> Any:
    """Mean-form IGD that counts only the objectives in which a point is worse than the reference point."""
    xp, f, mask, reference = _read(f, reference, mask, maximize)
    return xp.sqrt(least(xp, lambda gap: _squared(gap.clip(min=0)), reference, f, mask)).mean()


@reads_tables
def epsilon(f: Any, reference: Any, *, mask: Any = None, maximize: Any = False) -> Any:
    """Additive epsilon: how much `f` must improve in every objective to weakly dominate the reference."""
    xp, f, mask, reference = _read(f, reference, mask, maximize)
    return least(xp, lambda gap: gap.max(axis=-1), reference, f, mask).max()


def _read(f: Any, reference: Any, mask: Any, maximize: Any) -> tuple[Any, Any, Any, Any]:
    if not len(checks.point_set("reference", reference)):
        raise ValueError("reference is empty: give at least one point of the reference front")
    return read(f, mask, reference, maximize)


def _squared(gap: Any) -> Any:
    return (gap * gap).sum(axis=-1)


def _summed(xp: Any, squares: Any, mask: Any, form: str) -> Any:
    squares, n = xp.where(mask, squares, 0), xp.asarray(mask).sum().astype(squares.dtype)
    total = xp.sqrt(squares).sum() if checks.one_of("form", form, FORMS) == "mean" else xp.sqrt(squares.sum())
    return xp.where(n > 0, total / xp.maximum(n, 1), xp.inf)[()]
