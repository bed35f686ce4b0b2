"""Ask and tell for single trials, as in a laboratory or a job queue, whose results come back in any order."""

import contextlib
import dataclasses
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from jax.typing import ArrayLike

from jmopso._jax.settings import float64_on_cpu
from jmopso.algorithms import AdaptiveMOPSO
from jmopso.algorithms.budget import RequestedBudget
from jmopso.algorithms.protocol import Algorithm, check_compatible
from jmopso.core import checks
from jmopso.core.arrays import on_host
from jmopso.core.focus import describe_miss, read_focus
from jmopso.core.problem import Problem
from jmopso.core.result import Result
from jmopso.host.asynchronous import make_search
from jmopso.host.calls import Failure, Outcome
from jmopso.host.feasibility import FeasibilityRepair
from jmopso.host.intake import refresh_ledger
from jmopso.host.recorder import Recorder, derive_noise_key
from jmopso.host.search import Search
from jmopso.storage import disk
from jmopso.storage.ledger import is_near


@dataclasses.dataclass(frozen=True)
class Trial:
    """One point that a campaign has handed out for evaluation.

    `Campaign.ask` makes trials. Two trials are equal if their numbers are. A trial can be pickled, and told
    in another process to a campaign with the same ledger.

    Attributes:
        number: The trial's number, from 1, which is also its `ledger.number`. It is never used again.
        x: The point, in the form that the problem's function would get.
    """

    number: int
    x: Any = dataclasses.field(compare=False)


