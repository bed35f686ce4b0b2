"""Checks on users' settings. Each error names the argument and the cure."""

import ctypes
import difflib
import inspect
import numbers
import os
import sys
import warnings
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jmopso._jax.settings import default_devices
from jmopso._jax.tracing import has_tracer


def whole_number(name: str, value: Any, least: int = 1, most: int = 2**31 - 1) -> int:
    """`value` as an int. A whole float, such as 1e5, is accepted."""
    if has_tracer(value):
        raise TypeError(f"{name} sets a shape or a limit, so it must be a Python int, not a traced value")
    if isinstance(value, jax.Array | np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a whole number, not {value!r}")
    if not float(value).is_integer() or value < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}")
    if int(float(value)) > most:
        raise ValueError(f"{name} must be at most {most:,}, not {value!r}")
    return int(float(value))


def real_number(name: str, value: Any, least: float = -np.inf, most: float = np.inf) -> Any:
    """`value` as a float, so that 2 and 2.0 share compiled code. Tracers and batches pass through."""
    if has_tracer(value):
        return value
    if not isinstance(value, numbers.Real | np.ndarray | jax.Array):
        raise TypeError(f"{name} must be a number, not {value!r}")
    array = np.asarray(value, dtype=float)
    if not np.all(np.isfinite(array) & (array >= least) & (array <= most)):
        limits = f" from {least:g} to {most:g}" if most < np.inf else f" of at least {least:g}"
        raise ValueError(f"{name} must be a finite number{limits if least > -np.inf else ''}, not {value!r}")
    return array if array.ndim else float(array)


def by_objective(values: Any, names: Sequence[str], default: Any) -> Any:
    """A mapping's values in the order of the objectives' names; anything else as it is."""
    if not isinstance(values, Mapping):
        return values
    for name in values:
        one_of("objective", name, names)
    return [values.get(name, default) for name in names]


def optional_path(name: str, value: Any) -> Path | None:
    """An absolute path, which names the same file after a user's function has changed folder."""
    if not isinstance(value, str | os.PathLike | None):
        raise TypeError(f"{name} must be a path, not {value!r}")
    return None if value is None else Path(value).absolute()


def one_of(name: str, value: Any, options: Iterable[str]) -> str:
    """`value` if it is an option; else an error that suggests the nearest and lists them all."""
    options = list(options)
    if isinstance(value, str) and value in options:
        return value
    likeness = {each: difflib.SequenceMatcher(None, each, str(value).lower()).ratio() for each in options}
    nearest = [each for each in sorted(options, key=lambda each: -likeness[each]) if likeness[each] >= 0.6]
    hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
    raise ValueError(f"unknown {name} {value!r}.{hint} Choose from: {', '.join(options)}")


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, not {value!r}")
    return bool(value)


def flags(name: str, value: Any, count: int, unit: str) -> tuple[bool, ...]:
    """One flag, or one for each of `count` things, as a tuple of that length."""
    array = np.asarray(value)
    if array.dtype.kind not in "biu" or not np.isin(array, (0, 1)).all():
        raise TypeError(f"{name} must be True, False or one such flag per {unit}, not {value!r}")
    if array.shape not in ((), (count,)):
        raise ValueError(
            f"{name} has {array.size} flags for {count} {unit}s: give one flag, or one per {unit}"
        )
    return tuple(np.broadcast_to(array.astype(bool), count).tolist())


def key_words(key: Any, name: str = "key") -> Any:
    """Four words for an int, a typed JAX key or a raw one. An int `s` equals `jax.random.key(s)`."""
    dtype: Any = getattr(key, "dtype", None)
    words: Any
    if dtype is not None and jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key):
        words = jax.random.key_data(key)
    elif dtype == np.uint32 and key.ndim:
        words = key
    elif has_tracer(key) and np.issubdtype(dtype, np.integer):
        words = jnp.stack([jnp.zeros_like(key), key], axis=-1).astype(jnp.uint32)
    else:
        words = np.array([0, whole_number(name, key, 0, 2**32 - 1)], np.uint32)
    if words.shape not in ((2,), (4,)):
        raise TypeError(
            f"{name} must be one int or one JAX key, not {key!r}; for many, use sweep or jax.vmap"
        )
    return as_array(words)[np.arange(4) % len(words)]


def as_array(value: Any) -> Any:
    """A JAX array if `value` is or holds one that is traced; else NumPy, at its own precision."""
    return jnp.asarray(value) if has_tracer(value) else np.asarray(value)


def point_set(name: str, value: Any) -> Any:
    """`value` as an `(n, n_obj)` array of numbers."""
    array = as_array(value)
    if array.ndim != 2 or array.shape[1] == 0 or array.dtype.kind in "cOSU":
        raise ValueError(
            f"{name} must be numbers of shape (n, n_obj), not {array.dtype} of shape {array.shape}; "
            "for the runs of a sweep, use a loop or jax.vmap"
        )
    return array


def per_row(name: str, value: Any, f: Any) -> Any:
    array = as_array(value)
    if array.shape != (len(f),):
        raise ValueError(f"{name} has shape {array.shape}, but needs one entry per point: shape ({len(f)},)")
    return array


def row_mask(mask: Any, f: Any) -> Any:
    return np.ones(len(f), bool) if mask is None else per_row("mask", mask, f).astype(bool)


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """From the first line outside this package."""
    frame, level, home = inspect.currentframe(), 1, str(Path(__file__).parents[1])
    while frame and frame.f_code.co_filename.startswith(home):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def memory_limit() -> int:
    """Bytes of the default device, or of this machine or container."""
    limits = [(default_devices()[0].memory_stats() or {}).get("bytes_limit")]
    if hasattr(os, "sysconf"):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    elif sys.platform == "win32":
        kilobytes = ctypes.c_ulonglong()
        ctypes.windll.kernel32.GetPhysicallyInstalledSystemMemory(ctypes.byref(kilobytes))
        limits.append(1024 * kilobytes.value)
    container = Path("/sys/fs/cgroup/memory.max")
    if container.exists() and (text := container.read_text().strip()).isdigit():
        limits.append(int(text))
    return min(filter(None, limits), default=16 * 2**30)


def fits_in_memory(estimate: float, what: str, cure: str) -> None:
    if estimate > 2**26 and estimate > 0.8 * (limit := memory_limit()):
        raise ValueError(
            f"{what} would need about {estimate / 1e9:,.1f} GB of memory, "
            f"and there is {limit / 1e9:,.1f} GB: {cure}"
        )
