"""Evaluating a batch of flat positions: by tracing for a JAX problem, and call by call for a host problem."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jmopso._jax import programs
from jmopso._jax.settings import full_precision
from jmopso.core.functions import Functions, Values
from jmopso.core.layout import Layout
from jmopso.core.pytree import float_dtype


@full_precision()
def evaluate_traced(
    functions: Functions, layout: Layout, points: jax.Array, key: jax.Array | None, shares_noise: Any = None
) -> Values:
    """Evaluate a JAX problem at `(n, n_var)` positions. `key` is None unless the problem is noisy."""
    x = layout.unflatten(points)
    if functions.batched:
        return _call_functions(functions, x, key)
    keys = None if key is None else _split_key(key, len(points), shares_noise)
    return jax.vmap(lambda x, key: _call_functions(functions, x, key))(x, keys)


def _split_key(key: jax.Array, count: int, shares_noise: Any) -> jax.Array:
    """Return a key for each point. They are all equal if the flag `shares_noise` is set."""
    keys = jax.random.split(key, count)
    return keys if shares_noise is None else keys[jnp.where(shares_noise, 0, jnp.arange(count))]


# This is jitted so that the user's functions are traced once, however many problems and runs share them.
@programs.jit
def _call_functions(functions: Functions, x: Any, key: jax.Array | None) -> Values:
    batch = (len(jax.tree.leaves(x)[0]),) if functions.batched else ()
    return functions.read(functions.outputs(x, key), batch)


@full_precision()  # JAX keeps a custom derivative rule as it was first traced, which may be here.
def is_differentiable(
    function: Callable[[jax.Array], jax.Array], n_var: int, mode: Callable = jax.grad
) -> bool:
    """Test whether the transformation `mode` can differentiate a function of flat positions.

    It may not be able to if the function makes a callback, for example.
    """
    try:
        jax.eval_shape(mode(lambda x: function(x).sum()), jax.ShapeDtypeStruct((2, n_var), float_dtype()))
    except (ValueError, TypeError, NotImplementedError):
        return False
    return True


def host_calls(
    functions: Functions,
    layout: Layout,
    points: np.ndarray,
    key: jax.Array | None,
    batches: int = 1,
    rows: np.ndarray | None = None,
    shares_noise: bool | None = None,
) -> list[tuple]:
    """Plan the calls of a host function, as a list of `(rows, x, key)`.

    The calls cover the given `rows` of `points`, or by default all. A batched function gets at most `batches`
    calls, and any other function gets one call for each point.
    """
    rows = np.arange(len(points)) if rows is None else rows
    groups: Any = np.array_split(rows, min(batches, len(rows)) or 1) if functions.batched else rows
    keys = [None] * len(points) if key is None else _split_key(key, len(points), shares_noise)
    return [
        (group, layout.unflatten(points[group].copy(), cast=False), keys[np.min(group)])
        for group in groups
        if np.size(group)
    ]


def gather_values(evaluated: list[tuple[Any, Values]], n: int, n_obj: int) -> Values:
    """Assemble the values of `n` points from `(rows, values)` pairs. Missing objectives are NaN."""
    f, violation = np.full((n, n_obj), np.nan), np.full(n, np.nan)
    # A function may return more constraints at group points than at others.
    constraints = np.zeros((n, max((values.constraints.shape[-1] for _, values in evaluated), default=0)))
    equalities = np.zeros((n, max((values.equalities.shape[-1] for _, values in evaluated), default=0)))
    for rows, values in evaluated:
        if values.f.shape[-1] != n_obj:
            raise ValueError(
                f"objectives returned shape {values.f.shape}, but n_obj asks for {f[rows].shape}"
            )
        f[rows], violation[rows] = values.f, values.violation
        constraints[rows, : values.constraints.shape[-1]] = values.constraints
        equalities[rows, : values.equalities.shape[-1]] = values.equalities
    return Values(f, violation, constraints, equalities)
