"""Validates and converts the arguments of `Algorithm.tell`, so that each value is matched with its point."""

import weakref
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jmopso._jax.tracing import has_tracer
from jmopso.core import checks, labelled
from jmopso.core.functions import Values, total_violation
from jmopso.core.problem import Problem
from jmopso.core.pytree import float_dtype
from jmopso.core.state import State
from jmopso.core.table import objective_names
from jmopso.core.variables import read_variables

# An objective loses too much in float32 if it is this large and its values span this small a fraction of it.
_LARGE_VALUE, _NARROW_RELATIVE_RANGE = 1e4, 1e-5

# These sets detect two tells in a row. They are kept outside the states, because a caller may discard the
# state that `ask` returns. An `ask` under `jit` cannot be recorded, so a state is expected to need an `ask`
# only if the `ask` before it was recorded. That way a jitted `ask` never causes a false error.
_asked, _needs_ask = weakref.WeakSet[State](), weakref.WeakSet[State]()


def record_ask(*states: State) -> None:
    """Record that the points of these states have been handed out."""
    _asked.update(states)


def record_tell(before: State, after: State) -> None:
    """Record that the state `after` needs an `ask` before its next `tell`."""
    if before in _asked:
        _needs_ask.add(after)


def check_precision(problem: Problem) -> None:
    """Check that a host problem's bounds fit JAX's precision, in which ask and tell run.

    The problem itself validated them only in float64.
    """
    if not problem.host or problem.has_traced_bounds:
        return
    if problem.variables is not None:
        read_variables(problem.variables, host=False)
    elif abs(np.array(problem.box())).max() > np.finfo(float_dtype()).max / 2:
        raise ValueError(
            f"the bounds are too large for {float_dtype()}: rescale them, or turn on jax_enable_x64"
        )


def read_values(
    state: State,
    f: Any,
    violation: ArrayLike | None,
    constraints: ArrayLike | None,
    equalities: ArrayLike | None,
    x: Any,
) -> tuple[Values, jax.Array | None]:
    """Return the reported values as arrays, and the flat positions of `x` if it was given."""
    space, dtype = state.space, jax.dtypes.canonicalize_dtype(state.x.dtype)
    if x is None and state in _needs_ask and state not in _asked:
        raise ValueError(
            "this tell follows a tell, so its values belong to no ask: asking twice gives the same points, "
            "and each tell moves on to new ones. Call ask again, or pass the points that you evaluated as x="
        )
    if hasattr(f, "columns"):  # a pandas table, whose labels may name the objectives
        names = objective_names(space.names, space.n_obj)
        if isinstance(f := labelled.to_dict_by_label(f, names, batched=True), dict):
            f = np.column_stack([f[name] for name in names])
    f, shape = checks.as_array(f), (len(state.x), space.n_obj)
    if f.shape != shape and (*f.shape, 1) != shape:
        raise ValueError(
            f"f has shape {f.shape}, but the last ask needs shape {shape}, inactive rows included"
        )
    f = f.reshape(shape)
    if isinstance(f, np.ndarray) and f.dtype == np.float64 and float_dtype() == np.float32:
        _warn_of_rounding(f)
    g = _read_constraint_values("constraints", constraints, state)
    h = _read_constraint_values("equalities", equalities, state)
    if violation is None:
        counts = {
            "constraints": space.traits.n_own_constraints,
            "equalities": space.traits.n_equalities,
        }
        for name, given in {"constraints": constraints, "equalities": equalities}.items():
            if given is None and counts[name]:
                raise ValueError(f"the problem has {name}, and none were told: pass {name}= or violation=")
        tolerance = Problem.tolerance if space.tolerance is None else space.tolerance
        violation = total_violation(g, h, tolerance) if g.size + h.size else np.zeros(len(f))
    violation, f = checks.per_row("violation", violation, f).astype(dtype), f.astype(dtype)
    if x is not None:
        if (x := space.layout.flatten(x)).shape != state.x.shape:
            raise ValueError(f"x has shape {x.shape}, but the last ask had shape {state.x.shape}")
        f = _reject_invalid_points(state, x, f)
    return Values(f, violation, g, h), x


def _reject_invalid_points(state: State, x: jax.Array, f: jax.Array) -> jax.Array:
    """Raise an error for a point that is out of bounds or off the grid of a discrete variable.

    Under `jit` no error can be raised, so such a point's objectives become NaN, which marks it as failed.
    """
    space, x = state.space, x.astype(state.x.dtype)
    tolerance = 4 * np.finfo(x.dtype).eps * (abs(x) + space.layout.is_log()[None, :].astype(x.dtype))
    is_valid = (abs(space.snap(space.clip(x)) - x) <= tolerance) & jnp.isfinite(x)
    is_rejected = ~is_valid & (state.due & jnp.isfinite(f).all(axis=1))[:, None]
    if has_tracer(is_rejected):
        return jnp.where(is_rejected.any(axis=1, keepdims=True), jnp.nan, f)
    for row, column in np.argwhere(is_rejected)[:1].tolist():
        value = space.layout.entry_kinds()[column].display_value(float(x[row, column]))
        raise ValueError(
            f"x row {row} has {space.layout.names()[column]} = {value:g}, which is outside the bounds "
            "or between two steps: clip and round points before you evaluate them"
        )
    return f


def _warn_of_rounding(f: np.ndarray) -> None:
    """Warn if converting these float64 objectives to float32 would make many of them equal."""
    ordered = np.sort(f[np.isfinite(f).all(axis=1)], axis=0)
    low, high = ordered[:1], ordered[-1:]  # both are empty if no row is finite
    if ((high > low) & (abs(high) > _LARGE_VALUE) & (high - low < _NARROW_RELATIVE_RANGE * abs(high))).any():
        checks.warn(
            "float32 tells too few of these objective values apart: subtract their offset, or turn on x64"
        )


def _read_constraint_values(name: str, given: ArrayLike | None, state: State) -> jax.Array:
    """Return the values with one row for each point. None gives an array with no columns."""
    rows = len(state.x)
    values = checks.as_array(np.zeros((rows, 0)) if given is None else given)
    if values.shape[:1] != (rows,) or values.ndim > 2 or values.dtype.kind not in "iuf":
        raise ValueError(
            f"{name} is {values.dtype} of shape {values.shape}, but needs a row of numbers for each point: "
            f"shape ({rows}, k)"
        )
    return (values[:, None] if values.ndim == 1 else values).astype(state.x.dtype)
