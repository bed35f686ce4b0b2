"""The user's pytree of values outside, one flat vector of real positions inside."""

import collections
import dataclasses
import functools
import itertools
import math
import re
import unicodedata
from dataclasses import field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jmopso.core.pytree import float_dtype, has_tracer, hashable


@dataclasses.dataclass(frozen=True)
class Kind:
    """How one leaf's values map to positions: a logarithm, an option's index, or the value itself."""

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
        """How many options there are; 0 for a variable that has an order."""
        return 2 if self.name == "binary" else len(self.options)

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
        if self.step:
            return xp.asarray(self._steps(value).astype(dtype))
        if self.origin:
            value = (value if has_tracer(value) else value.astype(float)) - self.origin
        value = xp.asarray(value.astype(dtype))
        with np.errstate(divide="ignore", invalid="ignore"):
            return xp.log(value) if self.log else value

    def value(self, position: Any, dtype: Any) -> Any:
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
        return ((lower * scale).round().astype(dtype) + steps * float(round(self.step * scale))) / scale

    def entries(self, count: int) -> list["Kind"]:
        if not (self.step and self.limits):
            return [self] * count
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


def path_name(path: tuple) -> str:
    """`rate`, `layers[0].weight`, or `x` for a variable that stands alone."""
    name = "".join(f".{key.key}" if isinstance(getattr(key, "key", None), str) else str(key) for key in path)
    # A user's class opens from a file as a mapping from whole paths, which must get the same names.
    name = re.sub(r"\['(.*?)'\]", r".\1", name.replace(".[", "["))
    name = re.sub(r"<flat index (\d+)>", r"\1", name)
    return name[1:] if name.startswith(".") else f"x{name}"


@dataclasses.dataclass(frozen=True)
class Layout:
    """Where each leaf of the user's pytree lies in the flat vector, and what kind it is."""

    structure: Any
    shapes: tuple[tuple[int, ...], ...]
    dtypes: tuple[str, ...]
    integer: tuple[int, ...] = ()
    kinds: tuple[Kind, ...] = ()  # none for a problem given by bounds
    host: bool = False  # outside tracing, a choice is then its option rather than its index

    @property
    def n_var(self) -> int:
        return sum(map(math.prod, self.shapes))

    @property
    def leaf_kinds(self) -> tuple[Kind, ...]:
        return self.kinds or (Kind(),) * len(self.shapes)

    def entry_kinds(self) -> list[Kind]:
        pairs = zip(self.leaf_kinds, self.shapes, strict=True)
        return [entry for kind, shape in pairs for entry in kind.entries(math.prod(shape))]

    def is_integer(self) -> np.ndarray:
        return np.isin(np.arange(self.n_var), self.integer)

    def is_log(self) -> np.ndarray:
        return self._spread([kind.log for kind in self.leaf_kinds])

    def options(self) -> np.ndarray:
        """For each entry, how many unordered options it has, or 0."""
        return self._spread([kind.count for kind in self.leaf_kinds])

    def plain(self) -> "Layout":
        """All that a search needs, with none of the user's names, classes or limits."""
        entries = zip(self.is_log().tolist(), self.options().tolist(), strict=True)
        runs = [(*kind, len(list(run))) for kind, run in itertools.groupby(entries)]
        kinds = tuple(Kind(log=log, options=tuple(range(count))) for log, count, _ in runs)
        shapes = tuple((length,) for *_, length in runs)
        return Layout(
            jax.tree.structure([0] * len(runs)), shapes, ("float64",) * len(runs), self.integer, kinds
        )

    def _spread(self, by_leaf: list) -> np.ndarray:
        return np.repeat(by_leaf, list(map(math.prod, self.shapes)))

    def flatten(self, tree: Any, name: str = "x", xp: Any = jnp) -> Any:
        """A point, or points along leading axes, as `(..., n_var)` positions."""
        try:
            pairs = zip(self.structure.flatten_up_to(tree), self.leaf_kinds, strict=True)
            leaves = [kind.position(self._numbers(leaf, kind), xp) for leaf, kind in pairs]
        except (ValueError, TypeError) as error:
            what = (
                "have the structure of the variables"
                if self.kinds
                else "be numbers with the structure of the bounds"
            )
            raise ValueError(f"{name} must {what}: {error}") from None
        batch = leaves[0].shape[: max(leaves[0].ndim - len(self.shapes[0]), 0)]
        for leaf, shape in zip(leaves, self.shapes, strict=True):
            if leaf.shape != batch + shape:
                raise ValueError(f"{name} has shape {leaf.shape}, but one point has shape {shape}")
        rows = [
            leaf.reshape(*batch, math.prod(shape)) for leaf, shape in zip(leaves, self.shapes, strict=True)
        ]
        return xp.concatenate(rows, axis=-1)

    def _numbers(self, leaf: Any, kind: Kind) -> Any:
        if has_tracer(leaf):
            return jnp.asarray(leaf)
        if not kind.options or (not self.host and np.asarray(leaf).dtype.kind in "iuf"):
            return np.asarray(leaf)
        if type(leaf) in (list, tuple) and kind.labels.dtype == object:  # an option may itself be a sequence
            try:
                return np.array(kind.index(leaf))
            except ValueError:
                return np.array([self._numbers(item, kind) for item in leaf])
        return np.vectorize(kind.index, otypes=[int])(np.asarray(leaf, object))

    def unflatten(self, x: Any, *, cast: bool = True, labels: bool | None = None) -> Any:
        """`(..., n_var)` positions as the user's values: in JAX's dtypes with `cast`, else in NumPy's.

        Choices are given as options if `labels` is set, or by default for NumPy positions on the host.
        """
        labels = self.host and isinstance(x, np.ndarray) if labels is None else labels
        edges = itertools.pairwise(itertools.accumulate(map(math.prod, self.shapes), initial=0))
        leaves = []
        for (begin, end), shape, dtype, kind in zip(
            edges, self.shapes, self.dtypes, self.leaf_kinds, strict=True
        ):
            wide = dtype if self.kinds else x.dtype
            leaf = kind.value(x[..., begin:end], jax.dtypes.canonicalize_dtype(dtype) if cast else wide)
            leaf = (kind.labels[leaf] if labels and kind.options else leaf).reshape(x.shape[:-1] + shape)
            leaves.append(leaf.item() if self.kinds and not cast and not leaf.ndim else leaf)
        return self.structure.unflatten(leaves)

    def labelled(self, tree: Any) -> Any:
        """Values that left a traced function, with the host's options in place of their indices."""
        if not self.host or has_tracer(tree):
            return tree
        pairs = zip(self.structure.flatten_up_to(tree), self.kinds, strict=True)
        return self.structure.unflatten(
            k.labels[np.asarray(leaf)] if k.options else leaf for leaf, k in pairs
        )

    def names(self) -> list[str]:
        """What messages call each entry of the flat vector."""
        return self.columns() if self.kinds else self._named(lambda path: f"x{jax.tree_util.keystr(path)}")

    def columns(self) -> list[str]:
        """What tables call each entry."""
        return self._named(path_name)

    def _named(self, name: Any) -> list[str]:
        leaves = jax.tree.leaves_with_path(self.structure.unflatten(range(len(self.shapes))))
        return [
            f"{name(path)}{list(place) or ''}"
            for path, index in leaves
            for place in np.ndindex(self.shapes[index])
        ]
