"""Dominance, ranks and spacing of a set of objective vectors.

Every function takes `f` of shape `(n, n_obj)` and works under `jit` and `vmap`. Rows where `mask` is
False are padding, and change nothing. One rule holds throughout: a row that is not finite is worst;
then the lower `violation` wins; then Pareto dominance decides.

JAX arrays, traced or not, are answered in JAX. Anything else is answered in NumPy, at its own precision.
Columns of a result's table keep their directions, unless `maximize` is given.
"""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, ParamSpec

import jax
import jax.numpy as jnp
import numpy as np

from jmopso._jax.settings import x64_mode
from jmopso._jax.tracing import has_tracer, untraced
from jmopso.core import checks
from jmopso.core.arrays import on_host
from jmopso.core.directions import reads_tables
from jmopso.core.pytree import float_dtype
from jmopso.kernels import crowding, dominance, pairs, ranking
from jmopso.kernels.pairs import Columns, columns

__all__ = ["crowding_distance", "dominance_matrix", "nearest", "non_dominated", "ranks", "spacing_distance"]

_P = ParamSpec("_P")


def _in_kind(*, measures: bool) -> Callable[[Callable[_P, Any]], Callable[_P, Any]]:
    """Answer NumPy in NumPy. What `measures` needs the values, not just their order, so it may need x64."""

    def decorate(function: Callable[_P, Any]) -> Callable[_P, Any]:
        @functools.wraps(function)
        def answer(*args: _P.args, **options: _P.kwargs) -> Any:
            given = dict(enumerate(args)) | options
            points = [value for key, value in given.items() if key in (0, 1, "f", "front")]
            if has_tracer(args, options) or any(isinstance(value, jax.Array) for value in points):
                return function(*args, **options)
            dtype = np.result_type(np.float32, *(checks.point_set("f", value).dtype for value in points))
            precision = x64_mode(dtype != np.float32) if measures else contextlib.nullcontext()
            with untraced(), precision:
                return on_host(np.array(function(*args, **options)))

        return reads_tables(answer)

    return decorate


@_in_kind(measures=False)
def dominance_matrix(
    f: Any, *, violation: Any = None, mask: Any = None, maximize: Any = False, strong: bool = False
) -> Any:
    """`(n, n)` flags: entry `[i, j]` says that row i dominates row j.

    With `strong`, row i must be better in every objective, not just in one.
    """
    f, violation, mask = _comparable(f, violation, mask, maximize)
    checks.fits_in_memory(len(f) ** 2, "the dominance matrix", "use ranks or non_dominated, which need none")
    return _matrix(f, violation, mask, strong)


@_in_kind(measures=False)
def non_dominated(
    f: Any, *, violation: Any = None, mask: Any = None, maximize: Any = False, weak: bool = False
) -> Any:
    """`(n,)` flags of the finite rows that no row dominates. Copies are all kept.

    With `weak`, the weakly Pareto optimal rows: those that no row beats in every objective.

    >>> non_dominated([[1, 2], [1, 3], [2, 1]]).tolist()
    [True, False, True]
    """
    return _first_front(*_comparable(f, violation, mask, maximize), weak)


@_in_kind(measures=False)
def ranks(f: Any, *, violation: Any = None, mask: Any = None, maximize: Any = False) -> Any:
    """`(n,)` indices of each row's front, from 0. Masked rows get `n`.

    >>> ranks([[1, 2], [1, 3], [2, 2], [1, 2]]).tolist()
    [0, 1, 1, 0]
    """
    return _ranks(*_comparable(f, violation, mask, maximize))


@_in_kind(measures=True)
def crowding_distance(f: Any, *, mask: Any = None) -> Any:
    """`(n,)` sums over objectives of the gap between a row's two neighbours, over that objective's range.

    The ends are infinite, a flat objective adds nothing, and masked or non-finite rows get 0.
    """
    return _crowding(*_finite_rows(f, mask))


@_in_kind(measures=True)
def spacing_distance(f: Any, *, mask: Any = None) -> Any:
    """`(n,)` L1 distances to the nearest other row. Infinite for a lone, masked or non-finite row."""
    return _spacing(*_finite_rows(f, mask))


