"""Taking in a ledger: opening it for a run or a campaign, and what its earlier rows mean for a search."""

import contextlib
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jmopso.algorithms.budget import ONE_STEP, RequestedBudget
from jmopso.algorithms.protocol import Algorithm
from jmopso.algorithms.start import Start, add_known_points, select_best_known
from jmopso.core import checks
from jmopso.core.functions import Values
from jmopso.core.points import Points
from jmopso.host.extras import Extras
from jmopso.host.recorder import Recorder
from jmopso.storage import fingerprint, ledger
from jmopso.storage.identity import Identity
from jmopso.storage.ledger_columns import make_columns
from jmopso.storage.ledger_file import LedgerFile


@contextlib.contextmanager
def open_ledger(recorder: Recorder, path: Path, identity: Identity, keys: np.ndarray) -> Iterator[None]:
    """Hold the ledger for the length of a run, in which `recorder` writes every call to it."""
    with ledger.open_ledger(path, identity, fingerprint.describe(keys)) as opened:
        _attach(recorder, opened)
        yield


def refresh_ledger(recorder: Recorder, path: Path, key: np.ndarray, *, always: bool) -> bool:
    """Take in a campaign's ledger again if it has changed, or `always`, and say whether that was done."""
    if recorder.ledger is None:
        file = LedgerFile(path, make_columns(recorder.problem), for_trials=True)
    elif not (file := recorder.ledger.file).reload() and not always:
        return False
    identity = Identity(recorder.problem, None, {"call": "campaign"})
    opened = ledger.Ledger(file, identity, fingerprint.describe(key[None]))
    with file:
        _attach(recorder, opened)
    return True


def _attach(recorder: Recorder, opened: ledger.Ledger) -> None:
    recorder.ledger = opened
    recorder.extras = Extras(recorder.problem)  # a corrected or deleted row takes its own extras along
    for x, extras in opened.extras:
        recorder.extras.add(x, extras)


class Remainder(NamedTuple):
    """What is left of a synchronous run once the ledger's earlier rows are counted."""

    budget: RequestedBudget
    start: Start | None
    carried: int = 0  # evaluations that count toward the result's, and that the run will not see
    final_points: Points | None = None  # the ledger's best points, if the budget pays for no step


def find_remainder(
    recorder: Recorder | None,
    algorithm: Algorithm,
    budget: RequestedBudget,
    *,
    start: Start | None,
    seeds: int,
    focus: np.ndarray | None,
) -> Remainder:
    """Deduct the rows that this key has paid for, and begin from the best rows of all, which cost nothing."""
    if recorder is None or recorder.ledger is None:
        return Remainder(budget, start)
    opened, problem = recorder.ledger, recorder.problem
    spent = opened.spent // seeds
    start, free = add_known_points(start, *opened.earlier, problem, algorithm._initial_size, focus)
    if (left := budget.deduct(spent, free, algorithm, problem)) is not None:
        return Remainder(left, start, spent - free)
    checks.warn(
        f"the budget is spent: the ledger {opened.file.path} has {spent:,} evaluations made with this "
        "key, so the result is its best rows and no call was made. Raise the budget, or change the key"
    )
    return Remainder(
        ONE_STEP, None, spent, select_best_known(*opened.earlier, problem, algorithm.size, focus)
    )


class EarlierTrials(NamedTuple):
    """What the ledger's rows mean to an asynchronous search, which replays nothing."""

    known: Iterable[tuple[np.ndarray, Values | None]] = ()  # flat points and their values
    finished: int = 0  # the trials that count against this key's budget
    failed: int = 0
    last_number: int = 0


def find_earlier_trials(recorder: Recorder) -> EarlierTrials:
    """Summarise the recorder's ledger. Without a ledger, there are no earlier trials."""
    opened = recorder.ledger
    return (
        EarlierTrials(opened.known(), *opened.counts_with_key, opened.file.highest)
        if opened
        else EarlierTrials()
    )
