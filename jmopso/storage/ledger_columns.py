"""The columns of a ledger, and what the cells of a row say about it."""

import math
import re
from typing import NamedTuple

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
        numbers = (word for name in self.values for word in row.get(name, "").lstrip("'").split() or [""])
        return bool(row.get(self.error, "").strip()) or not all(map(math.isfinite, map(as_number, numbers)))


def pending_number(error: str) -> int | None:
    found = re.fullmatch(r"\s*pending\s+(\d{1,9})\s*", error, re.IGNORECASE)
    return int(found[1]) if found else None


def as_number(cell: str) -> float:
    try:
        return float(cell)
    except ValueError:
        return math.nan
