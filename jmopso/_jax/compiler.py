"""What XLA and `vmap` are told, so that the program is fast under any caller's `jit`."""

import contextlib
import contextvars
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap

from jmopso._jax import primitives
from jmopso._jax.options import DROPS_BARRIERS
from jmopso._jax.tracing import convert_closure

_keeps_barriers = contextvars.ContextVar("keeps_barriers", default=False)


@contextlib.contextmanager
def keeping_barriers() -> Iterator[None]:
    """Around a program that is compiled with `cpu_options`."""
    token = _keeps_barriers.set(True)
    try:
        yield
    finally:
        _keeps_barriers.reset(token)


def settled(tree: Any) -> Any:
    """Have a CPU compute this once. XLA would otherwise repeat the work inside each kernel that reads it.

    On an accelerator it does nothing: there, repeating arithmetic is cheaper than another kernel.
    """
    leaves, structure = jax.tree.flatten(tree)
    return jax.tree.unflatten(structure, _settled(*map(jnp.asarray, leaves)))


def _barrier(*leaves: jax.Array) -> Any:
    if _keeps_barriers.get() or not DROPS_BARRIERS:
        return lax.optimization_barrier(leaves)
    from jax.experimental.xla_metadata import set_xla_metadata  # only these older releases need it

    # XLA does not fuse across a call either. That costs a copy, but needs no compiler option.
    with set_xla_metadata(inlineable="false"):
        return jax.jit(lambda *leaves: lax.optimization_barrier(leaves))(*leaves)


_settled = primitives.identity("settled", _barrier)


def anywhere(flag: jax.Array) -> jax.Array:
    """`flag`; under `vmap`, whether it holds in any run. A loop or branch on that copies nothing."""
    return _anywhere(flag)


@custom_vmap
def _anywhere(flag: jax.Array) -> jax.Array:
    return flag


@_anywhere.def_vmap
def _(size: int, batched: list, flags: jax.Array) -> tuple[jax.Array, bool]:
    return _anywhere(flags.any()), False


def either(flag: jax.Array, a: Any, b: Any) -> Any:
    """The pytree `a` if `flag`, else `b`."""
    return jax.tree.map(lambda p, q: jnp.where(flag, p, q), a, b)


def each(function: Callable, stacked: Any) -> Any:
    """`vmap`, but in turn on a CPU, where a batched solve waits on threads that a sweep may have used up."""
    function = jax.jit(function)  # traced once for both
    return lax.platform_dependent(
        cpu=lambda: lax.map(function, stacked), default=lambda: jax.vmap(function)(stacked)
    )


def when(flag: jax.Array, function: Callable[[], Any], otherwise: Any) -> Any:
    """`function()` if `flag`, else `otherwise`. Under `vmap` it is skipped while no run needs it."""
    return lax.cond(anywhere(flag), lambda: either(flag, function(), otherwise), lambda: otherwise)


def in_turns_on_a_cpu(function: Callable, *arguments: Any) -> Any:
    """`function(*arguments)`. Under `vmap` a CPU takes the runs in turn, so each stays in cache."""
    # Traced first, so that what the function closes over becomes an argument, which may then be batched too.
    converted, constants = convert_closure(function, *arguments)

    def plain(constants: list, arguments: tuple) -> Any:
        return converted(constants, *arguments)

    run = custom_vmap(plain)

    @run.def_vmap
    def _(size: int, batched: list, *inputs: Any) -> tuple[Any, Any]:
        def one(index: jax.Array) -> Any:
            return run(
                *jax.tree.map(
                    lambda is_batched, leaf: leaf[index] if is_batched else leaf, tuple(batched), inputs
                )
            )

        axes = jax.tree.map(lambda is_batched: 0 if is_batched else None, tuple(batched))
        outputs = lax.platform_dependent(
            cpu=lambda: lax.map(one, jnp.arange(size)),
            default=lambda: jax.vmap(plain, axes, axis_size=size)(*inputs),
        )
        return outputs, jax.tree.map(lambda _: True, outputs)

    derivable = jax.custom_jvp(lambda *inputs: run(*inputs))  # a custom_vmap cannot be linearised
    derivable.defjvp(lambda primals, tangents: jax.jvp(plain, primals, tangents))
    return derivable(constants, arguments)
