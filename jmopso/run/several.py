"""Carrying out a sweep of several algorithms: its batches in turn, with one bar, clock and checkpoint."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from jmopso.algorithms.protocol import Algorithm
from jmopso.core import checks
from jmopso.core.result import Result
from jmopso.core.stacked_result import StackedResult, stack_results
from jmopso.run import loop
from jmopso.run.batches import describe_batch, fold_batch, group_into_batches, split_batch
from jmopso.run.description import RunDescription
from jmopso.run.job import Job
from jmopso.run.options import Checkpoint
from jmopso.run.progress import open_budget_bar, shift_report
from jmopso.storage import checkpoint, disk, files, fingerprint
from jmopso.storage.checkpoint import CheckpointFile
from jmopso.storage.identity import Identity


class _Batch(NamedTuple):
    labels: list[str]
    description: RunDescription
    keys: np.ndarray  # the seeds, repeated for each algorithm


class SeveralJob:
    """Runs each algorithm for each key. `describe` checks the call's other arguments, given an algorithm."""

    def __init__(
        self,
        algorithms: dict[str, Algorithm],
        keys: np.ndarray,
        describe: Callable[[Algorithm], RunDescription],
    ) -> None:
        self._algorithms, self._n_seeds = algorithms, len(keys)
        by_size: dict[tuple, dict[str, Algorithm]] = {}  # the starting points depend on this key
        for label, algorithm in algorithms.items():
            by_size.setdefault((algorithm._initial_size, algorithm._reuses_start), {})[label] = algorithm
        self._batches = []
        for members in by_size.values():
            first = describe(next(iter(members.values())))
            for labels in group_into_batches(first, members):
                if len(labels) == 1:  # so that it shares its programs with an ordinary sweep
                    description = dataclasses.replace(first, algorithm=members[labels[0]])
                else:
                    description = describe_batch(first, [members[label] for label in labels], len(keys))
                self._batches.append(
                    _Batch(labels, description, keys[np.tile(range(len(keys)), len(labels))])
                )
        self._shared = self._batches[0].description
        if self._shared.ledger is not None:
            raise ValueError(
                "a ledger would let each algorithm build on the others' evaluations: "
                "sweep each with a ledger of its own, or use checkpoint="
            )
        self._results: list[Result] = []  # of each batch that has begun
        if len(self._batches) > 1:
            self._check_shapes()

    def _check_shapes(self) -> None:
        """Raise, before anything runs, if the algorithms' results cannot be stacked or held in memory."""
        n_points, n_bytes = dict[int, str](), 0
        for labels, description, keys in self._batches:
            state = jax.eval_shape(loop.begin, description.make_plan(), keys[0]).state
            n_points.setdefault(state.memory.best.size, labels[0])
            n_bytes += len(keys) * sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(state))
        if len(n_points) > 1:
            sizes = " and ".join(f"{label!r} keeps {count}" for count, label in list(n_points.items())[:2])
            raise ValueError(
                f"the algorithms of one sweep must keep equally many points, but {sizes}: "
                "give them the same size, or compare them in a Study"
            )
        checks.require_memory(3 * n_bytes, "the results", "sweep fewer algorithms a call, or use a Study")

    def run_traced(self) -> StackedResult:
        """Run all batches under the caller's `jit`, `vmap` or `scan`."""
        for batch in self._batches:
            self._results.append(Job(batch.description).run_many_traced(batch.keys))
        return self._stack()

    def run(self) -> StackedResult:
        """Run the batches in turn. After an exception, its `result` holds the algorithms that had begun."""
        time_left, runs_left = self._shared.time_limit, len(self._algorithms) * self._n_seeds
        progress = jax.process_index() == 0 and self._shared.progress
        with self._open_checkpoint() as file, open_budget_bar(progress, runs_left, "sweep") as report:
            for index, batch in enumerate(self._batches):
                time_limit = time_left and time_left * len(batch.keys) / runs_left
                job = self._make_job(
                    index, time_limit, file, shift_report(report, -runs_left, len(batch.keys))
                )
                try:
                    self._results.append(job.run(batch.keys, single=False))
                except BaseException as error:
                    if partial := getattr(error, "result", None):
                        self._results.append(partial)
                    if self._results:
                        vars(error)["result"] = self._export()
                    raise
                time_left, runs_left = (
                    time_left and max(time_left - job.seconds, 0),
                    runs_left - len(batch.keys),
                )
        return self._export()

    def _make_job(self, index: int, time_limit: float | None, file: "_SharedFile | None", report: Any) -> Job:
        description = dataclasses.replace(
            self._batches[index].description, time_limit=time_limit, progress=False
        )
        if file:
            return Job(
                description, report=report, open_checkpoint=functools.partial(self._open_part, file, index)
            )
        if description.checkpoint:  # each process has files of its own, with a share of one batch's runs
            own = Checkpoint(f"{description.checkpoint.path}.batch{index}", description.checkpoint.every)
            description = dataclasses.replace(description, checkpoint=own)
        return Job(description, report=report)

    @contextlib.contextmanager
    def _open_checkpoint(self) -> Iterator["_SharedFile | None"]:
        if not self._shared.checkpoint or jax.process_count() > 1:
            yield None
            return
        path = Path(self._shared.checkpoint.path)
        with disk.claim(path, "checkpoint"):
            yield _SharedFile(path, list(self._algorithms), [batch.labels for batch in self._batches])

    def _open_part(
        self, file: "_SharedFile", index: int, path: Path, identity: Identity
    ) -> contextlib.AbstractContextManager[CheckpointFile]:
        """Open one batch's part of the checkpoint. Its identity covers the algorithms of all batches."""
        call = f"sweep of {len(self._algorithms)} algorithms by {self._n_seeds} seeds"
        settings = {"call": call, "the list of labels": fingerprint.describe(tuple(self._algorithms))}
        horizon = int(self._shared.budget.describe(self._shared.algorithm, self._shared.problem)[0].horizon)
        for label, algorithm in self._algorithms.items():
            described = fingerprint.describe_algorithm(algorithm, horizon)
            settings |= {f"{name} of {label!r}": value for name, value in described.items()}
        identity.settings = settings | identity.settings | {"call": call}
        storage = checkpoint.Storage(
            functools.partial(file.read, index), functools.partial(file.write, index)
        )
        return contextlib.nullcontext(CheckpointFile(path, identity, storage))

    def _stack(self) -> StackedResult:
        if len(self._results) == 1:  # its arrays need no copy
            labels = tuple(self._batches[0].labels)
            return StackedResult(**vars(fold_batch(self._results[0], len(labels))), labels=labels)
        sweeps: dict[str, Result] = {}
        for batch, result in zip(self._batches, self._results, strict=False):
            sweeps.update(zip(batch.labels, split_batch(result, len(batch.labels)), strict=True))
        return stack_results({label: sweeps[label] for label in self._algorithms if label in sweeps})

    def _export(self) -> StackedResult:
        return self._stack() if self._shared.problem.host else jax.device_put(self._stack())


