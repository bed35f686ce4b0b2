"""Warm starts: builds part of the initial population from a user's points, a table or an earlier result."""

import contextlib
from types import ModuleType
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jmopso._jax.settings import x64_mode
from jmopso._jax.tracing import has_tracer
from jmopso.algorithms.base import SearchMethod
from jmopso.core.focus import prefer_focus
from jmopso.core.kinds import Kind
from jmopso.core.layout import Layout
from jmopso.core.points import Points
from jmopso.core.problem import Problem
from jmopso.core.result import Result
from jmopso.core.table import from_columns, objective_names, variable_names
from jmopso.kernels import crowding

if TYPE_CHECKING:
    import pandas as pd

_select_by_crowding = jax.jit(crowding.best_by_rank_and_crowding, static_argnums=2)


class Start(NamedTuple):
    """The starting points, padded to the size of the initial population."""

    x: np.ndarray | jax.Array  # flat positions, of shape `(size, n_var)`
    given: np.ndarray | jax.Array  # the mask of the rows that hold a point; the others are sampled at random
    # Mixed into the random key, so that a run from a result does not repeat that result's random numbers.
    salt: np.ndarray | jax.Array


def read_start(start: Any, problem: Problem, algorithm: SearchMethod) -> Start | None:
    """Validate the user's `start` argument, and convert it to the flat positions of an initial population."""
    if start is None:
        return None
    xp: ModuleType = jnp if has_tracer(start) else np
    layout, salt, size = problem.layout, np.zeros(4, np.uint32), algorithm._initial_size
    if isinstance(start, Result):
        # A loaded result may hold a dict in place of the user's class.
        old_layout = start._first_state.space.layout
        if old_layout.shapes != layout.shapes:
            raise ValueError(
                f"start has variables of shapes {old_layout.shapes}, but the problem {layout.shapes}"
            )
        values = old_layout.structure.flatten_up_to(start.x)
        if xp is np:
            values = [
                _convert_categorical(leaf, old_kind, kind, old_layout.host, layout.host)
                for leaf, old_kind, kind in zip(values, old_layout.leaf_kinds, layout.leaf_kinds, strict=True)
            ]
        x = layout.flatten(layout.structure.unflatten(values), "start", xp)
        x, given = _select_from_result(start, x.reshape(-1, layout.n_var), size, xp)
        salt = xp.tile(xp.asarray(start._first_state.key).reshape(-1, 2)[0], 2)
    else:
        x = _read_table(start, problem, size) if hasattr(start, "iloc") else None
        x = xp.atleast_2d(_flatten_points(start, layout, xp) if x is None else x)
        if algorithm._reuses_start and x.ndim == 2 and len(x) > size:
            x = x[np.linspace(0, len(x) - 1, size).round().astype(int)]
        if x.ndim != 2 or len(x) > size:
            raise ValueError(
                f"start has shape {x.shape}, but at most size={size} rows fit: raise size or drop rows"
            )
        given = np.ones(len(x), bool)
    if not has_tracer(x) and not problem.has_traced_bounds:
        _check_bounds(x, given, problem)
    padding = size - len(x)
    return Start(xp.pad(x, ((0, padding), (0, 0))), xp.pad(given, (0, padding)), salt)


def _flatten_points(start: Any, layout: Layout, xp: ModuleType) -> Any:
    """Flatten one point, points that are stacked along a leading axis, or a list of points."""

    def flatten(tree: Any) -> Any:
        try:
            return layout.flatten(tree, "start", xp)
        except ValueError:  # an Equinox model also has functions and flags as leaves, which are no variables
            arrays = jax.tree.map(lambda leaf: leaf if hasattr(leaf, "shape") else None, tree)
            with contextlib.suppress(ValueError):
                return layout.flatten(arrays, "start", xp)
            raise

    try:
        return flatten(start)
    except ValueError:
        with contextlib.suppress(ValueError):
            if isinstance(start, list | tuple):
                return xp.stack(list(map(flatten, start)))
        raise


def repeat_given(x: jax.Array, given: jax.Array) -> jax.Array:
    """Fill all rows with the `given` ones in turn."""
    order = jnp.argsort(~given, stable=True)
    return x[order[jnp.arange(len(x), dtype=jnp.int32) % given.sum(dtype=jnp.int32).clip(min=1)]]


def add_known_points(
    start: Start | None,
    x: np.ndarray,
    values: tuple[np.ndarray, np.ndarray],
    problem: Problem,
    size: int,
    focus: np.ndarray | None,
) -> tuple[Start | None, int]:
    """Fill the free rows of `start` with the best of some evaluated points, and count the points added.

    `x` holds their flat positions, and `values` their objectives, in the user's signs, and violations.
    """
    if not len(x):
        return start, 0
    given, salt = (x[:0], np.zeros(4, np.uint32)) if start is None else (start.x[start.given], start.salt)
    known = select_best_known(x, values, problem, size - len(given), focus)
    both = np.concatenate([given, known.x])
    padded = np.pad(both, ((0, size - len(both)), (0, 0)))
    return Start(padded, np.arange(size) < len(both), salt ^ np.uint32(len(x))), known.size


