"""Points as named columns, and back."""

import contextlib
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jmopso.core.kinds import Kind
from jmopso.core.layout import Layout
from jmopso.kernels import sequences

_RESERVED = ("seed", "run", "call", "error", "violation")
_TRUTHS = dict.fromkeys(("true", "yes", "y", "on", "wahr", "ja", "vrai", "oui"), 1)
_TRUTHS |= dict.fromkeys(("false", "no", "n", "off", "falsch", "nein", "faux", "non"), 0)


def objective_names(names: Sequence[str] | None, n_obj: int) -> list[str]:
    return list(names or (f"f{index + 1}" for index in range(n_obj)))


def variable_names(layout: Layout, objectives: Sequence[str]) -> list[str]:
    """A variable whose name another column may have is called `x.name`."""
    return [f"x.{name}" if name in (*objectives, *_RESERVED) else name for name in layout.columns()]


def extra_name(name: str, layout: Layout, names: Sequence[str] | None, n_obj: int) -> str:
    """An extra whose name another column has, in any case of letters, is called `extra.name`."""
    name, objectives = " ".join(name.split()), objective_names(names, n_obj)
    taken = ("", "constraints", "equalities", *_RESERVED, *objectives, *variable_names(layout, objectives))
    return f"extra.{name}" if name.casefold() in map(str.casefold, taken) else name


def to_columns(layout: Layout, values: Any) -> list[np.ndarray]:
    """A column for each entry of the points' `values`, with every choice as its option."""
    columns = []
    leaves = layout.structure.flatten_up_to(values)
    for leaf, kind, shape in zip(leaves, layout.leaf_kinds, layout.shapes, strict=True):
        leaf = kind.labels[np.asarray(leaf)] if kind.options and not layout.host else np.asarray(leaf)
        columns += list(leaf.reshape(len(leaf), int(np.prod(shape))).T)
    whole = layout.is_integer() & (not layout.kinds)
    return [column.astype(int) if flag else column for column, flag in zip(columns, whole, strict=True)]


def from_columns(
    layout: Layout, table: Mapping[str, Any], objectives: Sequence[str], name: str, *, lenient: bool = False
) -> np.ndarray:
    """The flat positions of a table's rows. If `lenient`, a blank, unknown or broken value is NaN."""
    columns = []
    for kind, heading in zip(layout.entry_kinds(), variable_names(layout, objectives), strict=True):
        if heading not in table:
            raise ValueError(f"{name} has no column for the variable {heading!r}")
        numbers: list[float] = []
        try:
            numbers.extend(_number(kind, cell, lenient) for cell in table[heading])
        except (TypeError, ValueError) as error:
            raise ValueError(f"{name}, row {len(numbers) + 1}, column {heading!r}: {error}") from None
        columns.append(kind.position(np.array(numbers, float), np))
    x = np.column_stack(columns)
    for span in layout.orders:
        x[:, span] = sequences.keys_of(x[:, span])
    if not lenient:
        layout.check_orders(x, name)
    return x


def _number(kind: Kind, cell: Any, lenient: bool) -> float:
    if kind.options:
        with contextlib.suppress(*[ValueError] * lenient):
            return kind.index(cell)
        return np.nan
    if not isinstance(cell, str):
        return float(cell)
    text = cell.strip().lower()
    return np.nan if lenient and not text else float(_TRUTHS.get(text, text.replace(",", ".")))