class Campaign:
    """An ask and tell optimiser that hands out one trial at a time, and takes the results in any order.

    Use it when the evaluations happen elsewhere, as in a laboratory or a job queue. No point is handed out
    twice, unless the problem is noisy. With a ledger, a campaign outlives its process, and several processes
    may share it. Each of them, and each thread, waits its turn.

    Every trial meets the `constraints` and `equalities` that are functions of their own. They are called
    many times for each trial, so declare a costly one as `constraints=True` and tell it with the objectives.

    Args:
        problem: The `Problem`. Its objectives are never called, so they may be None.
        algorithm: The search method. By default it is `AdaptiveMOPSO()`, which never waits for a pending
            trial unless the problem is noisy. Other algorithms wait for the end of each generation.
        evaluations: How many trials to hand out, including those that the ledger has for this key.
        key: The random seed, as an int or a JAX key.
        ledger: The path of a CSV log of the trials, pending ones too. A campaign that is made again with it
            resumes, and results may be typed into the file.
        focus: The worst acceptable value of some objectives, as for `minimize`. It may change when a campaign
            resumes.

    Returns:
        A campaign. Call `ask` and `tell` until `ask` returns None, and `result` at any time.

    Examples:
        >>> import jmopso
        >>> campaign = jmopso.Campaign(jmopso.Problem(None, [0, 0], 1, n_obj=2), evaluations=20)
        >>> first, second = campaign.ask(), campaign.ask()
        >>> second.number, second.x.shape
        (2, (2,))
        >>> campaign.tell(second, [second.x[0], 1 - second.x.prod()])
        >>> campaign.pending == [first]
        True
    """

    def __init__(
        self,
        problem: Problem,
        algorithm: Algorithm | None = None,
        *,
        evaluations: int,
        key: ArrayLike = 0,
        ledger: disk.PathLike | None = None,
        focus: Any = None,
    ) -> None:
        self._algorithm = AdaptiveMOPSO() if algorithm is None else algorithm
        check_compatible(self._algorithm, problem)
        ledger = checks.optional_path("ledger", ledger)
        self._budget = RequestedBudget.read(None, checks.whole_number("evaluations", evaluations), False)
        self._focus = read_focus(focus, problem)
        self._key = np.asarray(checks.key_words(key))
        self._path = None if ledger is None else Path(ledger).absolute()
        # A JAX function takes a categorical variable as an index, and any other as the option itself.
        self._has_labels = problem.host or problem.objectives is None
        # Nothing here is traced, whatever the problem is written in.
        as_host_problem: dict[str, Any] = {
            "objectives": problem.objectives or _never_called,
            "host": True,
            "differentiable": False,
        }
        self._problem = dataclasses.replace(problem, **as_host_problem)
        self._recorder = Recorder(self._problem, "fail")
        self._search: Search | None = None
        self._lock = threading.Lock()
        with self._lock_search():  # reads the ledger now, so that a bad one is refused here
            pass

    _focus = None  # of a campaign that an earlier release pickled

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_lock": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _lock=threading.Lock())

    def ask(self) -> Trial | None:
        """Hand out a new trial, which is pending until it is told.

        Returns:
            A `Trial` with a `number` and a point `x`. None once the budget is handed out, or if no new point
            is left.

        Raises:
            RuntimeError: If the algorithm works in generations, and the pending trials must be told first.
            ValueError: If no new point can be found that meets the constraints.
        """
        with self._lock_search() as search:
            if (asked := search.ask()) is None:
                if search.feasibility and search.feasibility.has_given_up:
                    search.feasibility.reset()
                    raise ValueError(
                        "found no new point that meets the constraints: check that they can be met within "
                        "the bounds, or return them with the objectives, as constraints=True"
                    ) from search.feasibility.last_error
                if search.is_handed_out:
                    return None
                raise RuntimeError(
                    f"{type(self._algorithm).__name__} works in generations here, so it must wait: tell it "
                    f"the {len(search.in_flight)} pending trials first, with None for any that are lost"
                )
            if self._recorder.ledger:
                self._recorder.ledger.add_pending(*asked)
            return self._make_trial(*asked)

    def tell(self, trial: Trial | int, values: Any) -> None:
        """Report the result of a pending trial.

        Args:
            trial: The `Trial`, or its number.
            values: What the problem's function would return at the trial's point: the objectives, or a dict
                or pandas row of them by name, with any constraints and extra outputs. None means a failure.

        Raises:
            ValueError: If the trial is not pending, its point was changed, or `values` does not fit the
                problem.
            OSError: If the ledger cannot be written. The trial stays pending, so tell it again.
        """
        with self._lock_search() as search:
            number = trial.number if isinstance(trial, Trial) else checks.whole_number("trial", trial)
            x = search.in_flight[number].x if number in search.in_flight else None
            if x is None or (isinstance(trial, Trial) and not self._has_point(trial, x)):
                raise ValueError(
                    f"trial {number} is not pending with this point: it was told before, its x was changed, "
                    "or another campaign handed it out"
                )
            outcome: Outcome = Failure(ValueError(), "told as failed")
            with self._recorder.as_caller():
                if values is not None:
                    key = derive_noise_key(self._problem, self._key, number)
                    outcome = self._problem.functions.complete_outputs(values, self._decode(x), key)
                recorded = self._recorder.record_call(
                    outcome, x[None] if self._problem.batched else x, number
                )
            search.tell(number, recorded)

    @property
    def pending(self) -> list[Trial]:
        """The trials that were handed out and not yet told, including those that the ledger has."""
        with self._lock_search() as search:
            return [self._make_trial(number, candidate.x) for number, candidate in search.in_flight.items()]

    def result(self) -> Result:
        """Collect the best of the trials that were told so far.

        Returns:
            A `Result` of NumPy arrays. Its `why_ended` is "unfinished" until every trial has been handed out
            and told, and then "budget".
        """
        with self._lock_search() as search:
            result = on_host(self._recorder.annotate_result(search.result()))
        if result.why_ended == "budget" and (message := describe_miss(result)):
            checks.warn(message)
        return result

    @contextlib.contextmanager
    def _lock_search(self) -> Iterator[Search]:
        """Lock and yield the search, which is made anew if an editor or a process has changed the ledger."""
        claim = disk.claim(self._path, "ledger", briefly=True) if self._path else contextlib.nullcontext()
        with self._lock, self._recover_from_write_error(), claim:
            if self._path and refresh_ledger(self._recorder, self._path, self._key, always=not self._search):
                self._search = None
            with float64_on_cpu():
                self._search = self._search or self._make_search()
                yield self._search

    @contextlib.contextmanager
    def _recover_from_write_error(self) -> Iterator[None]:
        """Discard the search if the ledger cannot be written, so that it is rebuilt from the file."""
        try:
            yield
        except OSError as error:
            if self._path and self._search:
                with float64_on_cpu():
                    vars(error)["result"] = on_host(self._recorder.annotate_result(self._search.result()))
                self._search = None
            raise

    def _make_search(self) -> Search:
        problem, ledger, feasibility = self._problem, self._recorder.ledger, None
        if callable(problem.constraints) or callable(problem.equalities):
            feasibility = FeasibilityRepair(problem, self._decode, derive_noise_key(problem, self._key, 0))
        pending = ledger.pending if ledger else {}
        return make_search(
            self._recorder,
            self._algorithm,
            requested=self._budget,
            key=self._key,
            start=None,
            focus=self._focus,
            pending=pending,
            feasibility=feasibility,
        )

    def _make_trial(self, number: int, x: np.ndarray) -> Trial:
        return Trial(number, self._decode(x))

    def _decode(self, x: np.ndarray) -> Any:
        """Copy a flat point into the form that the problem's functions take."""
        x, layout = (x[None] if self._problem.batched else x).copy(), self._problem.layout
        return layout.unflatten(x, cast=False, labels=layout.host and self._has_labels)

    def _has_point(self, trial: Trial, x: np.ndarray) -> bool:
        """Whether the trial's point is the flat point `x`, but for digits that a spreadsheet may drop."""
        layout = self._problem.layout
        layout = dataclasses.replace(layout, host=layout.host and self._has_labels)
        with contextlib.suppress(ValueError):
            return bool(is_near(self._problem, layout.flatten(trial.x, xp=np).reshape(1, -1), x)[0])
        return False


def _never_called(*_: Any, **__: Any) -> None:
    """Stand in for the objectives of a problem that has none."""
    raise TypeError("a campaign is told its values")
