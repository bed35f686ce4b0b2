"""The five kinds of variable that a problem can declare."""

import dataclasses
import numbers
from dataclasses import KW_ONLY, field
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from jmopso._jax.tracing import has_tracer
from jmopso.core import checks
from jmopso.core.kinds import Kind
from jmopso.core.layout import Layout, path_name
from jmopso.core.pytree import STATIC, float_dtype, register

_MOST_OPTIONS = 100_000


class Variable:
    """A declaration. It is checked by the `Problem` that takes it, which knows its name."""

    kind: ClassVar[str]
    shape: Any


@dataclasses.dataclass(frozen=True, eq=False)
class _Range(Variable):
    lower: Any
    upper: Any
    _: KW_ONLY
    log: bool = field(default=False, metadata=STATIC)
    shape: Any = field(default=(), metadata=STATIC)
    step: Any = field(default=None, metadata=STATIC)


@register
class Real(_Range):
    """A number from `lower` to `upper`. With `log`, each order of magnitude gets an equal share.

    With `step`, it is one of `lower`, `lower + step` and so on.
    """

    kind = "real"


@register
@dataclasses.dataclass(frozen=True, eq=False)
class Integer(_Range):
    """A whole number from `lower` to `upper`, both included, and a multiple of `step` above `lower`."""

    step: Any = field(default=1, kw_only=True, metadata=STATIC)
    kind = "integer"


@register
@dataclasses.dataclass(frozen=True, eq=False)
class Choice(Variable):
    """One of some options that have no order; `Choice(6)` is 0 to 5.

    A host function gets the option itself, and a JAX function its index.
    """

    options: Any = field(metadata=STATIC)
    _: KW_ONLY
    shape: Any = field(default=(), metadata=STATIC)
    kind = "choice"


@register
@dataclasses.dataclass(frozen=True, eq=False)
class Binary(Variable):
    """True or False."""

    shape: Any = field(default=(), metadata=STATIC)
    kind = "binary"


@register
@dataclasses.dataclass(frozen=True, eq=False)
class Permutation(Variable):
    """An order of `n` items: an array of the integers 0 to `n - 1`, each once."""

    n: int = field(metadata=STATIC)
    kind = "permutation"

    @property
    def shape(self) -> tuple[int]:
        return (self.n,)


def is_variable(node: Any) -> bool:
    return isinstance(node, Variable)


def read_variables(variables: Any, host: bool) -> tuple[Any, Layout]:
    """Check the variables, and return them in a standard form with their layout."""
    named, structure = jax.tree.flatten_with_path(variables, is_leaf=is_variable)
    if not named:
        raise ValueError("variables is empty: give at least one Real, Integer, Choice, Binary or Permutation")
    read = []
    for path, variable in named:
        try:
            read.append(_read(variable, host))
        except (TypeError, ValueError) as error:
            raise type(error)(f"variable {path_name(path)!r}: {error}") from None
    standard, kinds = zip(*read, strict=True)
    shapes = tuple(variable.shape for variable in standard)
    whole = np.repeat(
        [kind.name != "real" or bool(kind.step) for kind in kinds], [int(np.prod(shape)) for shape in shapes]
    )
    dtypes = tuple({"real": "float64", "binary": "bool"}.get(kind.name, "int64") for kind in kinds)
    layout = Layout(structure, shapes, dtypes, tuple(np.flatnonzero(whole).tolist()), kinds, host)
    return jax.tree.unflatten(structure, standard), layout


def box(variables: Any, layout: Layout, xp: Any) -> list[Any]:
    """The flat positions of the lower and the upper bounds."""

    def ends(variable: Any, kind: Kind) -> list[Any]:
        if isinstance(variable, _Range):
            both = [kind.position(end, xp).ravel() for end in (variable.lower, variable.upper)]
            return [end.round() for end in both] if kind.step else both
        size = int(np.prod(variable.shape))
        return [np.zeros(size), np.full(size, (kind.count or size) - 1.0)]

    pairs = map(ends, jax.tree.leaves(variables, is_leaf=is_variable), layout.kinds)
    return [xp.concatenate([xp.asarray(end) for end in side]) for side in zip(*pairs, strict=True)]


def _read(variable: Any, host: bool) -> tuple[Any, Kind]:
    if not is_variable(variable):
        raise TypeError(f"it must be a Real, Integer, Choice, Binary or Permutation, not {variable!r}")
    if isinstance(variable, Permutation):
        return Permutation(checks.whole_number("n", variable.n, most=_MOST_OPTIONS)), Kind("permutation")
    sizes = variable.shape if isinstance(variable.shape, tuple | list) else [variable.shape]
    shape = tuple(checks.whole_number("shape", size) for size in sizes)
    if isinstance(variable, Binary):
        return Binary(shape), Kind("binary")
    if isinstance(variable, Choice):
        kind = Kind("choice", options=_options(variable.options))
        return Choice(kind.options, shape=shape), kind
    return _read_range(variable, shape, host)


def _options(options: Any) -> tuple:
    if isinstance(options, numbers.Number):
        return tuple(range(checks.whole_number("the number of options", options, most=_MOST_OPTIONS)))
    if isinstance(options, str | bytes | set | frozenset) or not hasattr(options, "__len__"):
        raise TypeError(f"options must be a list or a count, not {options!r}")
    if not 0 < len(options) <= _MOST_OPTIONS:
        raise ValueError(f"it has {len(options) or 'no'} options: give from 1 to {_MOST_OPTIONS:,}")
    return tuple(option.item() if isinstance(option, np.generic) else option for option in options)


