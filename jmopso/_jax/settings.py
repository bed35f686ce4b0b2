"""JAX's settings and devices. Each context here holds for one thread, and changes nothing for good."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.experimental


def jax_setting(name: str) -> Any:
    """A value from `jax.config`, whose attributes have type hints in only some releases."""
    return getattr(jax.config, name)


def x64_mode(enabled: bool) -> Any:
    """A context in which x64 is on or off."""
    home: Any = jax if hasattr(jax, "enable_x64") else jax.experimental  # it moved in JAX 0.8
    return home.enable_x64(enabled)


@contextlib.contextmanager
def full_precision() -> Iterator[None]:
    """Matrix products keep all their bits, unless the user has set a precision. An A100 would keep 10."""
    with jax.default_matmul_precision(jax_setting("jax_default_matmul_precision") or "highest"):
        yield


@contextlib.contextmanager
def float64_on_cpu() -> Iterator[None]:
    """Where a host problem's search runs. A TPU has no float64, and a GPU's is slow."""
    try:
        device = jax.local_devices(backend="cpu")[0]
    except RuntimeError:  # JAX_PLATFORMS leaves the CPU out
        device = jax_setting("jax_default_device")
    with x64_mode(True), jax.default_device(device):
        yield


def without_tracebacks() -> Any:
    """Lowering is a fifth quicker if each operation does not note the stack that made it."""
    limit = getattr(getattr(jax, "_src").config, "traceback_in_locations_limit", None)  # noqa: B009
    return limit(0) if callable(limit) else contextlib.nullcontext()


def default_devices() -> list[Any]:
    """This process's devices, or the one chosen with `jax.default_device`."""
    chosen = jax_setting("jax_default_device")
    return jax.local_devices(backend=chosen) if chosen is None or isinstance(chosen, str) else [chosen]


_CONTEXTS: dict[str, Any] = {
    "jax_enable_x64": x64_mode,
    "jax_default_device": jax.default_device,
    "jax_default_matmul_precision": jax.default_matmul_precision,
    "jax_numpy_dtype_promotion": jax.numpy_dtype_promotion,
    "jax_numpy_rank_promotion": jax.numpy_rank_promotion,
}


def current_settings() -> Callable[[], contextlib.AbstractContextManager[None]]:
    """A function that gives a context with this thread's present settings, for later or another thread."""
    return functools.partial(_restored, {name: jax_setting(name) for name in _CONTEXTS})


@contextlib.contextmanager
def _restored(values: dict[str, Any]) -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        for name, value in values.items():
            stack.enter_context(_CONTEXTS[name](value))
        yield


def with_callers_settings(function: Callable) -> Callable:
    """For another thread to run under this thread's JAX settings, and so with its compiled code."""
    restored = current_settings()

    def call(*arguments: Any) -> Any:
        with restored():
            return function(*arguments)

    return call
