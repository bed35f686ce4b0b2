"""JAX in several processes."""

import contextlib
import multiprocessing
import os
from collections.abc import Iterator
from typing import Any

import jax

from jmopso._jax.settings import jax_setting

_PREALLOCATE = "XLA_PYTHON_CLIENT_PREALLOCATE"
_INHERITED = ("jax_enable_x64", "jax_default_matmul_precision", "jax_threefry_partitionable")


def share_gpu() -> None:
    """Have a child process take GPU memory as it needs it, and not 75% at once, unless the user has said."""
    if multiprocessing.parent_process() is not None:
        os.environ.setdefault(_PREALLOCATE, "false")


@contextlib.contextmanager
def children_sharing_gpu() -> Iterator[None]:
    """`share_gpu` for processes that start here, which may start JAX as they import the user's script."""
    is_ours = _PREALLOCATE not in os.environ
    os.environ.setdefault(_PREALLOCATE, "false")
    try:
        yield
    finally:
        if is_ours:
            os.environ.pop(_PREALLOCATE, None)


def inherited_settings() -> dict[str, Any]:
    """Those of this thread that change what a function computes, for a worker to `adopt`."""
    return {name: jax_setting(name) for name in _INHERITED}


def adopt(settings: dict[str, Any]) -> None:
    """Set up a worker of our own, for good."""
    share_gpu()
    for name, value in settings.items():
        jax.config.update(name, value)


def key_without_backend(words: Any) -> Any:
    """A threefry key for `jax.random`. Making a typed one starts a back end, so it stays raw if it can."""
    is_readable = jax_setting("jax_default_prng_impl") == "threefry2x32"
    if is_readable and jax_setting("jax_legacy_prng_key") == "allow":
        return words
    return jax.random.wrap_key_data(words, impl="threefry2x32")


def gather(tree: Any) -> Any:
    """The arrays of every process of a distributed program, joined along their first axis."""
    from jax.experimental import multihost_utils  # slow to import

    return multihost_utils.process_allgather(tree, tiled=True)
