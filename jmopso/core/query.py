"""Reading the condition of `Result.where` as a flag for each row of a table."""

import re
import tokenize
from types import FrameType
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    import pandas as pd

_COLUMNS_SHOWN = 20  # in an error message
_QUOTED = r"""'[^']*'|"[^"]*"|`[^`]*`"""


def evaluate_condition(table: "pd.DataFrame", condition: Any, caller: FrameType | None) -> np.ndarray:
    """Return a flag for each row. A query may refer to the variables of the `caller` as `@name`."""
    flags = _evaluate_query(table, condition, caller) if isinstance(condition, str) else condition
    if hasattr(flags, "iloc") and len(flags) == len(table) and set(flags.index) == set(table.index):
        flags = flags.loc[table.index]  # the flags of a sorted table
    flags = np.asarray(flags.fillna(False).infer_objects() if hasattr(flags, "iloc") else flags)
    if flags.dtype != bool and flags.size:
        raise TypeError(
            f'where takes a condition, such as "f1 < 0.5", or True or False for each row, not {condition!r}'
        )
    if flags.shape != (len(table),):
        raise ValueError(
            f"where needs a flag for each of the {len(table)} rows of table(), not shape {flags.shape}"
        )
    return flags.astype(bool)


def _evaluate_query(table: "pd.DataFrame", query: str, caller: FrameType | None) -> Any:
    # pandas needs backticks around a name such as x[0] or wing.span, so they are added outside quotations.
    awkward = sorted(
        (name for name in table.columns if not name.isidentifier() and name in query), key=len, reverse=True
    )
    pattern = "|".join([_QUOTED, *(rf"(?<![\w.@])(?:{re.escape(name)})(?!\w)" for name in awkward)])
    quoted = re.sub(pattern, lambda match: f"`{match[0]}`" if match[0] in awkward else match[0], query)
    scopes = {"local_dict": dict(caller.f_locals), "global_dict": caller.f_globals} if caller else {}
    try:
        return table.eval(quoted, engine="python", **scopes)
    except (
        NameError,
        SyntaxError,
        TypeError,
        ValueError,
        KeyError,
        AttributeError,
        NotImplementedError,
        tokenize.TokenError,
    ) as error:
        columns = list(table.columns)
        shown = (
            columns
            if len(columns) <= _COLUMNS_SHOWN
            else [*columns[: _COLUMNS_SHOWN // 2], "...", *columns[-_COLUMNS_SHOWN // 2 :]]
        )
        raise ValueError(f"cannot evaluate {query!r}: {error}. The columns are {', '.join(shown)}") from None
