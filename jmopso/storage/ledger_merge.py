"""What a ledger holds after an editor has saved it, perhaps from a copy that was read long before.

A row is known by its number, which is never used again. For a row that the file holds, the file is the truth,
except that a row marked pending does not erase a result that was told. A row that is missing from the middle
was deleted. Rows missing from the end were probably never seen, and come back unless they had failed.
"""

import collections
import itertools
import math
from collections.abc import Callable

from jmopso.core import checks
from jmopso.storage.ledger_columns import NUMBER, Columns, Row, as_number
from jmopso.storage.ledger_journal import Journal, without_blanks


def recognise(rows: list[Row], known: dict[int, Row], columns: Columns) -> dict[int, int]:
    """For the place of each row that is one of the `known`, that row's number.

    Other cells count only where the number cannot settle it. A copied row has another's number, and a typed
    row has none in the sheet, however often that is saved.
    """

    def call(row: Row) -> str:
        return row.get(columns.call, "").strip().lower()

    def point(row: Row) -> tuple:
        return _rounded(row, columns.variables)

    def values(row: Row) -> tuple:
        return _rounded(row, [*columns.values, columns.error])

    number, left, found = columns.number_of, dict(known), dict[int, int]()
    for place, row in enumerate(rows):  # most are as we left them
        if (own := number(row) or 0) in left and left[own] == without_blanks(row):
            found[place] = own
            del left[own]
    likenesses: list[tuple[Callable, ...]] = [
        (number, point),
        (call, point, values),
        (number, call),
        (call, point),
        (call, values),
    ]
    for aspects in likenesses if len(found) < len(rows) else ():
        alike = collections.defaultdict(list)
        for own, row in reversed(left.items()):
            alike[tuple(aspect(row) for aspect in aspects)].append(own)
        for place, row in enumerate(rows if left else ()):
            if place not in found and (numbers := alike.get(tuple(aspect(row) for aspect in aspects))):
                found[place] = numbers.pop()
                del left[found[place]]
    return found


def merge(rows: list[Row], found: dict[int, int], journal: Journal, columns: Columns) -> list[Row]:
    """The file's rows, each with a number, and those that come back. `found` is from `recognise`."""
    known, claims = journal.rows, [columns.number_of(row) for row in rows]
    has_numbers = any(row.get(NUMBER) for row in rows)
    # A row that we numbered after the editor had read the file says nothing of how far that had got.
    seen = [n for at, n in found.items() if claims[at] == n or (not has_numbers and rows[at][columns.call])]
    # A trial that we do not know was handed out where the journal was not at hand.
    seen += [
        columns.trial_of(row) or 0 for at, row in enumerate(rows) if at not in found and row[columns.call]
    ]
    newest_seen = max(seen, default=0)
    present = set(found.values())
    # A typed row has no number in the sheet that it was typed in, which has seen it all the same.
    newest_typed = max([newest_seen, *present]) if has_numbers or not rows else journal.highest
    unseen = [
        dict(row)
        for number, row in sorted(known.items())
        if number not in present
        and number > (newest_seen if row.get(columns.call) else newest_typed)
        and not columns.has_failed(row)
    ]
    if unseen:  # then the editor never had a higher number from us, so a person made it up
        claims = [claim if claim and claim <= max(journal.highest, newest_seen) else None for claim in claims]
    for place, number in found.items():
        if without_blanks(rows[place]) != known[number]:
            _warn_if_displaced(rows[place], known[number], claims[place] == number, columns)
    for row, number in zip(rows, _numbers(rows, claims, found, journal, columns), strict=True):
        row[NUMBER] = str(number)
        if columns.trial_of(row):
            row[columns.error] = f"pending {number}"
            if number in present and not columns.trial_of(known[number]):
                _restore_result(row, known[number], columns, journal.extras)
    return rows + unseen


def _numbers(
    rows: list[Row], claims: list[int | None], found: dict[int, int], journal: Journal, columns: Columns
) -> list[int]:
    """A row that we do not know keeps its number if that is free, unless a person may have made it up."""
    numbers, taken = dict(found), set(journal.rows)
    for place, (row, claim) in enumerate(zip(rows, claims, strict=True)):
        if claim and place not in found and claim not in taken and (row[columns.call] or not journal.highest):
            taken.add(claim)
            numbers[place] = claim
    # In a ledger of an earlier release, the finished trials fill the gaps between the pending ones.
    highest = max(
        [journal.highest, *(number for place, number in numbers.items() if rows[place].get(NUMBER))]
    )
    unused = (number for number in itertools.count(highest + 1) if number not in taken)
    return [numbers.get(place) or next(unused) for place in range(len(rows))]


def _warn_if_displaced(row: Row, old: Row, has_its_number: bool, columns: Columns) -> None:
    """A person may have meant a new row, if it shares no variable with the old one, or not its number."""
    is_same = [a == b for a, b in zip(*(_rounded(r, columns.variables) for r in (row, old)), strict=True)]
    keeps_values = columns.trial_of(row) or _rounded(row, columns.values) == _rounded(old, columns.values)
    is_plain_edit = (any(is_same) or keeps_values) if has_its_number else (all(is_same) and keeps_values)
    if not is_plain_edit:
        cells = ", ".join(
            f"{name} = {old.get(name, '')}" for name in (*columns.variables[:20], *columns.objectives)
        )
        checks.warn(f"an edit of the ledger has replaced row number {old[NUMBER]}, which had {cells}")


def _restore_result(row: Row, told: Row, columns: Columns, extras: list[str]) -> None:
    is_typed = any(row[name].strip() for name in columns.objectives)
    if is_typed and _rounded(row, columns.objectives) != _rounded(told, columns.objectives):
        checks.warn(
            f"trial {row[NUMBER]} was told a result, which stands in place of the one typed into its pending "
            f"row ({', '.join(row[name] for name in columns.objectives)}). To change it, type that in again"
        )
    row |= {name: told.get(name, "") for name in (*columns.values, columns.error)}
    row |= {name: told[name] for name in extras if name in told}


def _rounded(row: Row, names: list[str]) -> tuple:
    """What is left of some cells after a spreadsheet has saved them."""
    cells = (row.get(name, "").strip() for name in names)
    return tuple(cell.lower() if math.isnan(number := as_number(cell)) else f"{number:.6g}" for cell in cells)
