"""A progress bar for terminals and notebooks."""

import contextlib
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from jmopso.core.state import UNLIMITED

_FORMAT = "{desc} {percentage:3.0f}%|{bar}| {elapsed} < {remaining}"
_COMPILING = "{desc} is compiling"


def bar(total: int, label: str, shown: bool | float, form: str = _FORMAT) -> Any:
    """A tqdm bar. A number for `shown` holds it back that many seconds."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # a notebook without widgets gets the text bar, with no complaint
        from tqdm.auto import tqdm

    delay = 0 if isinstance(shown, bool) else shown
    return tqdm(total=total, desc=label, bar_format=form, delay=delay, disable=shown is False or not total)


@contextlib.contextmanager
def reporter(shown: bool | float, seeds: int, label: str) -> Iterator[Callable | None]:
    """Yields `report(seeds, share done)`, or None if nothing is shown. The first report ends compiling."""
    if shown is False or shown is None:
        yield None
        return
    done, lock = np.zeros(seeds), threading.Lock()
    with bar(1000, label, shown, _COMPILING) as thousandths:
        thousandths.miniters = thousandths.smoothing = 0

        def show() -> None:
            with lock:
                thousandths.update(int(1000 * done.mean()) - thousandths.n)

        def report(rows: Any, share: Any) -> None:
            with lock:
                if thousandths.bar_format == _COMPILING:  # that time says nothing of the time that is left
                    waited = time.time() - thousandths.start_t
                    thousandths.start_t += waited
                    thousandths.bar_format, thousandths.delay = _FORMAT, thousandths.delay - waited
                done[rows] = share
            show()

        held_back = threading.Timer(thousandths.delay + thousandths.mininterval, show)
        held_back.start()
        try:
            yield report
        finally:
            held_back.cancel()
            held_back.join()


@contextlib.contextmanager
def counter(shown: bool | float, calls: int, label: str) -> Iterator[Callable[[int, int, int], None]]:
    """Yields `show(calls done, those that failed, calls in flight)`."""
    form = "{desc} {elapsed}" if calls == UNLIMITED else _FORMAT
    with bar(calls, label, False if shown is None else shown, form + "{postfix}") as shown_bar:
        shown_bar.miniters = 0

        def show(done: int, failed: int, flying: int) -> None:
            shown_bar.set_postfix_str(
                f"{done:,} done, {failed:,} failed, {flying:,} in flight", refresh=False
            )
            shown_bar.update(min(done, calls) - shown_bar.n)

        yield show