class _SharedFile:
    """A checkpoint with the stacked result of the algorithms that have begun, and a record of each batch."""

    def __init__(self, path: Path, labels: list[str], batches: list[list[str]]) -> None:
        self._path, self._labels, self._batches = path, labels, batches
        self._content = files.read(path) if path.exists() else None
        self._records, self._results = [], {}
        if self._content and "batches" in self._content:
            stacked = self._content["result"]
            self._records = [self._content["checkpoint"], *self._content["batches"]]
            self._results = dict(zip(stacked.labels, stacked, strict=True))

    def read(self, index: int) -> dict[str, Any] | None:
        """Return what a checkpoint of this batch alone would hold, or None if it has not begun."""
        if index and index >= len(self._records):
            return None
        parts = [self._results.get(label) for label in self._batches[index]]
        if not all(parts) or len(set(map(jax.tree.structure, parts))) > 1:
            return self._content  # there is no file, or it is another job's, which its settings will show
        result = jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)
        return {"result": result, "checkpoint": self._records[index]}

    def write(self, index: int, content: dict[str, Any]) -> None:
        labels = self._batches[index]
        self._results.update(zip(labels, split_batch(content["result"], len(labels)), strict=True))
        self._records[index : index + 1] = [content["checkpoint"]]
        stacked = stack_results(
            {label: self._results[label] for label in self._labels if label in self._results}
        )
        files.write(
            self._path, {"result": stacked, "checkpoint": self._records[0], "batches": self._records[1:]}
        )
