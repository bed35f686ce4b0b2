"""Numbers as people write them: with a decimal point or a decimal comma, and perhaps thousands marks."""

import re


def _pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    whole = rf"(\d+|[1-9]\d{{0,2}}([{thousands} ']\d{{3}})+)"
    return re.compile(
        rf"[-+]?(({whole}(\{decimal}\d*)?|\{decimal}\d+)([eEdD][-+]?\d+)?|(?i:nan|inf|infinity))"
    )


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}
MARKS = tuple(_PATTERNS)


def plain(cell: str, decimal: str) -> str | None:
    """The cell's number as Python writes it, if it has that decimal mark; else None."""
    if not _PATTERNS[decimal].fullmatch(cell):
        return None
    return (
        re.sub(r"[, ']" if decimal == "." else r"[. ']", "", cell).replace(",", ".").lower().replace("d", "e")
    )


def value(cell: str, decimal: str) -> float | None:
    text = plain(cell, decimal)
    return None if text is None else float(text)


def is_number(cell: str) -> bool:
    return any(pattern.fullmatch(cell) for pattern in _PATTERNS.values())


def whole(cell: str) -> int | None:
    match = re.fullmatch(r"(-?\d{1,30})([.,]0{0,2})?", cell)
    return int(match[1]) if match else None


def is_fraction(cell: str) -> bool:
    return any(number % 1 for mark in MARKS if (number := value(cell, mark)))


def decimal_mark(cells: list[tuple[int, str]], separator: str | None, cure: str) -> str:
    """The one mark that explains all the `(line, cell)` numbers of a file; "" if none of them has a mark."""
    proof: dict[str, tuple[int, str]] = {}
    either_way = None
    for line, cell in cells:
        readings = {mark: number for mark in MARKS if (number := value(cell, mark)) is not None}
        if len(readings) == 1:
            proof.setdefault(next(iter(readings)), (line, cell))
        elif readings and ("," in cell or ("." in cell and separator == ";")):
            either_way = either_way or (line, cell)
    if len(proof) == 2:
        (first, a), (second, b) = sorted(proof.values())
        raise ValueError(f"line {second}: {b!r} has another decimal mark than {a!r} on line {first}")
    if proof or either_way is None:
        return next(iter(proof), "." if any("." in cell for _, cell in cells) else "")
    line, cell = either_way
    if separator == ";" and "," in cell:
        return ","
    raise ValueError(f"line {line}: the mark in {cell!r} could be for decimals or for thousands; {cure}")
