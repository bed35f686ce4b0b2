"""Reading a pandas Series or DataFrame that a host function returns."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jmopso.core.table import objective_names


def by_name(table: Any, names: Sequence[str], batched: bool) -> Any:
    """A dict by label, if the labels include the objectives' names. Else `table`, to be read by position."""
    labels = list(table.axes[-1])
    if lacking := [name for name in names if name not in labels]:
        is_misplaced = any(name in labels and labels.index(name) != at for at, name in enumerate(names))
        # Labels such as f0 and f1 share one of the default names by mere chance.
        if is_misplaced and list(names) != objective_names(None, len(names)):
            raise ValueError(f"the {type(table).__name__} lacks {lacking[0]!r}: it has only {labels}")
        return table
    cells = np.atleast_2d(table.to_numpy(object, na_value=np.nan))
    columns = {}
    for label in dict.fromkeys(labels):
        places = [at for at, each in enumerate(labels) if each == label]  # constraints may repeat a label
        column = cells[:, places if len(places) > 1 else places[0]].tolist()
        column = column[0] if len(column) == 1 and not batched else column
        columns[label] = np.array(column) if label in (*names, "constraints", "equalities") else column
    return columns
