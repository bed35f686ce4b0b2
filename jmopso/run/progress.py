"""Progress bars for terminals and notebooks."""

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
_TICKS = 1000  # the resolution of a bar that shows a fraction

# Takes the index of a seed, or several, and the fraction of the budget that each has spent.
Report = Callable[[int | list[int] | np.ndarray, float | np.ndarray], None]


def make_bar(total: int, label: str, shown: bool | float, bar_format: str = _FORMAT) -> Any:
    """Make a tqdm bar. If `shown` is a number, the bar appears after that many seconds."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # a notebook without widgets gets the text bar, with no complaint
        from tqdm.auto import tqdm

    delay = 0 if isinstance(shown, bool) else shown
    return tqdm(
        total=total, desc=label, bar_format=bar_format, delay=delay, disable=shown is False or not total
    )


@contextlib.contextmanager
def open_budget_bar(shown: bool | float, seeds: int, label: str) -> Iterator[Report | None]:
    """Show the spent fraction of the budget, averaged over the seeds.

    This yields a `Report`, or None if no bar is shown. Until the first report, the bar says "compiling".
    """
    if shown is False or shown is None:
        yield None
        return
    done, lock = np.zeros(seeds), threading.Lock()
    with make_bar(_TICKS, label, shown, _COMPILING) as meter:
        meter.miniters = meter.smoothing = 0

        def show() -> None:
            with lock:
                meter.update(int(_TICKS * done.mean()) - meter.n)

        def report(indices: int | list[int] | np.ndarray, fraction: float | np.ndarray) -> None:
            with lock:
                if meter.bar_format == _COMPILING:  # compile time must not enter the estimate
                    waited = time.time() - meter.start_t
                    meter.start_t += waited
                    meter.bar_format, meter.delay = _FORMAT, meter.delay - waited
                done[indices] = fraction
            show()

        # A delayed bar must appear even if no report comes, as during a long compilation.
        timer = threading.Timer(meter.delay + meter.mininterval, show)
        timer.start()
        try:
            yield report
        finally:
            timer.cancel()
            timer.join()


def shift_report(report: Report | None, first: int, count: int) -> Report | None:
    """Return the report for a batch of `count` runs, whose first is the bar's run `first`."""
    if report is None:
        return None
    positions = first + np.arange(count)
    return lambda indices, fraction: report(positions[indices], fraction)


@contextlib.contextmanager
def open_call_bar(shown: bool | float, calls: int, label: str) -> Iterator[Callable[[int, int, int], None]]:
    """Show the calls of an asynchronous run. This yields `show(done, failed, in_flight)`."""
    bar_format = "{desc} {elapsed}" if calls == UNLIMITED else _FORMAT
    with make_bar(calls, label, False if shown is None else shown, bar_format + "{postfix}") as meter:
        meter.miniters = 0

        def show(done: int, failed: int, in_flight: int) -> None:
            meter.set_postfix_str(f"{done:,} done, {failed:,} failed, {in_flight:,} in flight", refresh=False)
            meter.update(min(done, calls) - meter.n)

        yield show
