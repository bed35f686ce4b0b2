"""How a result's pandas table remembers which of its columns are maximised.

pandas hands `attrs` on through selecting, filtering, sorting and copying. It does so through arithmetic too,
so a direction also keeps the values that it was true of.
"""

import functools
import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, ParamSpec, Self

import numpy as np

from jmopso.core import checks

_KEY = "directions"
_P = ParamSpec("_P")


class Objectives(NamedTuple):
    names: tuple[str, ...]
    maximize: tuple[bool, ...]


class _Direction(str):
    """Plain "min" or "max" to `concat`, which compares attrs, and to Parquet and pickle, which store them."""

    values: np.ndarray
    headings: list[str]  # of the whole table

    def __deepcopy__(self, memo: Any) -> Self:
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return str, (str(self),)


def attach(table: Any, names: Sequence[str], maximize: Sequence[bool], f: np.ndarray) -> None:
    table.attrs[_KEY] = {}
    for name, flag, values in zip(names, maximize, f.T, strict=True):
        table.attrs[_KEY][name] = direction = _Direction("max" if flag else "min")
        direction.values, direction.headings = values.copy(), list(table.columns)


def _attached(table: Any) -> dict[str, Any]:
    found = table.attrs.get(_KEY) if hasattr(table, "iloc") and table.ndim == 2 else None
    return found if isinstance(found, dict) else {}


def objectives_of(table: Any) -> Objectives | None:
    """The names and directions of the columns, if they come from a result's table."""
    if not (known := _attached(table)):
        return None
    flags = (_is_maximised(name, column, known) for name, column in table.items())
    return Objectives(tuple(map(str, table.columns)), tuple(flags))


def _is_maximised(name: Any, column: Any, known: dict[str, Any]) -> bool:
    if column.dtype.kind not in "biuf":
        return False
    now = column.to_numpy(float, na_value=np.nan)
    if name not in known:  # it may have been renamed
        return any(
            each == "max" and name not in each.headings and np.isin(now, each.values).all()
            for each in known.values()
            if isinstance(each, _Direction)
        )
    then = getattr(known[name], "values", now)
    if known[name] != "max" or np.isin(-now, then).sum() > np.isin(now, then).sum():
        return False  # whoever negates a column means to minimise it
    if len(now) and len(then) and (now.max() < 0 < then.min() or then.max() < 0 < now.min()):
        checks.warn(f"{name!r} was maximised, but its sign has changed, so it is minimised: give maximize=")
        return False
    return True


def plain(table: Any) -> Any:
    """A table of nullable or mixed numbers, which NumPy would take for objects, as floats."""
    is_numeric = hasattr(table, "iloc") and table.ndim == 2 and all(t.kind in "biuf" for t in table.dtypes)
    return table.astype(float) if is_numeric and np.asarray(table).dtype == object else table


def _labels(value: Any) -> list[str]:
    """Of a table's columns or a Series' entries, if all are text."""
    labels = list(value.axes[-1]) if hasattr(value, "iloc") else []
    return labels if all(isinstance(label, str) for label in labels) else []


def _rewriting(function: Callable[_P, Any], rewrite: Callable[[dict[str, Any]], None]) -> Callable[_P, Any]:
    """Where an argument is pandas', `rewrite` may change those that were given, by their names."""
    signature = inspect.signature(function)

    @functools.wraps(function)
    def answer(*args: _P.args, **options: _P.kwargs) -> Any:
        if not any(hasattr(value, "iloc") for value in (*args, *options.values())):
            return function(*args, **options)
        call = signature.bind(*args, **options)
        rewrite(call.arguments)
        return function(*call.args, **call.kwargs)

    return answer


def reads_tables(function: Callable[_P, Any]) -> Callable[_P, Any]:
    """Match other tables to the first argument by name, and take their directions if none were given."""
    takes_directions = "maximize" in inspect.signature(function).parameters

    def rewrite(given: dict[str, Any]) -> None:
        names = _labels(next(iter(given.values())))
        for key, value in given.items():
            given[key] = plain(
                value[names] if names and sorted(_labels(value)) == sorted(set(names)) else value
            )
        if takes_directions and "maximize" not in given:
            found = next(filter(None, map(objectives_of, given.values())), None)
            given["maximize"] = found.maximize if found else False

    return _rewriting(function, rewrite)


def objectives_only(function: Callable[_P, Any]) -> Callable[_P, Any]:
    """Leave out the variables, seed and extras of a result's whole table, unless the call speaks of them."""

    def rewrite(given: dict[str, Any]) -> None:
        (key, table), *rest = given.items()
        known = _attached(table)
        headings = getattr(next(iter(known.values()), None), "headings", [])
        wishes = [value for name, value in rest if name != "mask"]
        named = {name for wish in wishes if isinstance(wish, Mapping) for name in wish}
        is_whole = headings and set(headings) <= set(table.columns)
        if is_whole and all(np.shape(wish) != table.shape[1:] for wish in wishes):
            given[key] = table.drop(columns=list(set(headings) - set(known) - named))

    return _rewriting(function, rewrite)
