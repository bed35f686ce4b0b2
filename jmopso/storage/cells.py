"""An extra value as a cell of a CSV file, and back. Text stays text, for us and for a spreadsheet."""

import contextlib
import re
from typing import Any

from jmopso.storage.text import as_text

_LONGEST = 32_000  # characters that a spreadsheet's cell holds
_LIKE_A_NUMBER = re.compile(r"[\d\s.,:/%$eE()+-]*")  # dates and times too


def cell_of(value: Any) -> str:
    if not isinstance(value, str):
        return str(value)
    text = value[:_LONGEST].replace("\0", "")
    is_ambiguous = value_of(text) != text or _LIKE_A_NUMBER.fullmatch(text) or text[0].isspace()
    return f"'{text}" if is_ambiguous else as_text(text)


def error_cell(error: str) -> str:
    """On one line. A long log keeps its start and its end, where the cause usually is."""
    text, half = " ".join(error.replace("\0", "").split()), _LONGEST // 2
    return as_text(text if len(text) <= _LONGEST else f"{text[:half]} ... {text[-half:]}")


def value_of(cell: str) -> Any:
    if cell.startswith("'"):
        return cell[1:]
    if cell.lower() in ("true", "false"):
        return cell.lower() == "true"
    for kind in (int, float):
        with contextlib.suppress(ValueError):
            return kind(cell.replace(",", "."))
    return cell
