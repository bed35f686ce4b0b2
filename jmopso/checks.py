"""Checks on users' settings. Each error names the argument and the cure."""

import difflib
import numbers
from collections.abc import Iterable
from typing import Any

import jax
import numpy as np

from jmopso.pytree import has_tracer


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


def one_of(name: str, value: Any, options: Iterable[str]) -> str:
    """`value` if it is an option; else an error that suggests the nearest and lists them all."""
    options = list(options)
    if isinstance(value, str) and value in options:
        return value
    nearest = difflib.get_close_matches(str(value).lower(), options, n=1)
    hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
    raise ValueError(f"unknown {name} {value!r}.{hint} Choose from: {', '.join(options)}")


def flags(name: str, value: Any, count: int, unit: str) -> tuple[bool, ...]:
    """One flag, or one for each of `count` things, as a tuple of that length."""
    array = np.asarray(value)
    if array.dtype.kind not in "biu" or not np.isin(array, (0, 1)).all():
        raise TypeError(f"{name} must be True, False or one such flag per {unit}, not {value!r}")
    if array.shape not in ((), (count,)):
        raise ValueError(f"{name} has {array.size} flags for {count} {unit}s: give one flag, or one per {unit}")
    return tuple(np.broadcast_to(array.astype(bool), count).tolist())


def random_key(key: Any) -> jax.Array:
    """A typed JAX key from an int, a typed key or a raw `uint32[2]` key."""
    dtype, shape = getattr(key, "dtype", None), np.shape(key)
    if dtype is not None and jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key):
        if shape == ():
            return key
    elif dtype == np.uint32 and shape == (2,):
        return jax.random.wrap_key_data(key)
    elif shape == () and not has_tracer(key):
        return jax.random.key(np.uint32(whole_number("key", key, 0, 2**32 - 1)))
    elif shape == () and np.issubdtype(dtype, np.integer):
        return jax.random.key(key)
    raise TypeError(f"key must be one int or one JAX key, not {key!r}; for many, use sweep or jax.vmap")
