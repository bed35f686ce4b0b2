"""What the package needs to know about tracing."""

from collections.abc import Callable
from typing import Any

import jax
import jax.extend.core
from jax.custom_derivatives import SymbolicZero


def has_tracer(*trees: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def is_tracing() -> bool:
    """Whether this code runs under jit, vmap, scan or any other transformation."""
    home: Any = jax.extend.core if hasattr(jax.extend.core, "get_opaque_trace_state") else jax.core
    current = home.get_opaque_trace_state()
    with untraced():
        return current != home.get_opaque_trace_state()


def untraced() -> Any:
    """A context in which operations run at once, even under a caller's transformation."""
    return jax.core.eval_context()


def is_symbolic_zero(tangent: Any) -> bool:
    """Whether a tangent, in a `custom_jvp` rule, is known to be 0."""
    return isinstance(tangent, SymbolicZero)


def convert_closure(function: Callable, *examples: Any) -> tuple[Callable, list]:
    """The function with all the arrays that it closes over as its first argument, and those arrays.

    Unlike `jax.closure_convert`, this takes out integers and constants too.
    """
    traced: Any
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(*examples)
    # From JAX 0.12 a jaxpr holds its own constants. Before, a wrapper held both.
    jaxpr = traced if isinstance(traced, jax.extend.core.Jaxpr) else traced.jaxpr

    def converted(constants: list, *arguments: Any) -> Any:
        outputs = jax.core.eval_jaxpr(jaxpr, constants, *jax.tree.leaves(arguments))
        return jax.tree.unflatten(jax.tree.structure(shapes), outputs)

    return converted, list(traced.consts)
