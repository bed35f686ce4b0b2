"""Warm starts: the user's points, or an earlier result, as rows of the initial population."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jmopso._jax.settings import x64_mode
from jmopso._jax.tracing import has_tracer
from jmopso.core.kinds import Kind
from jmopso.core.points import Points
from jmopso.core.problem import Problem
from jmopso.core.result import Result
from jmopso.core.table import from_columns, objective_names, variable_names
from jmopso.kernels import crowding

_fittest = jax.jit(crowding.fittest, static_argnums=2)


class Start(NamedTuple):
    """`size` flat rows. Those not `given` are drawn at random."""

    x: Any
    given: Any
    salt: Any  # mixed into the key, so that a run from a result does not repeat that result's draws


def read_start(start: Any, problem: Problem, size: int) -> Start | None:
    if start is None:
        return None
    xp: Any = jnp if has_tracer(start) else np
    layout, salt = problem.layout, np.zeros(4, np.uint32)
    if isinstance(start, Result):
        theirs = start.state.space.layout  # a loaded result may hold a dict in place of the user's class
        if theirs.shapes != layout.shapes:
            raise ValueError(
                f"start has variables of shapes {theirs.shapes}, but the problem {layout.shapes}"
            )
        values = theirs.structure.flatten_up_to(start.x)
        if xp is np:  # by their options, which may have changed places
            values = [
                _as_given(*each, theirs.host, layout.host)
                for each in zip(values, theirs.leaf_kinds, layout.leaf_kinds, strict=True)
            ]
        x = layout.flatten(layout.structure.unflatten(values), "start", xp)
        x, given = _best_of_result(start, x.reshape(-1, layout.n_var), size, xp)
        salt = xp.tile(xp.asarray(start.state.key).reshape(-1, 2)[0], 2)
    else:
        x = _table_rows(start, problem, size) if hasattr(start, "iloc") else None
        x = xp.atleast_2d(layout.flatten(start, "start", xp) if x is None else x)
        if x.ndim != 2 or len(x) > size:
            raise ValueError(
                f"start has shape {x.shape}, but at most size={size} rows fit: raise size or drop rows"
            )
        given = np.ones(len(x), bool)
    if not has_tracer(x) and not problem.has_traced_bounds:
        _check_rows(x, given, problem)
    spare = size - len(x)
    return Start(xp.pad(x, ((0, spare), (0, 0))), xp.pad(given, (0, spare)), salt)


def with_known(
    start: Start | None, x: np.ndarray, values: tuple[np.ndarray, np.ndarray], problem: Problem, size: int
) -> tuple[Start | None, int]:
    """`start` filled up with the best of some evaluated flat points, and how many of them it took."""
    if not len(x):
        return start, 0
    own, salt = (x[:0], np.zeros(4, np.uint32)) if start is None else (start.x[start.given], start.salt)
    known = best_known(x, values, problem, size - len(own))
    both = np.concatenate([own, known.x])
    padded = np.pad(both, ((0, size - len(both)), (0, 0)))
    return Start(padded, np.arange(size) < len(both), salt ^ np.uint32(len(x))), known.size


def best_known(x: np.ndarray, values: tuple[np.ndarray, np.ndarray], problem: Problem, count: int) -> Points:
    """At most that many distinct points, with minimised objectives."""
    f, violation = values[0] * np.where(problem.maximize, -1, 1), values[1]
    rows = best_rows(x, f, violation, count)
    columns: list[Any] = [x[rows], f[rows], violation[rows]]
    return Points(*columns)


def best_rows(x: np.ndarray, f: np.ndarray, violation: np.ndarray, count: int) -> np.ndarray:
    rows = np.flatnonzero(np.isfinite(f).all(axis=1) & np.isfinite(violation))
    rows = rows[np.unique(x[rows], axis=0, return_index=True)[1]]
    if len(rows) > count:
        with x64_mode(True):
            rows = rows[np.asarray(_fittest(f[rows], violation[rows], count))]
    return rows


def distinct(x: jax.Array, given: jax.Array) -> jax.Array:
    """`given` without the rows that repeat an earlier one, which would leave a search nothing to mix."""
    weights = jnp.asarray(np.random.default_rng(0).uniform(1, 2, (1, x.shape[1])), x.dtype)
    order = jnp.argsort(jnp.where(given, (x * weights).sum(axis=1), jnp.inf), stable=True)
    repeats = (x[order[1:]] == x[order[:-1]]).all(axis=1) & given[order[:-1]]
    return given & ~jnp.zeros_like(given).at[order[1:]].set(repeats)


def _as_given(leaf: Any, theirs: Kind, ours: Kind, are_options: bool, wants_options: bool) -> Any:
    if not (theirs.options and ours.options):
        return leaf
    options = leaf if are_options else theirs.labels[np.asarray(leaf)]
    return options if wants_options else np.vectorize(ours.index, otypes=[int])(np.asarray(options, object))


def _table_rows(table: Any, problem: Problem, size: int) -> np.ndarray | None:
    """The rows of a pandas table, or the best `size` of them. None if it is bare numbers, in order."""
    table = table.to_frame().T if table.ndim == 1 else table
    names = objective_names(problem.names, problem.n_obj)
    if problem.variables is None and not set(variable_names(problem.layout, names)) & set(table.columns):
        return None
    x = from_columns(problem.layout, table, names, "start")
    if len(x) <= size or not set(names) <= set(table.columns):
        return x
    f = table[names].to_numpy(float) * np.where(problem.maximize, -1, 1)
    return x[np.asarray(_fittest(f, np.zeros(len(f)), size))]


def _best_of_result(result: Result, x: Any, size: int, xp: Any) -> tuple[Any, Any]:
    """The best `size` evaluated points of a result; the runs of a sweep are pooled."""
    f = result.state.space.signed(jnp.reshape(result.f, (len(x), -1)))
    violation = jnp.ravel(result.violation)
    rows = xp.asarray(_fittest(f, violation, size) if len(x) > size else np.arange(len(x)))
    return x[rows], xp.asarray(violation)[rows] < np.inf


def _check_rows(x: np.ndarray, given: np.ndarray, problem: Problem) -> None:
    layout, (lower, upper) = problem.layout, problem.box()
    # A point on a bound may have been rounded past it in float32.
    slack, logged = np.finfo(np.float32).eps, layout.is_log()
    inside = (x >= lower - slack * (abs(lower) + logged)) & (x <= upper + slack * (abs(upper) + logged))
    for row, column in np.argwhere(~inside & given[:, None])[:1].tolist():
        kind = layout.entry_kinds()[column]
        value, low, high = (kind.shown(p[column]) for p in (x[row], lower, upper))
        raise ValueError(
            f"start row {row} has {layout.names()[column]} = {value:g}, "
            f"which is outside the bounds [{low:g}, {high:g}]"
        )
