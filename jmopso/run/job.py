"""Carrying out one call of `minimize` or `sweep`: under tracing, or with files, processes and progress."""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jmopso._jax.processes import gather
from jmopso._jax.settings import float64_on_cpu
from jmopso.algorithms.stepping import create_unplaced_state
from jmopso.core import checks, evaluation_counter
from jmopso.core.arrays import on_host
from jmopso.core.result import Result
from jmopso.host.evaluator import HostEvaluator
from jmopso.host.intake import find_remainder, open_ledger
from jmopso.run import devices, loop, stepwise
from jmopso.run.description import RunDescription
from jmopso.run.diagnostics import warn_about
from jmopso.run.gradients import guard_derivatives
from jmopso.run.loop import Plan
from jmopso.run.monitor import end_by_time_limit
from jmopso.run.progress import Report, open_budget_bar
from jmopso.run.resume import restore_snapshot
from jmopso.run.scheduler import Scheduler, Snapshot
from jmopso.storage import checkpoint, migrations
from jmopso.storage.checkpoint import CheckpointFile
from jmopso.storage.identity import Identity


class Job:
    """Carries out a description with the compiled or the stepwise driver.

    The keyword arguments are for a job that is one of several, which share a progress bar, compiled programs
    or a checkpoint.
    """

    def __init__(
        self,
        description: RunDescription,
        *,
        report: Report | None = None,
        series: devices.Series | None = None,
        open_checkpoint: Callable[[Path, Identity], AbstractContextManager] = checkpoint.open_checkpoint,
    ) -> None:
        self._description, self._report, self._series = description, report, series
        self._open_checkpoint = open_checkpoint
        self.seconds = 0.0  # the time that the runs took, without compiling
        self._progress = description.progress
        problem = description.problem
        self.host = (
            HostEvaluator(problem, description.executor, description.on_error) if problem.host else None
        )
        self._partial_result: Result | None = None  # the work so far, which an exception carries away

    def run_many_traced(self, keys: Any) -> Result:
        """Run a seed for each row of `keys`, under the caller's `jit`, `vmap` or `scan`."""
        return jax.vmap(self.run_traced)(jnp.asarray(keys), self._description.coefficients)

    def run_traced(self, key: jax.Array, coefficients: jax.Array | None = None) -> Result:
        """Run one seed under the caller's `jit`, `vmap` or `scan`."""
        description = self._description
        host_options = {
            "a host=True problem": self.host is not None,
            "checkpoint": description.checkpoint is not None,
            "progress": bool(self._progress),
            "a TimeLimit": description.time_limit is not None,
        }
        for option, is_used in host_options.items():
            if is_used:
                raise TypeError(
                    f"{option} needs the host, so it cannot be used under jit, vmap or scan: call it outside"
                )
        evaluation_counter.add(None)
        plan = description.make_plan().with_coefficients(coefficients)
        return guard_derivatives(loop.run_to_end(plan, description.problem, key))

    def run(self, keys: np.ndarray, *, single: bool) -> Result:
        """Run a seed for each row of `keys`, outside tracing. With `single`, the result has no seed axis."""
        try:
            is_local = single or jax.process_count() == 1
            result = self._run_locally(keys, single=single) if is_local else self._run_distributed(keys)
        except BaseException as error:  # caught out here, since closing a file may raise an error of its own
            if self._partial_result is not None or isinstance(error, OSError):
                vars(error)["result"] = self._partial_result and self._export(self._partial_result)
            raise
        evaluation_counter.add(int(np.sum(result.evaluations)))
        warn_about(result, self._description.problem, self.host, awaits_stop=self._description.awaits_stop)
        return self._export(result)

    def _export(self, result: Result) -> Result:
        """Put a result in the user's form. A host problem's stays in NumPy, which holds float64 and text."""
        return jax.device_put(result) if self.host is None else on_host(self.host.annotate_result(result))

    def _run_distributed(self, keys: np.ndarray) -> Result:
        """Give each process an equal share of the seeds, padded at the end, and all the whole result."""
        rank, processes = jax.process_index(), jax.process_count()
        per_process = -(-len(keys) // processes)
        shares = np.arange(per_process * processes).clip(max=len(keys) - 1).reshape(processes, -1)
        self._progress = rank == 0 and self._progress
        if report := self._report:  # this process's share stands for all the runs
            self._report = lambda indices, fraction: report(shares[:, indices], fraction)
        if (coefficients := self._description.coefficients) is not None:
            self._description = dataclasses.replace(
                self._description, coefficients=coefficients[shares[rank]]
            )
        local = jax.device_get(self._run_locally(keys[shares[rank]], single=False, suffix=f".{rank}"))
        with self._search_settings():
            whole = gather(local)
        return jax.tree.map(lambda leaf: leaf[: len(keys)], whole)

    def _search_settings(self) -> AbstractContextManager:
        return float64_on_cpu() if self.host else contextlib.nullcontext()

    def _run_locally(self, keys: np.ndarray, *, single: bool, suffix: str = "") -> Result:
        """Run these seeds in this process, whose files have `suffix` after their names."""
        description, host = self._description, self.host
        with self._open_files(keys, single, suffix) as file, self._search_settings():
            remainder = find_remainder(
                host,
                description.algorithm,
                description.budget,
                start=description.start,
                seeds=len(keys),
                focus=description.focus,
            )
            plan = dataclasses.replace(
                description, budget=remainder.budget, start=remainder.start
            ).make_plan()
            _check_memory(plan, keys)
            if remainder.final_points is not None:
                result = loop.finish_without_steps(plan, keys, remainder.final_points)
                self._partial_result = _finalise(result, single, remainder.carried)
                return self._partial_result
            plan, resumed = self._resume(plan, file, keys) if file and file.stored else (plan, None)
            if host and file:
                host.restore(file.broken)
            drive = functools.partial(self._drive, file=file, single=single, carried=remainder.carried)
            return self._drive_within_memory(plan, keys, resumed, drive)

    @contextlib.contextmanager
    def _open_files(self, keys: np.ndarray, single: bool, suffix: str) -> Iterator[CheckpointFile | None]:
        """Open the ledger, which goes to the host evaluator, and yield the checkpoint's file if any."""
        description = self._description
        with contextlib.ExitStack() as stack:
            file = None
            if description.ledger is not None or description.checkpoint:
                settings = description.list_settings(keys, single)
            if self.host and description.ledger is not None:
                path = Path(f"{description.ledger}{suffix}")
                identity = Identity(description.problem, description.algorithm, settings)
                stack.enter_context(open_ledger(self.host, path, identity, keys))
            if description.checkpoint:
                path = Path(f"{description.checkpoint.path}{suffix}")
                if description.focus is not None:  # a ledger's evaluations serve under any focus
                    signs = np.where(description.problem.maximize, -1, 1)
                    settings = settings | {"focus": repr((description.focus * signs).tolist())}
                identity = Identity(description.problem, description.algorithm, settings)
                file = stack.enter_context(self._open_checkpoint(path, identity))
            yield file

    def _resume(self, plan: Plan, file: CheckpointFile, keys: np.ndarray) -> tuple[Plan, Snapshot]:
        """Read the checkpoint. For a host problem it also gives the plan the number of constraints."""
        assert file.stored
        if host := self.host:
            stored_result = file.stored[0]
            host.extras.restore(stored_result)
            host.traits = migrations.read_traits(stored_result, self._description.problem)
            plan = stepwise.update_traits(plan, host)
        return plan, restore_snapshot(file, plan.algorithm, fresh=loop.begin(plan, keys[0]), keys=keys)

    def _drive_within_memory(
        self, plan: Plan, keys: np.ndarray, resumed: Snapshot | None, drive: Callable[[Scheduler], Result]
    ) -> Result:
        """Drive the seeds, and go on in smaller blocks each time that a device runs out of memory."""
        problem, coefficients = self._description.problem, self._description.coefficients
        runs = devices.Runs(len(keys), coefficients, self._series)
        with open_budget_bar(self._progress, len(keys), type(plan.algorithm).__name__) as report:
            max_block = None
            while True:
                engine = devices.make_engine(plan, problem, runs, self.host, max_block)
                scheduler = Scheduler(engine, keys, resumed=resumed, report=self._report or report)
                try:
                    return drive(scheduler)
                except Exception as error:
                    if not devices.is_out_of_memory(error) or (max_block := engine.fallback_block) is None:
                        raise
                    resumed = jax.device_get(scheduler.last_snapshot) or resumed

    def _drive(self, scheduler: Scheduler, file: CheckpointFile | None, single: bool, carried: int) -> Result:
        """Run the scheduler to its end, and keep the checkpoint and the partial result up to date."""
        description, host = self._description, self.host

        def extract_result(snapshot: Snapshot) -> Result:
            return _finalise(snapshot.result, single, carried)

        def save(snapshot: Snapshot) -> None:
            assert file is not None
            result = extract_result(snapshot)
            if host:
                file.save(host.annotate_result(result), snapshot.notes, host.witnesses, host.broken_steps)
            else:
                file.save(result, snapshot.notes, [], {})

        try:
            snapshot = scheduler.run(
                time_limit=description.time_limit,
                save=save if file else None,
                save_every=description.checkpoint.every if description.checkpoint else 0,
            )
            result = self._partial_result = extract_result(snapshot)
            self.seconds = scheduler.seconds
        except BaseException:
            if scheduler.last_snapshot:
                self._partial_result = extract_result(scheduler.last_snapshot)
            raise
        return result if description.time_limit is None else end_by_time_limit(result, result.ending)


def _finalise(result: Result, single: bool, carried: int) -> Result:
    """Drop the seed axis of a `single` run, and add the evaluations that are `carried` over from a ledger."""
    result = jax.tree.map(lambda leaf: leaf[0, ...], result) if single else result
    return dataclasses.replace(result, evaluations=result.evaluations + carried) if carried else result


def _check_memory(plan: Plan, keys: np.ndarray) -> None:
    """Raise before the run if its history cannot be stored, or if its results would not fit in memory."""

    def count_bytes(tree: Any) -> int:
        return sum(math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))

    state = create_unplaced_state(plan.algorithm, keys[0], plan.space, plan.budget, plan.start)
    entry = jax.eval_shape(lambda: plan.monitor.measure(state))
    if any(jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key) for leaf in jax.tree.leaves(entry)):
        raise TypeError("record must return plain arrays: use jax.random.key_data for a key")
    history_bytes = plan.monitor.n_entries * count_bytes(entry)
    checks.require_memory(
        (len(keys) + 3) * history_bytes, "the history", "record less, or with a stride: Record(..., every=n)"
    )
    result_bytes = history_bytes + count_bytes(state) + count_bytes(state.memory.best)
    checks.require_memory(
        2 * len(keys) * result_bytes, f"the results of {len(keys):,} seeds", "sweep fewer seeds a call"
    )
