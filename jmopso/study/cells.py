"""Running the cells of a study. A cell is all the seeds of one algorithm on one problem.

Cells whose algorithms differ only in coefficients run together, as one batch.
"""

import dataclasses
import functools
import itertools
import platform
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import Executor, Future
from importlib import metadata
from typing import Any

import cloudpickle
import numpy as np

from jmopso._jax.processes import children_sharing_gpu, share_gpu
from jmopso._jax.settings import default_devices, x64_mode
from jmopso.algorithms.protocol import Algorithm
from jmopso.core.problem import Problem
from jmopso.core.pytree import float_dtype
from jmopso.run.api import read_seeds
from jmopso.run.batches import describe_batch, find_batch_key, split_batch
from jmopso.run.description import RunDescription
from jmopso.run.job import Job
from jmopso.study import external

_MAX_BATCH_RUNS = 4096  # a batch is stored only when all of it is finished, so an interruption loses it
_MIN_TASKS = 256  # an executor has an unknown number of workers, so it gets this many batches if it can

Content = dict[str, Any]  # a cell's result, and how and where it was made
Outcome = Content | str  # a text is the message of an error


@dataclasses.dataclass(frozen=True, eq=False)
class Cell:
    """One algorithm on one problem, with their labels and the options of the run."""

    problem_label: str
    algorithm_label: str
    problem: Problem
    algorithm: Any  # an Algorithm, a `solve` function or SavedFronts
    options: dict[str, Any]  # seeds, steps, evaluations and perhaps record, as `sweep` takes them

    @property
    def labels(self) -> tuple[str, str]:
        return self.problem_label, self.algorithm_label


def format_error(error: Exception) -> str:
    return f"{type(error).__name__}: {error}"


def form_batches(cells: Sequence[Cell], *, for_executor: bool) -> Iterator[list[Cell]]:
    """Divide cells, which are in the order of their problems, into those that run together."""
    most_cells = -(-len(cells) // _MIN_TASKS) if for_executor else len(cells)
    for _, group in itertools.groupby(cells, lambda cell: cell.problem_label):
        batches: dict[Any, list[Cell]] = {}
        description = None
        for cell in group:
            try:
                description = description or _describe(cell.problem, cell.algorithm, cell.options)
                key: Any = find_batch_key(description, cell.algorithm)
            except Exception:  # another tool runs alone, and so does a cell that will report this error
                key = cell
            batches.setdefault(key, []).append(cell)
        for batch in batches.values():
            width = max(min(most_cells, _MAX_BATCH_RUNS // len(batch[0].options["seeds"])), 1)
            yield from (batch[first : first + width] for first in range(0, len(batch), width))


def submit(batch: Sequence[Cell], executor: Executor) -> Future:
    """Run a batch on an executor, and return the future of its pickled outcomes.

    The arguments go through cloudpickle, since the plain pickle that executors use cannot send lambdas.
    """
    problem = cloudpickle.dumps(batch[0].problem)
    rest = cloudpickle.dumps(([cell.algorithm for cell in batch], batch[0].options))
    with children_sharing_gpu():  # a pool starts its processes as work arrives
        return executor.submit(run_pickled, problem, rest, float_dtype().itemsize == 8)


def describe_environment() -> dict[str, str]:
    """Return the software versions, devices and machine type, to store with a result."""
    available = default_devices()
    device = f"{len(available)} x {available[0].device_kind}"
    return _read_versions() | {
        "python": platform.python_version(),
        "device": device,
        "machine": platform.machine(),
    }


@functools.cache
def _read_versions() -> dict[str, str]:
    return {name: metadata.version(name) for name in ("jmopso", "jax", "jaxlib", "numpy")}


def _describe(problem: Problem, algorithm: Algorithm, options: dict[str, Any]) -> RunDescription:
    arguments = {name: value for name, value in options.items() if name != "seeds"}
    return RunDescription.read(problem=problem, algorithm=algorithm, **arguments)


def run(problem: Problem, algorithms: Sequence[Any], options: dict[str, Any]) -> list[Outcome]:
    """Run a batch of cells. If it fails, run each cell alone, so that one cannot fail the others."""
    try:
        return list(_run_together(problem, algorithms, options))
    except Exception as error:
        if len(algorithms) == 1:
            return [format_error(error)]
    return [outcome for algorithm in algorithms for outcome in run(problem, [algorithm], options)]


def _run_together(problem: Problem, algorithms: Sequence[Any], options: dict[str, Any]) -> Iterator[Content]:
    began, witnesses = time.perf_counter(), []
    if isinstance(algorithms[0], Algorithm):
        description, keys = _describe(problem, algorithms[0], options), read_seeds(options["seeds"])
        job = Job(describe_batch(description, algorithms, len(keys)) if len(algorithms) > 1 else description)
        results = split_batch(job.run(np.tile(keys, (len(algorithms), 1)), single=False), len(algorithms))
        witnesses = job.host.witnesses if job.host else []
    else:
        results = [external.run_solver(algorithms[0], problem, **options)]
    seconds, environment = (time.perf_counter() - began) / len(results), describe_environment()
    for result in results:
        yield {"result": result, "environment": environment, "seconds": seconds, "witnesses": witnesses}


# A worker that receives a problem again gets the same function objects, and so reuses its compiled code.
_unpickle_cached = functools.lru_cache(maxsize=32)(cloudpickle.loads)


def run_pickled(problem: bytes, rest: bytes, x64: bool) -> bytes:
    """Run a pickled batch in a worker, in the caller's precision, and return its pickled outcomes."""
    share_gpu()
    with x64_mode(x64):
        return cloudpickle.dumps(run(_unpickle_cached(problem), *cloudpickle.loads(rest)))
