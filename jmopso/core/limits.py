"""A problem's constraints and equalities as one function, where calling it costs no evaluation."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jmopso.core import evaluation
from jmopso.core.problem import Problem

Limits = Callable[[jax.Array], jax.Array]  # from flat positions to their constraints beside their equalities


def free_limits(problem: Problem | None) -> Limits | None:
    """None unless they are JAX functions of their own, without noise, with derivatives in both modes."""
    if problem is None or not problem.traits.has_free_constraints:
        return None
    functions = dataclasses.replace(problem.functions, objectives=no_objectives)

    def limits(x: jax.Array) -> jax.Array:
        values = evaluation.traced(functions, problem.layout, x, None)
        return jnp.concatenate([values.constraints, values.equalities], axis=1)

    modes = (evaluation.is_differentiable(limits, problem.n_var, mode) for mode in (jax.grad, _forward))
    return limits if all(modes) else None


def _forward(function: Callable) -> Callable:
    """Under `vmap`, where a `custom_vjp` refuses as it is traced and not only when it runs."""
    return lambda x: jax.vmap(lambda v: jax.jvp(function, (x,), (v,)))(x[None])


def no_objectives(*_: Any, **__: Any) -> tuple:
    """Takes the objectives' place where only the constraints are to be called."""
    return ()
