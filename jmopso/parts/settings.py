"""Fields for an algorithm's settings. Each checks its value, and names the setting if it is wrong."""

from collections.abc import Callable, Iterable
from dataclasses import field
from typing import Any

import numpy as np

from jmopso.core import checks
from jmopso.core.pytree import as_leafless

__all__ = ["amount", "choice", "coefficient", "rule", "schedule", "switch"]


def _setting(default: Any, read: Callable[..., Any], *limits: Any, static: bool) -> Any:
    return field(default=default, metadata={"read": read, "limits": limits, "static": static})


def coefficient(default: float | None, least: float = 0, most: float = np.inf) -> Any:
    """A traced number: a new value compiles nothing, and `jax.vmap` can range over it."""
    return _setting(default, checks.real_number, least, most, static=False)


def schedule(default: Any) -> Any:
    """A number, a `(first, last)` pair or an optax schedule, for `motion.scheduled` to read."""
    return _setting(default, _read_schedule, static=False)


def amount(default: int | None, least: int = 1, most: int = 100_000) -> Any:
    """A static whole number, which may set a shape."""
    return _setting(default, checks.whole_number, least, most, static=True)


def choice(default: str, options: Iterable[str]) -> Any:
    """One of some names."""
    return _setting(default, checks.one_of, tuple(options), static=True)


def rule(default: str | None, options: Iterable[str] = ()) -> Any:
    """A user's function, or one of some names."""
    return _setting(default, _read_rule, tuple(options), static=True)


def switch(default: bool | None) -> Any:
    """A static flag."""
    return _setting(default, checks.flag, static=True)


def _read_schedule(name: str, value: Any) -> Any:
    """A constant becomes a pair, so that the two share compiled code."""
    if callable(value):
        return as_leafless(value)
    pair = value if isinstance(value, tuple | list) else (value, value)
    if len(pair) != 2:
        raise ValueError(f"{name} must be a number, a (first, last) pair or a schedule, not {value!r}")
    return tuple(checks.real_number(name, end) for end in pair)


def _read_rule(name: str, value: Any, options: tuple[str, ...]) -> Any:
    if not callable(value) and not options:
        raise TypeError(f"{name} must be a function, not {value!r}")
    return value if callable(value) else checks.one_of(name, value, options)
