"""How the values of one variable map to real positions, and back."""

import collections
import dataclasses
import functools
import math
import re
import unicodedata
from dataclasses import field
from typing import Any

import jax.numpy as jnp
import numpy as np

from jmopso._jax.static import hashable
from jmopso._jax.tracing import has_tracer
from jmopso.core.pytree import float_dtype
from jmopso.kernels import sequences


@dataclasses.dataclass(frozen=True)
class Kind:
    """How one leaf's values map to positions: a logarithm, an option's index, places, or the value."""

    name: str = "bounds"
    log: bool = False
    options: tuple = field(default=(), compare=False)
    limits: tuple | None = None  # kept where rounding could carry a value past them
    step: float | None = None  # then a position counts steps from the lower limit
    _identity: tuple = field(init=False, repr=False)  # 1, 1.0 and True are three options

    def __post_init__(self) -> None:
        vars(self).update(_identity=tuple((type(option), hashable(option)) for option in self.options))

    @property
    def count(self) -> int:
        """How many options there are; 0 for a number or a permutation."""
        return 2 if self.name == "binary" else len(self.options)

    @property
    def is_order(self) -> bool:
        return self.name == "permutation"

    @property
    def origin(self) -> int:
        """Large integers are counted from their range, where float32 still tells them apart."""
        if self.log or self.step or not self.limits:
            return 0
        return int(min(self.limits[0]) + max(self.limits[1])) // 2

    def position(self, value: Any, xp: Any) -> Any:
        value, dtype = (
            value if has_tracer(value) else np.asarray(value),
            float_dtype() if xp is jnp else float,
        )
        if self.is_order:
            return xp.asarray(sequences.keys_of(value.astype(dtype)))
        if self.step:
            return xp.asarray(self._steps(value).astype(dtype))
        if self.origin:
            value = (value if has_tracer(value) else value.astype(float)) - self.origin
        value = xp.asarray(value.astype(dtype))
        with np.errstate(divide="ignore", invalid="ignore"):
            return xp.log(value) if self.log else value

    def value(self, position: Any, dtype: Any) -> Any:
        if self.is_order:
            return sequences.items(position).astype(dtype)
        xp: Any = np if isinstance(position, np.ndarray) else jnp
        value = xp.exp(position) if self.log else position
        value = value if self.name in ("real", "bounds") and not self.step else xp.round(value)
        value = self._stepped(value, dtype) if self.step else value
        if not self.limits:
            return value.astype(dtype)
        shape, origin = (*[1] * (value.ndim - 1), -1), self.origin
        lower, upper = (
            _inward(end, way, dtype).reshape(shape) for end, way in zip(self.limits, (1, -1), strict=True)
        )
        return xp.clip(value.astype(dtype), lower - origin, upper - origin) + origin

    def shown(self, position: float) -> float:
        """The value of one entry, even if it is out of range."""
        if self.step and self.limits:
            return self.limits[0][0] + position * self.step
        return np.exp(position) if self.log else position + self.origin

    def _steps(self, value: Any) -> Any:
        """Whole for a value that is on the grid, but for rounding."""
        assert self.limits and self.step
        xp, dtype = (jnp, float_dtype()) if has_tracer(value) else (np, np.dtype(float))
        flat = value.astype(dtype).reshape(-1, len(self.limits[0]))
        steps = (flat - np.array([self.limits[0]], dtype)) / self.step
        is_on_grid = abs(steps - steps.round()) < (1e-6 * (1 + abs(flat) / self.step)).clip(max=0.1)
        return xp.where(is_on_grid, steps.round(), steps).reshape(value.shape)

    def _stepped(self, steps: Any, dtype: Any) -> Any:
        """In whole decimal units where there are such, so that three steps of 0.1 are 0.3."""
        assert self.limits and self.step
        lower, steps = np.reshape(self.limits[0], (*[1] * (steps.ndim - 1), -1)), steps.astype(dtype)
        if self.name == "integer":
            return lower.astype(dtype) + steps * int(self.step)
        numbers = np.append(lower, self.step)
        digits = next((digits for digits in range(10) if (numbers.round(digits) == numbers).all()), None)
        if digits is None:
            return lower.astype(dtype) + steps * self.step
        scale = 10.0**digits
        units = (lower * scale).round().astype(dtype) + steps * float(round(self.step * scale))
        # XLA would multiply by a constant's reciprocal, and so report another value than the host was given.
        return units / (scale + 0 * units if units.dtype == np.float64 else scale)

    def entries(self, count: int) -> list["Kind"]:
        if not (self.step and self.limits):
            return [Kind("integer") if self.is_order else self] * count
        ends = zip(*self.limits, strict=True)
        return [dataclasses.replace(self, limits=((lower,), (upper,))) for lower, upper in ends]

    @functools.cached_property
    def labels(self) -> np.ndarray:
        """The options as an array: of their own type if they share a plain one, else of objects."""
        types = set(map(type, self.options))
        if len(types) == 1 and types <= {bool, int, float, str}:
            return np.array(self.options)
        return np.fromiter(self.options, object, len(self.options))

    @functools.cached_property
    def texts(self) -> list[str]:
        """The options as a file holds them."""
        texts = list(map(option_text, self.options))
        seen = collections.Counter(texts)
        return [text if seen[text] == 1 else f"{text} #{index}" for index, text in enumerate(texts)]

    def index(self, option: Any) -> int:
        """Of an option, given as itself, as its text, or as a spreadsheet gives that back."""
        found = self._indices
        text = option_text(option)
        for key in ((type(option), hashable(option)), text, text.removeprefix("'"), _loosely(text)):
            if key in found:
                return found[key]
        raise ValueError(f"{option!r} is not one of the options {', '.join(self.texts[:20])}")

    @functools.cached_property
    def _indices(self) -> dict[Any, int]:
        keys = (map(_loosely, self.texts), self.texts, self._identity)
        return {key: index for each in keys for index, key in reversed(list(enumerate(each)))}


def option_text(option: Any) -> str:
    """A function or class by its name, and anything else as it prints, less any memory address."""
    return getattr(option, "__name__", None) or re.sub(r" at 0x[0-9a-fA-F]+>", ">", str(option))


def _inward(limit: tuple, inward: int, dtype: Any) -> np.ndarray:
    """A limit in `dtype`, rounded up for 1 and down for -1."""
    exact = np.array(limit)
    near = exact.astype(dtype)
    if near.dtype.kind != "f":
        return near
    return np.where((near - exact) * inward < 0, np.nextafter(near, near.dtype.type(inward * np.inf)), near)


def _loosely(text: str) -> tuple:
    """What is left of a text when a spreadsheet or pandas has read it."""
    try:
        number = float(text.replace(",", "."))
    except ValueError:
        return (
            ("none",)
            if text.strip() in ("", "<NA>")
            else (unicodedata.normalize("NFKC", text).strip().lower(),)
        )
    return ("none",) if math.isnan(number) else (float(f"{number:.12g}"),)
