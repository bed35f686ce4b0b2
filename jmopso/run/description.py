"""The frozen description of one call of `minimize` or `sweep`: its arguments, checked and normalised."""

import dataclasses
import functools
import os
from concurrent.futures import Executor
from typing import Any, Self

import numpy as np

from jmopso.algorithms import AdaptiveMOPSO
from jmopso.algorithms.budget import RequestedBudget
from jmopso.algorithms.protocol import Algorithm, check_compatible
from jmopso.algorithms.start import Start, read_start
from jmopso.core import checks
from jmopso.core.focus import Focus, add_focus, read_focus
from jmopso.core.problem import Problem
from jmopso.core.pytree import float_dtype, replace_unchecked
from jmopso.core.space import Space
from jmopso.core.state import UNLIMITED
from jmopso.host.recorder import ON_ERROR
from jmopso.run.loop import Plan
from jmopso.run.monitor import Monitor
from jmopso.run.options import Checkpoint, Record, Recorded, Stop, StopRules, read_record, read_stops
from jmopso.storage import fingerprint
from jmopso.storage.disk import PathLike

_MAX_WORKERS = 10_000


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class RunDescription:
    """What the user asked for. Make one with `read`, which raises before anything compiles."""

    problem: Problem
    algorithm: Algorithm
    budget: RequestedBudget
    start: Start | None
    focus: Any  # a limit for each minimised objective, or None
    record: Record | None
    stops: tuple[Stop, ...]
    time_limit: float | None  # in seconds
    checkpoint: Checkpoint | None
    progress: bool | float
    executor: Executor | None
    on_error: str
    ledger: PathLike | None
    workers: int | None = None
    timeout: float | None = None
    # In a batch, a row for each run, which takes the place of the leaves of the fitted algorithm.
    coefficients: Any = None

    @classmethod
    def read(
        cls,
        *,
        problem: Problem,
        algorithm: Algorithm | None = None,
        steps: float | None = None,
        evaluations: float | None = None,
        start: Any = None,
        focus: Any = None,
        record: Recorded | None = None,
        stop: StopRules | None = None,
        checkpoint: Checkpoint | str | os.PathLike[str] | None = None,
        progress: bool | float = False,
        executor: Executor | None = None,
        on_error: str = "raise",
        ledger: PathLike | None = None,
        workers: int | None = None,
        timeout: float | None = None,
    ) -> Self:
        """Check the arguments of `minimize`, which have the same names."""
        algorithm = AdaptiveMOPSO() if algorithm is None else algorithm
        check_compatible(algorithm, problem)
        if problem.objectives is None:
            raise ValueError(
                "this problem has no objectives to call: drive it with an algorithm's ask and tell"
            )
        is_lenient = checks.one_of("on_error", on_error, ON_ERROR) != "raise"
        if (executor is not None or is_lenient or ledger is not None) and not problem.host:
            raise ValueError(
                "ledger, executor and on_error are for a problem with host=True; "
                "this one is compiled with the run"
            )
        executor = _read_executor(executor)
        ledger = checks.optional_path("ledger", ledger)
        stops, time_limit = read_stops(stop)
        budget = RequestedBudget.read(steps, evaluations, has_stop=bool(stops) or time_limit is not None)
        description = cls(
            problem=problem,
            algorithm=algorithm,
            budget=budget,
            start=read_start(start, problem, algorithm),
            focus=read_focus(focus, problem),
            record=_read_record(record, problem, budget),
            stops=stops,
            time_limit=time_limit,
            checkpoint=_read_checkpoint(checkpoint),
            progress=progress,
            executor=executor,
            on_error=on_error,
            ledger=ledger,
        )
        if workers is None and timeout is None:
            return description
        return description._add_workers(workers, timeout)

    def _add_workers(self, workers: int | None, timeout: float | None) -> Self:
        if workers is None:
            raise ValueError(
                "timeout needs workers=, since only a call in a worker can be ended: try workers=1"
            )
        if not self.problem.host:
            raise ValueError(
                "workers is for a problem with host=True. This one is compiled with the run, "
                "and sweep puts its seeds on every core"
            )
        if self.checkpoint:
            raise ValueError("a run with workers resumes from ledger=, which takes the place of checkpoint")
        if self.record:
            raise ValueError(
                "a run with workers has no fixed steps to record: use ledger=, which has every call"
            )
        workers = checks.whole_number("workers", workers, most=_MAX_WORKERS)
        timeout = None if timeout is None else float(checks.real_number("timeout", timeout, 0))
        if timeout == 0:
            raise ValueError("timeout must be above 0 seconds, or None for no limit")
        return dataclasses.replace(self, workers=workers, timeout=timeout)

    @property
    def awaits_stop(self) -> bool:
        """Whether the user gave a stop rule and no budget, and so expects that rule to end the run."""
        return (bool(self.stops) or self.time_limit is not None) and not any(self.budget)

    @functools.cached_property
    def searched_problem(self) -> Problem:
        """The problem as the algorithm sees it, with the constraints of the focus among its traits."""
        problem = self.problem
        return (
            problem
            if self.focus is None
            else replace_unchecked(problem, traits=add_focus(problem.traits, problem.n_obj))
        )

    def make_plan(self) -> Plan:
        """Make the `Plan` of the compiled and stepwise drivers, with the algorithm fitted to the budget."""
        start, record = self.start, self.record
        algorithm, budget = self.budget.fit(self.algorithm, self.searched_problem, start)
        n_entries = 0 if record is None else -(-int(budget.steps) // record.every)
        monitor = Monitor(self.stops, record, n_entries)
        is_timed = self.time_limit is not None
        focus = None if self.focus is None else Focus.begin(self.focus)
        return Plan(
            algorithm, Space.of(self.searched_problem), budget, start, monitor, focus, is_timed=is_timed
        )

    def list_settings(self, keys: np.ndarray, single: bool) -> dict[str, str]:
        """List the settings that a checkpoint or a ledger stores. The file formats fix these texts."""
        if self.workers is not None:
            return {"call": "workers"}  # nothing is replayed, so every row of the ledger serves
        budget, shaping_evaluations = self.budget.describe(self.algorithm, self.problem)
        return {
            **fingerprint.describe_algorithm(self.algorithm, int(budget.horizon)),
            **fingerprint.describe_problem(self.problem),
            "call": "minimize" if single else f"sweep of {len(keys)} seeds",
            "key or seeds": fingerprint.describe(keys),
            "steps": str(budget.steps),
            "evaluations": str(budget.evaluations),
            "budget": str(shaping_evaluations),
            "start": fingerprint.describe(self.start and self.start[:2]),
            "record stride": str(self.record and self.record.every),
            **({} if self.problem.host else {"precision": float_dtype().name}),
        }


def _read_executor(executor: Any) -> Executor | None:
    if hasattr(executor, "get_executor"):  # Dask's client, whose own futures are of another kind
        executor = executor.get_executor(pure=False)
    if executor is not None and not hasattr(executor, "submit"):
        raise TypeError(f"executor must be a concurrent.futures.Executor, not {executor!r}")
    return executor


def _read_record(record: Recorded | None, problem: Problem, budget: RequestedBudget) -> Record | None:
    if record is None:
        return None
    if budget.steps == UNLIMITED:
        raise ValueError("record needs a limit on steps or evaluations, which sets the length of the history")
    return read_record(record, problem)


def _read_checkpoint(checkpoint: Checkpoint | str | os.PathLike[str] | None) -> Checkpoint | None:
    if checkpoint is None:
        return None
    checkpoint = checkpoint if isinstance(checkpoint, Checkpoint) else Checkpoint(checkpoint)
    path: Any = checks.optional_path("checkpoint", checkpoint.path)
    return Checkpoint(path, checkpoint.every)
