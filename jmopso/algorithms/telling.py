"""Reading what `tell` is given, so that every value goes to its own point."""

import weakref
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jmopso._jax.tracing import has_tracer
from jmopso.core import checks, labelled
from jmopso.core.functions import Values, summed_excess
from jmopso.core.problem import Problem
from jmopso.core.pytree import float_dtype
from jmopso.core.state import State
from jmopso.core.table import objective_names
from jmopso.core.variables import read_variables

# Kept beside the states, since a caller may drop the one that `ask` returns. A state is unasked if it came
# from telling one that was asked in plain sight: an `ask` under `jit` leaves no mark, and so causes no error.
_asked, _unasked = weakref.WeakSet[State](), weakref.WeakSet[State]()


def note_ask(*states: State) -> None:
    _asked.update(states)


def note_tell(before: State, after: State) -> None:
    if before in _asked:
        _unasked.add(after)


def check_precision(problem: Problem) -> None:
    """A host problem was checked in float64, but ask and tell run in JAX's precision."""
    if not problem.host or problem.has_traced_bounds:
        return
    if problem.variables is not None:
        read_variables(problem.variables, host=False)
    elif abs(np.array(problem.box())).max() > np.finfo(float_dtype()).max / 2:
        raise ValueError(
            f"the bounds are too large for {float_dtype()}: rescale them, or turn on jax_enable_x64"
        )


def read(
    state: State, f: Any, violation: Any, constraints: Any, equalities: Any, x: Any
) -> tuple[Values, Any]:
    """The values, and the flat points if any were given."""
    space, dtype = state.space, jax.dtypes.canonicalize_dtype(state.x.dtype)
    if x is None and state in _unasked and state not in _asked:
        raise ValueError(
            "this tell follows a tell, so its values belong to no ask: asking twice gives the same points, "
            "and each tell moves on to new ones. Call ask again, or pass the points that you evaluated as x="
        )
    if hasattr(f, "columns"):  # a pandas table, whose labels may name the objectives
        names = objective_names(space.names, space.n_obj)
        if isinstance(f := labelled.by_name(f, names, batched=True), dict):
            f = np.column_stack([f[name] for name in names])
    f, shape = checks.as_array(f), (len(state.x), space.n_obj)
    if f.shape != shape and (*f.shape, 1) != shape:
        raise ValueError(
            f"f has shape {f.shape}, but the last ask needs shape {shape}, inactive rows included"
        )
    f = f.reshape(shape)
    if isinstance(f, np.ndarray) and f.dtype == np.float64 and float_dtype() == np.float32:
        _check_rounding(f)
    g, h = _rows("constraints", constraints, state), _rows("equalities", equalities, state)
    if violation is None:
        for name, given in {"constraints": constraints, "equalities": equalities}.items():
            if given is None and getattr(space.traits, f"n_{name}"):
                raise ValueError(f"the problem has {name}, and none were told: pass {name}= or violation=")
        tolerance = Problem.tolerance if space.tolerance is None else space.tolerance
        violation = summed_excess(g, h, tolerance) if g.size + h.size else np.zeros(len(f))
    violation, f = checks.per_row("violation", violation, f).astype(dtype), f.astype(dtype)
    if x is not None:
        if (x := space.layout.flatten(x)).shape != state.x.shape:
            raise ValueError(f"x has shape {x.shape}, but the last ask had shape {state.x.shape}")
        f = _only_inside(state, x, f)
    return Values(f, violation, g, h), x


def _only_inside(state: State, x: jax.Array, f: Any) -> Any:
    """Under `jit`, where nothing can be refused, a point that the search cannot hold counts as failed."""
    space, x = state.space, x.astype(state.x.dtype)
    slack = 4 * np.finfo(x.dtype).eps * (abs(x) + space.layout.is_log()[None, :].astype(x.dtype))
    is_held = (abs(space.snap(space.clip(x)) - x) <= slack) & jnp.isfinite(x)
    is_stray = ~is_held & (state.due & jnp.isfinite(f).all(axis=1))[:, None]
    if has_tracer(is_stray):
        return jnp.where(is_stray.any(axis=1, keepdims=True), jnp.nan, f)
    for row, column in np.argwhere(is_stray)[:1].tolist():
        value = space.layout.entry_kinds()[column].shown(float(x[row, column]))
        raise ValueError(
            f"x row {row} has {space.layout.names()[column]} = {value:g}, which is outside the bounds "
            "or between two steps: clip and round points before you evaluate them"
        )
    return f


def _check_rounding(f: np.ndarray) -> None:
    low, high = (np.sort(f[np.isfinite(f).all(axis=1)], axis=0)[rows] for rows in (slice(1), slice(-1, None)))
    if ((high > low) & (abs(high) > 1e4) & (high - low < 1e-5 * abs(high))).any():
        checks.warn(
            "float32 tells too few of these objective values apart: subtract their offset, or turn on x64"
        )


def _rows(name: str, values: Any, state: State) -> Any:
    rows = len(state.x)
    values = np.zeros((rows, 0)) if values is None else checks.as_array(values)
    if values.shape[:1] != (rows,) or values.ndim > 2 or values.dtype.kind not in "iuf":
        raise ValueError(
            f"{name} is {values.dtype} of shape {values.shape}, but needs a row of numbers for each point: "
            f"shape ({rows}, k)"
        )
    return (values[:, None] if values.ndim == 1 else values).astype(state.x.dtype)