def select_best_known(
    x: np.ndarray,
    values: tuple[np.ndarray, np.ndarray],
    problem: Problem,
    count: int,
    focus: np.ndarray | None,
) -> Points:
    """Select at most `count` distinct points from evaluated ones, and negate their maximised objectives."""
    f, violation = values[0] * np.where(problem.maximize, -1, 1), values[1]
    rows = select_best_indices(x, f, prefer_focus(f, violation, focus), count)
    columns: list[Any] = [x[rows], f[rows], violation[rows]]
    return Points(*columns)


def select_best_indices(x: np.ndarray, f: np.ndarray, violation: np.ndarray, count: int) -> np.ndarray:
    """Return the indices of at most `count` distinct, finite points, by Pareto rank and crowding distance."""
    rows = np.flatnonzero(np.isfinite(f).all(axis=1) & np.isfinite(violation))
    rows = rows[np.unique(x[rows], axis=0, return_index=True)[1]]
    if len(rows) > count:
        with x64_mode(True):
            rows = rows[np.asarray(_select_by_crowding(f[rows], violation[rows], count))]
    return rows


def exclude_duplicates(x: jax.Array, given: jax.Array) -> jax.Array:
    """Clear the mask `given` for rows that repeat an earlier row. Duplicates leave nothing to recombine."""
    # Sorting by a fixed random projection puts equal rows next to each other.
    weights = jnp.asarray(np.random.default_rng(0).uniform(1, 2, (1, x.shape[1])), x.dtype)
    order = jnp.argsort(jnp.where(given, (x * weights).sum(axis=1), jnp.inf), stable=True)
    repeats = (x[order[1:]] == x[order[:-1]]).all(axis=1) & given[order[:-1]]
    return given & ~jnp.zeros_like(given).at[order[1:]].set(repeats)


def _convert_categorical(leaf: Any, old: Kind, new: Kind, holds_options: bool, needs_options: bool) -> Any:
    """Convert a categorical variable of an earlier result for this problem. Other variables pass unchanged.

    Values are matched by option and not by index, because the options may have been reordered. A host problem
    holds the options themselves, and any other problem holds their indices.
    """
    if not (old.options and new.options):
        return leaf
    options = leaf if holds_options else old.labels[np.asarray(leaf)]
    return options if needs_options else np.vectorize(new.index, otypes=[int])(np.asarray(options, object))


def _read_table(table: "pd.DataFrame | pd.Series", problem: Problem, size: int) -> np.ndarray | None:
    """Read flat positions from a pandas table. If it has too many rows and has objectives, keep the best.

    Returns None if no column names a variable, so that the table is read as a plain array.
    """
    table = table.to_frame().T if table.ndim == 1 else table
    names = objective_names(problem.names, problem.n_obj)
    if problem.variables is None and not set(variable_names(problem.layout, names)) & set(table.columns):
        return None
    x = from_columns(problem.layout, table, names, "start")
    if len(x) <= size or not set(names) <= set(table.columns):
        return x
    f = table[names].to_numpy(float) * np.where(problem.maximize, -1, 1)
    return x[np.asarray(_select_by_crowding(f, np.zeros(len(f)), size))]


def _select_from_result(
    result: Result, x: np.ndarray, size: int, xp: ModuleType
) -> tuple[np.ndarray, np.ndarray]:
    """Return a result's best `size` positions, and the mask of those that hold a successful evaluation.

    The runs of a sweep are pooled. The arrays are JAX's if `xp` is `jnp`.
    """
    f = result._first_state.space.signed(jnp.reshape(result.f, (len(x), -1)))
    violation = jnp.ravel(result.violation)
    if result.removed is not None:
        violation = jnp.where(jnp.ravel(result.removed), jnp.inf, violation)
    rows = xp.asarray(_select_by_crowding(f, violation, size) if len(x) > size else np.arange(len(x)))
    return x[rows], xp.asarray(violation)[rows] < np.inf


def _check_bounds(x: np.ndarray, given: np.ndarray, problem: Problem) -> None:
    layout, (lower, upper) = problem.layout, problem.box()
    # A point on a bound may have been rounded past it in float32.
    eps, is_log = np.finfo(np.float32).eps, layout.is_log()
    inside = (x >= lower - eps * (abs(lower) + is_log)) & (x <= upper + eps * (abs(upper) + is_log))
    for row, column in np.argwhere(~inside & given[:, None])[:1].tolist():
        kind = layout.entry_kinds()[column]
        value, low, high = (kind.display_value(p[column]) for p in (x[row], lower, upper))
        raise ValueError(
            f"start row {row} has {layout.names()[column]} = {value:g}, "
            f"which is outside the bounds [{low:g}, {high:g}]"
        )
