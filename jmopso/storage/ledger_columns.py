"""The columns of a ledger, and what the cells of a row say about it."""

import math
import re
from typing import NamedTuple

from jmopso.core.problem import Problem
from jmopso.core.table import objective_names, variable_names

Row = dict[str, str]

NUMBER = "ledger.number"  # the column that says which row this is


class Columns(NamedTuple):
    """The headings of our own columns. A file may lack `call`, `error` and the number."""

    call: str
    variables: list[str]
    objectives: list[str]
    limits: list[str]
    error: str
    options: dict[str, list[str]]  # the texts that each choice's column may hold

    @property
    def values(self) -> list[str]:
        return [*self.objectives, *self.limits]

    @property
    def needed(self) -> list[str]:
        return [*self.variables, *self.values]

    @property
    def every(self) -> list[str]:
        return [self.call, *self.needed, self.error]

    def trial_of(self, row: Row) -> int | None:
        """The number of the trial that a row is marked as waiting for."""
        return pending_number(row.get(self.error, ""))

    def number_of(self, row: Row) -> int | None:
        """The number that a row claims. Ledgers of earlier releases have one only in a pending row."""
        number = as_number(row.get(NUMBER, ""))
        return self.trial_of(row) or (int(number) if number.is_integer() and 0 < number < 2**31 else None)

    def has_failed(self, row: Row) -> bool:
        if self.trial_of(row):
            return False
        words = {name: row.get(name, "").lstrip("'").split() or [""] for name in self.values}
        is_finite = all(math.isfinite(as_number(words[name][0])) for name in self.objectives)
        is_known = all(as_number(word) < math.inf for name in self.limits for word in words[name])
        return bool(row.get(self.error, "").strip()) or not (is_finite and is_known)


def columns_of(problem: Problem) -> Columns:
    objectives = objective_names(problem.names, problem.n_obj)
    variables = variable_names(problem.layout, objectives)

    def own(name: str) -> str:
        return f"ledger.{name}" if name in objectives else name

    limits = [own(name) for name in ("constraints", "equalities") if getattr(problem, name)]
    kinds = zip(variables, problem.layout.entry_kinds(), strict=True)
    options = {name: kind.texts for name, kind in kinds if kind.options}
    return Columns(own("call"), variables, objectives, limits, own("error"), options)


def pending_number(error: str) -> int | None:
    found = re.fullmatch(r"\s*pending\s+(\d{1,9})\s*", error, re.IGNORECASE)
    return int(found[1]) if found else None


def as_number(cell: str) -> float:
    try:
        return float(cell)
    except ValueError:
        return math.nan
