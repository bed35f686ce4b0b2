"""A progress bar for terminals and notebooks."""

import contextlib
import threading
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from jmopso.state import State

_FORMAT = "{desc} {percentage:3.0f}%|{bar}| {elapsed} < {remaining}"


@contextlib.contextmanager
def reporter(shown: bool | float, seeds: int, label: str) -> Iterator[Callable | None]:
    """Yields `report(rows, state, running)`. A number for `shown` holds the bar back that many seconds."""
    if shown is False or shown is None:
        yield None
        return
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # a notebook without widgets gets the text bar, with no complaint
        from tqdm.auto import tqdm

    done, lock = np.zeros(seeds), threading.Lock()
    with tqdm(total=1000, desc=label, bar_format=_FORMAT, delay=0 if shown is True else shown) as bar:

        def report(rows: Any, state: State, running: np.ndarray) -> None:
            by_steps = np.asarray(state.step) / np.asarray(state.budget.steps)
            share = np.maximum(by_steps, np.asarray(state.evaluations) / np.asarray(state.budget.evaluations))
            with lock:
                done[rows] = np.where(running, share, 1)
                bar.update(int(1000 * done.mean()) - bar.n)

        yield report