@_in_kind(measures=True)
def nearest(f: Any, front: Any, *, mask: Any = None) -> Any:
    """For each row of `f`, the index of the nearest row of `front` in L1. `mask` picks rows of `front`.

    Ties go to the first; so a non-finite row of `f` gets the first usable row, or 0 if there is none.
    """
    f, (front, mask) = _finite_rows(f, None)[0], _finite_rows(front, mask)
    if f.shape[1] != front.shape[1] or not len(front):
        raise ValueError(
            f"f has shape {f.shape} and front {front.shape}: front needs rows of the same length"
        )
    return _nearest(f, front, mask)


def _comparable(f: Any, violation: Any, mask: Any, maximize: Any) -> tuple[jax.Array, jax.Array, jax.Array]:
    f = checks.point_set("f", f)
    violation = (
        np.zeros(len(f), np.float32) if violation is None else checks.per_row("violation", violation, f)
    )
    signs = np.where(checks.flags("maximize", maximize, f.shape[1], "objective"), -1, 1)
    f = _narrowed(f) * jnp.asarray(signs[None, :], float_dtype())
    if isinstance(violation, np.ndarray):
        violation = np.maximum(violation, 0)
    return f, _narrowed(violation[:, None])[:, 0], checks.row_mask(mask, f)


def _narrowed(values: Any) -> jax.Array:
    """`values` in JAX's float dtype. Integers and wider floats become their order, which survives."""
    if not has_tracer(values) and (
        values.dtype.kind in "iu" or values.dtype.itemsize > float_dtype().itemsize
    ):
        order = np.stack(
            [np.searchsorted(np.sort(column), column) for column in np.asarray(values).T], axis=1
        )
        values = np.where(np.isfinite(values), order, np.nan)
    return jnp.asarray(values).astype(float_dtype())


def _finite_rows(f: Any, mask: Any) -> tuple[jax.Array, jax.Array]:
    f = jnp.asarray(checks.point_set("f", f)).astype(float_dtype())
    return f, checks.row_mask(mask, f) & pairs.every(map(jnp.isfinite, columns(f)))


@functools.partial(jax.jit, static_argnums=3)
def _matrix(f: jax.Array, violation: jax.Array, mask: jax.Array, strong: bool) -> jax.Array:
    f, violation = dominance.clean(f, violation, mask)
    rows = [violation, *columns(f)]
    beats = dominance.dominates([a[:, None] for a in rows], [b[None, :] for b in rows], strongly=strong)
    return beats & mask[None, :]


@functools.partial(jax.jit, static_argnums=3)
def _first_front(f: jax.Array, violation: jax.Array, mask: jax.Array, weak: bool) -> jax.Array:
    if not len(f):
        return mask
    return dominance.first_front(*dominance.clean(f, violation, mask), weak=weak)


@jax.jit
def _ranks(f: jax.Array, violation: jax.Array, mask: jax.Array) -> jax.Array:
    if not len(f):
        return jnp.zeros(0, jnp.int32)
    return jnp.where(mask, ranking.ranks(*dominance.clean(f, violation, mask)), len(f))


@jax.jit
def _crowding(f: jax.Array, mask: jax.Array) -> jax.Array:
    if not len(f):
        return f[:, 0]
    return jnp.where(mask, crowding.distance(jnp.where(mask[:, None], f, 0), (~mask).astype(jnp.int32)), 0)


@jax.jit
def _spacing(f: jax.Array, mask: jax.Array) -> jax.Array:
    def apart(a: Columns, b: Columns) -> jax.Array:
        return jnp.where(a[0] == b[0], jnp.inf, pairs.l1(a[1:], b[1:]))

    if not len(f):
        return f[:, 0]
    index = pairs.indices(len(f))
    others, own = ([index, *(jnp.where(mask, c, absent) for c in columns(f))] for absent in (jnp.inf, 0))
    return jnp.where(mask, pairs.least(apart, others, own), jnp.inf)


@jax.jit
def _nearest(f: jax.Array, front: jax.Array, mask: jax.Array) -> jax.Array:
    others = [jnp.where(mask, column, jnp.inf) for column in columns(front)]
    finite = pairs.every(map(jnp.isfinite, columns(f)))
    found = pairs.cheapest(pairs.l1, others, [jnp.where(finite, column, 0) for column in columns(f)])
    return jnp.where(finite & pairs.take(mask, found), found, pairs.first(mask))
