"""A search has no useful derivative: an error in reverse mode, and a warning in forward mode."""

import jax
import jax.numpy as jnp

from jmopso._jax.primitives import watched_tangents
from jmopso.core import checks
from jmopso.core.result import Result

_CURE = "Use jmopso.optimum for how the best point moves, or jax.lax.stop_gradient to hold the points fixed"


def not_reversible(result: Result) -> Result:
    leaves, structure = jax.tree.flatten(result)
    is_float = [jnp.issubdtype(leaf.dtype, jnp.floating) for leaf in leaves]
    marked = iter(_marked([leaf for leaf, flag in zip(leaves, is_float, strict=True) if flag]))
    leaves = [next(marked) if flag else leaf for leaf, flag in zip(leaves, is_float, strict=True)]
    return jax.tree.unflatten(structure, leaves)


@jax.custom_jvp
def _marked(leaves: list) -> list:
    return leaves


@_marked.defjvp
def _marked_tangents(primals: tuple, tangents: tuple) -> tuple:
    # Each depends on all, or JAX would see that a point's tangent is 0 and never ask for its transpose.
    every = sum(dot.sum().astype(jnp.float32) for dot in tangents[0])
    return primals[0], [_watched(dot, every)[0] for dot in tangents[0]]


def _warn() -> None:
    checks.warn(f"this derivative follows the steps of a search, and not its optimum. {_CURE}")


def _refuse() -> None:
    raise ValueError(
        f"jax.grad cannot pass through minimize or sweep, since a search selects and sorts. {_CURE}"
    )


_watched = watched_tangents("search_tangent", _warn, _refuse)
