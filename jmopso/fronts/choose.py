"""Picking one point of a front.

Each function takes a `Result`, its table or an `(n, n_obj)` array, and gives the position of a row: of
`result.front()`, or of what was given. A result's table keeps its directions, unless `maximize` is given.
Objectives are first scaled so that the front spans 0 (best) to 1 (worst). Weights and aspirations may be
dicts by the objectives' names. With an array and `mask`, they work under `jit` too.
"""

import contextlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jmopso import pareto
from jmopso._jax.tracing import has_tracer, is_tracing
from jmopso.core import checks
from jmopso.core.directions import objectives_only, reads_tables
from jmopso.core.result import Result

__all__ = ["knee", "nearest", "weighted"]


@objectives_only
@reads_tables
def knee(front: Any, *, maximize: Any = False, mask: Any = None) -> Any:
    """The point that bulges farthest from the plane through the front's extremes: the least scaled sum.

    A flat or concave front has no such point, and gives its most balanced one.

    >>> knee([[0, 10], [1, 2], [5, 1], [10, 0]])
    1
    """
    z = _Scaled(front, maximize, mask)
    sums, extremes = z.f.sum(axis=1), z.xp.where(z.mask[:, None], z.f, -1).argmax(axis=0)
    bulges = sums[z.least(sums)] < sums[extremes].min() - 1e-3
    return z.least(z.xp.where(bulges, sums, z.f.max(axis=1)))


@objectives_only
@reads_tables
def weighted(front: Any, weights: Any, *, maximize: Any = False, mask: Any = None) -> Any:
    """The point of least weighted worst objective (Tchebycheff), which can reach concave parts too."""
    z = _Scaled(front, maximize, mask, weights)
    weights = z.per_objective("weights", _in_order(front, weights, 0))
    if not has_tracer(weights) and ((weights < 0).any() or not weights.any()):
        raise ValueError(f"weights must be at least 0, and not all 0, not {weights[0].tolist()}")
    worst = (z.f * weights).max(axis=1)
    return z.least(z.xp.where(worst == worst[z.least(worst)], z.f.sum(axis=1), np.inf))


@objectives_only
@reads_tables
def nearest(front: Any, aspiration: Any, *, maximize: Any = False, mask: Any = None) -> Any:
    """The point nearest to `aspiration`, which is in the objectives' own units and signs."""
    z = _Scaled(front, maximize, mask, aspiration)
    aspiration = z.scaled(z.per_objective("aspiration", _in_order(front, aspiration, None)))
    return z.least(((z.f - aspiration) ** 2).sum(axis=1))


def _in_order(front: Any, values: Any, default: Any) -> Any:
    names = front.names if isinstance(front, Result) else list(getattr(front, "columns", ()))
    return checks.by_objective(values, names, default)


class _Scaled:
    """The rows `f` from 0 to 1, and the `mask` of those on the front."""

    def __init__(self, front: Any, maximize: Any, mask: Any, wish: Any = None) -> None:
        if isinstance(front, Result):
            if has_tracer(front) or mask is not None:
                raise TypeError(
                    "under jit, or with a mask, give the arrays, and get a row of result.x: "
                    "choose.knee(result.f, mask=result.mask, maximize=result.maximize)"
                )
            front, maximize = front.front()[1], front.maximize
        xp: Any = jnp if has_tracer(front, mask, wish) else np
        f = checks.point_set("front", front)
        f = xp.asarray(f if has_tracer(f) else np.asarray(f), float)
        with jax.ensure_compile_time_eval() if xp is np and is_tracing() else contextlib.nullcontext():
            self.xp, self.mask = xp, xp.asarray(pareto.non_dominated(f, maximize=maximize, mask=mask))
        if xp is np and not self.mask.any():
            raise ValueError("the front is empty, so there is no point to choose")
        self._signs = np.where(np.broadcast_to(maximize, (1, f.shape[1])), -1, 1).astype(f.dtype)
        self._best, worst = (
            way * xp.where(self.mask[:, None], way * self._signs * f, np.inf).min(axis=0, keepdims=True)
            for way in (1, -1)
        )
        self._span = xp.where(worst > self._best, worst - self._best, 1)
        self.f = xp.where(self.mask[:, None], self.scaled(f), 1)

    def scaled(self, f: Any) -> Any:
        return (f * self._signs - self._best) / self._span

    def least(self, scores: Any) -> Any:
        row = self.xp.where(self.mask, scores, np.inf).argmin()
        return int(row) if self.xp is np else row

    def per_objective(self, name: str, values: Any) -> Any:
        values = (jnp if has_tracer(values) else np).asarray(values, self.f.dtype)
        if values.shape != self.f.shape[1:] or not (has_tracer(values) or np.isfinite(values).all()):
            shown = values if has_tracer(values) else values.tolist()
            raise ValueError(
                f"{name} must be {self.f.shape[1]} finite numbers, one per objective, not {shown}"
            )
        return values[None, :]