def _read_range(variable: Any, shape: tuple[int, ...], host: bool) -> tuple[Any, Kind]:
    log, ends = (
        checks.flag("log", variable.log),
        [checks.as_array(e) for e in (variable.lower, variable.upper)],
    )
    if any(end.dtype.kind not in "iuf" for end in ends):
        raise TypeError(f"its bounds must be numbers, not {variable.lower!r} and {variable.upper!r}")
    shape = shape or np.broadcast_shapes(*(end.shape for end in ends))
    if any(end.shape != shape[len(shape) - end.ndim :] and end.size != 1 for end in ends):
        raise ValueError(f"bounds of shapes {ends[0].shape} and {ends[1].shape} do not fit shape {shape}")
    is_integer, kind = variable.kind == "integer", Kind(variable.kind, log)
    xp: Any = jnp if has_tracer(ends) else np
    lower, upper = (xp.broadcast_to(end, shape).astype(float) for end in ends)
    if is_integer:
        lower, upper = xp.ceil(lower), xp.floor(upper)
    if xp is np:
        _check_range(lower, upper, kind, host, f"from {variable.lower} to {variable.upper}")
        if log or (is_integer and max(abs(lower).max(), abs(upper).max()) >= 2**22):
            kind = Kind(kind.name, log, limits=(tuple(lower.ravel().tolist()), tuple(upper.ravel().tolist())))
    if (step := _read_step(variable.step, is_integer)) is not None:
        if log or xp is jnp:
            raise ValueError("step needs bounds that are not traced, and a scale that is not log")
        if is_integer:
            steps = (upper - lower) // step
            upper = lower + steps * step
        else:
            lower, upper, step, steps = _grid(*(np.broadcast_to(end, shape) for end in ends), variable.step)
        if steps.max() > 2**24:
            raise ValueError(f"step={step:g} gives it over {2**24:,} values: raise step, or leave it out")
        if not (is_integer or host) and np.spacing(float_dtype().type(np.abs([lower, upper]).max())) > step:
            checks.warn(
                f"{float_dtype()} cannot tell steps of {step:g} apart from {variable.lower} to "
                f"{variable.upper}: count the variable from its lower bound, or turn on jax_enable_x64"
            )
        kind = Kind(
            kind.name, limits=(tuple(lower.ravel().tolist()), tuple(upper.ravel().tolist())), step=step
        )
    return type(variable)(lower, upper, log=log, shape=shape, step=variable.step), kind


def _grid(*given: Any) -> tuple[np.ndarray, np.ndarray, float, np.ndarray]:
    """From a real's lower bound, upper bound and step: its first and last value, step and count of steps."""

    def laid(lower: np.ndarray, upper: np.ndarray, step: np.ndarray) -> Any:
        # The bounds were rounded in proportion to their size, which can be far above their distance.
        rounding = 4 * np.spacing(np.maximum(abs(lower), abs(upper))) + 1e-12 * (upper - lower)
        slack = np.minimum(rounding / step, 0.25)
        steps = np.floor((span := (upper - lower) / step) + slack)
        return lower, np.where(span - steps <= slack, upper, lower + steps * step), float(step), steps

    arrays = list(map(np.asarray, given))
    exact = laid(*(array.astype(float) for array in arrays))
    if all(array.dtype.kind != "f" or array.itemsize >= 8 for array in arrays):
        return exact
    # 0.7 in float32 is 0.69999999, which steps of 0.1 would not reach.
    decimal = laid(*(array.astype(str).astype(float) for array in arrays))
    return decimal if (decimal[-1] > exact[-1]).any() else exact


def _read_step(step: Any, is_integer: bool) -> float | None:
    if step is None or is_integer:
        return None if step is None or checks.whole_number("step", step) == 1 else float(step)
    if has_tracer(step) or np.ndim(step) or not checks.real_number("step", step, 0):
        raise ValueError(f"step must be one number above 0, not {step!r}")
    return float(step)


def warn_of_numbered_choices(layout: Layout) -> None:
    """A JAX function that computes with such a choice gets wrong values, and nothing else would show it."""
    for name, kind in zip(layout.columns(), layout.entry_kinds(), strict=True):
        are_numbers = all(isinstance(o, numbers.Real) and not isinstance(o, bool) for o in kind.options)
        if are_numbers and kind.options != tuple(range(len(kind.options))):
            return checks.warn(
                f"{name} is a Choice among numbers, but a JAX function gets its index, from 0. "
                "Look the number up by that index, or declare a Real or Integer with step="
            )


def _check_range(lower: np.ndarray, upper: np.ndarray, kind: Kind, host: bool, span: str) -> None:
    dtypes: list[Any] = [np.dtype(t) if host else jax.dtypes.canonicalize_dtype(t) for t in ("f8", "i8")]
    real, whole = dtypes
    magnitude, is_integer = np.maximum(abs(lower), abs(upper)), kind.name == "integer"
    largest = min(np.iinfo(whole).max, 2**53) if is_integer else float(np.finfo(real).max) / 1024
    cure = "rescale it" if real == np.float64 else "rescale it, or turn on jax_enable_x64"
    faults = {
        "both bounds must be finite": ~np.isfinite(magnitude),
        "no integer lies between them" if is_integer else "lower must not exceed upper": lower > upper,
        "a log scale needs bounds above 0": kind.log & (lower <= 0),
        f"that is too small for {real}; {cure}": kind.log & (lower < float(np.finfo(real).tiny)),
        f"that is too large for {whole if is_integer else real}; {cure}": magnitude > largest,
    }
    for reason, faulty in faults.items():
        if faulty.any():
            raise ValueError(f"it runs {span}: {reason}")
