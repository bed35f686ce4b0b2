"""A progress bar for terminals and notebooks."""

import contextlib
import threading
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

_FORMAT = "{desc} {percentage:3.0f}%|{bar}| {elapsed} < {remaining}"


def bar(total: int, label: str, shown: bool | float) -> Any:
    """A tqdm bar. A number for `shown` holds it back that many seconds."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # a notebook without widgets gets the text bar, with no complaint
        from tqdm.auto import tqdm

    delay = 0 if isinstance(shown, bool) else shown
    return tqdm(total=total, desc=label, bar_format=_FORMAT, delay=delay, disable=shown is False or not total)


@contextlib.contextmanager
def reporter(shown: bool | float, seeds: int, label: str) -> Iterator[Callable | None]:
    """Yields `report(seeds, share done)`, or None if nothing is shown."""
    if shown is False or shown is None:
        yield None
        return
    done, lock = np.zeros(seeds), threading.Lock()
    with bar(1000, label, shown) as thousandths:

        def report(rows: Any, share: Any) -> None:
            with lock:
                done[rows] = share
                thousandths.update(int(1000 * done.mean()) - thousandths.n)

        yield report
