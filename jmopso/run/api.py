"""The two entry points: `minimize` for one run and `sweep` for many."""

import functools
from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jmopso._jax.tracing import has_tracer, is_tracing
from jmopso.algorithms.naming import label_algorithms
from jmopso.algorithms.protocol import Algorithm
from jmopso.core import checks
from jmopso.core.problem import Problem
from jmopso.core.result import Result
from jmopso.run.asynchronous import AsynchronousJob
from jmopso.run.description import RunDescription
from jmopso.run.job import Job
from jmopso.run.options import Checkpoint, Recorded, StopRules
from jmopso.run.several import SeveralJob
from jmopso.storage.disk import PathLike

_MAX_SEEDS = 10_000_000
_KEY_OF_SEED = np.array([0, 1, 0, 1], np.uint32)  # a seed times this is its key data


def minimize(
    problem: Problem,
    algorithm: Algorithm | None = None,
    *,
    key: ArrayLike = 0,
    steps: int | None = None,
    evaluations: int | None = None,
    start: Any = None,
    focus: Any = None,
    record: Recorded | None = None,
    stop: StopRules | None = None,
    checkpoint: Checkpoint | PathLike | None = None,
    progress: bool | float = False,
    executor: Executor | None = None,
    on_error: str = "raise",
    ledger: PathLike | None = None,
    workers: int | None = None,
    timeout: float | None = None,
) -> Result:
    """Optimise a problem once, and return the best points that were found.

    For a JAX problem this is a pure function, so it works under `jit`, `vmap` and `scan`, though not with
    `checkpoint`, `progress` or a `TimeLimit`. The same call gives the same result on the same version and
    machine, unless it has `workers`, a `ledger` or a `TimeLimit`. For many seeds, use `sweep`.

    Args:
        problem: The `Problem` to optimise.
        algorithm: The search method. By default it is `AdaptiveMOPSO()`.
        key: The random seed, as an int or a JAX key.
        steps: The budget in steps (generations), of which the initial population is the first. With neither
            `steps` nor `evaluations`, a run makes 250. With `stop`, `math.inf` lifts the limit.
        evaluations: The budget in function evaluations. It is never exceeded, and is spent to within one
            step.
        start: A warm start: at most the algorithm's `size` points, or a table or an earlier `Result`, whose
            best points are used. They are evaluated again, and the rest of the population is drawn at random.
        focus: The region of interest: the worst acceptable value of some objectives, in their own units and
            signs. It is a dict by their names, or a list with None for no limit. The search spends its points
            there. If none can meet it, the result is the nearest part of the front, with a warning.
        record: A JAX function of the `State`, or a `Record`, whose values go to `Result.history`.
            If the true front is known, it may be the name of an indicator, or a list of names.
        stop: A termination criterion, or a list of them: a `Target`, `Stagnation`, `TimeLimit`, or a function
            of the `State` that returns a flag.
        checkpoint: A path or a `Checkpoint`. The same call, made again, resumes from the file.
        progress: Whether to show a progress bar. A number delays the bar by that many seconds.
        executor: A `concurrent.futures.Executor` or a Dask `Client` that runs the evaluations of a problem
            with `host=True`.
        on_error: What an exception from a host function does. "raise" lets it through, with the attributes
            `point` and `result`. "fail" counts it as a failed evaluation.
        ledger: The path of a CSV log of a host problem's evaluations. The run adds each evaluation to it, and
            builds on those that it already holds.
        workers: Evaluate asynchronously, with this many calls of a host function in flight. They run in
            `executor`, or else in processes that the run starts. Such a run takes no `checkpoint` or
            `record`, and resumes from its `ledger`.
        timeout: With `workers`, the seconds after which a call counts as failed. It is then killed, unless it
            runs in `executor`.

    Returns:
        A `Result`. Its `front()` gives the feasible, non-dominated points and their objectives, and its
        `why_ended` says what ended the run.

    Raises:
        ValueError: If a setting is invalid or does not suit the problem, or if the checkpoint or the ledger
            belongs to another job.
        TypeError: If an argument has the wrong type, or needs the host but is used under tracing.
        KeyboardInterrupt: On Ctrl-C, with the work so far as its attribute `result`.
        OSError: If the ledger or the checkpoint cannot be written. It has `result` too.

    Examples:
        >>> import jmopso
        >>> result = jmopso.minimize(jmopso.problems.get("zdt1"), jmopso.NSGA2(size=20), steps=5)
        >>> int(result.evaluations), result.why_ended
        (100, 'budget')
        >>> x, f = result.front()
        >>> x.shape[1], f.shape[1]
        (30, 2)
    """
    description = RunDescription.read(
        problem=problem,
        algorithm=algorithm,
        steps=steps,
        evaluations=evaluations,
        start=start,
        focus=focus,
        record=record,
        stop=stop,
        checkpoint=checkpoint,
        progress=progress,
        executor=executor,
        on_error=on_error,
        ledger=ledger,
        workers=workers,
        timeout=timeout,
    )
    job = Job(description) if description.workers is None else AsynchronousJob(description)
    key_data = checks.key_words(key)
    return job.run_traced(key_data) if is_tracing() else job.run(key_data[None], single=True)


def sweep(
    problem: Problem,
    algorithm: Algorithm | Mapping[str, Algorithm] | Sequence[Algorithm] | None = None,
    *,
    seeds: int | Sequence[int] | jax.Array | np.ndarray,
    steps: int | None = None,
    evaluations: int | None = None,
    start: Any = None,
    focus: Any = None,
    record: Recorded | None = None,
    stop: StopRules | None = None,
    checkpoint: Checkpoint | PathLike | None = None,
    progress: bool | float = False,
    executor: Executor | None = None,
    on_error: str = "raise",
    ledger: PathLike | None = None,
    workers: int | None = None,
    timeout: float | None = None,
) -> Result:
    """Optimise a problem once for each of many seeds, on every core and device.

    Seed `s` draws the same random numbers as `minimize` with `key=s`, whatever else is in the sweep. After
    `jax.distributed.initialize`, make the same call in every process: each runs a share of the seeds, and all
    get the whole result.

    Several algorithms each run with all the seeds. Those that differ only in real-valued settings run as one
    batch, which is as fast as one algorithm with that many seeds. The others run in turn.

    Args:
        problem: The `Problem` to optimise.
        algorithm: The search method. By default it is `AdaptiveMOPSO()`. For several, give a dict by label,
            such as `Study.grid` makes, or a list, in which each is labelled by its class's name.
        seeds: A count `n`, which stands for the seeds 0 to `n - 1`, or a list of ints.
        steps: The budget of each seed in steps (generations), of which the initial population is the first.
            With neither `steps` nor `evaluations`, a seed makes 250. With `stop`, `math.inf` lifts the limit.
        evaluations: The budget of each seed in function evaluations. It is never exceeded.
        start: A warm start for every seed: points, a table or an earlier `Result`, as in `minimize`.
        focus: The worst acceptable value of some objectives, as in `minimize`.
        record: A JAX function of one seed's `State`, or a `Record`, whose values go to `Result.history`.
            If the true front is known, it may be the name of an indicator, or a list of names.
        stop: A termination criterion, or a list of them. A `TimeLimit` ends the whole call. A `Target`,
            `Stagnation` or function of the `State` ends each seed on its own.
        checkpoint: A path or a `Checkpoint`. The same call, made again, resumes all seeds from the file.
        progress: Whether to show a progress bar. A number delays the bar by that many seconds.
        executor: A `concurrent.futures.Executor` or a Dask `Client` that runs the evaluations of a problem
            with `host=True`.
        on_error: What an exception from a host function does. "raise" lets it through, with the attributes
            `point` and `result`. "fail" counts it as a failed evaluation.
        ledger: The path of a CSV log of a host problem's evaluations, which the seeds share. Several
            algorithms cannot share one.
        workers: Must be None. Only `minimize` evaluates asynchronously.
        timeout: Must be None, like `workers`.

    Returns:
        A `Result` whose arrays have a leading seed axis. `results[i]` is the result of one seed, and
        `results.fronts()` lists the front of each. With several algorithms, an axis for them comes first:
        `results[label]` is the sweep of one, and `results[i, j]` is one run.

    Raises:
        ValueError: If `seeds` is empty, `workers` or `timeout` is given, or the algorithms keep different
            numbers of points. See also `minimize`.

    Examples:
        >>> import jmopso
        >>> results = jmopso.sweep(jmopso.problems.get("zdt1"), jmopso.NSGA2(size=20), seeds=2, steps=5)
        >>> results.f.shape
        (2, 20, 2)
        >>> results.evaluations.tolist()
        [100, 100]
        >>> grid = {"slow": jmopso.SMPSO(size=20, inertia=0.1), "fast": jmopso.SMPSO(size=20, inertia=0.4)}
        >>> results = jmopso.sweep(jmopso.problems.get("zdt1"), grid, seeds=2, steps=5)
        >>> results.f.shape, results["slow"].f.shape
        ((2, 2, 20, 2), (2, 20, 2))
    """
    if workers is not None or timeout is not None:
        raise ValueError(
            "workers and timeout serve one run: call minimize for each key, or give executor= alone"
        )
    describe = functools.partial(
        RunDescription.read,
        problem=problem,
        steps=steps,
        evaluations=evaluations,
        start=start,
        focus=focus,
        record=record,
        stop=stop,
        checkpoint=checkpoint,
        progress=progress,
        executor=executor,
        on_error=on_error,
        ledger=ledger,
    )
    if isinstance(algorithm, Mapping | Sequence) and not isinstance(algorithm, str):
        several = SeveralJob(
            label_algorithms(algorithm), read_seeds(seeds), lambda one: describe(algorithm=one)
        )
        return several.run_traced() if is_tracing() else several.run()
    job, key_data = Job(describe(algorithm=algorithm)), read_seeds(seeds)
    return job.run_many_traced(key_data) if is_tracing() else job.run(key_data, single=False)


def read_seeds(seeds: Any) -> Any:
    """Convert a count or a list of seeds to raw key data: a row of four uint32 words for each seed.

    The result is a NumPy array, unless the seeds are traced.
    """
    if not isinstance(seeds, list | tuple | range) and not np.ndim(seeds):
        count = checks.whole_number("seeds", seeds, most=_MAX_SEEDS)
        return np.arange(count, dtype=np.uint32)[:, None] * _KEY_OF_SEED
    if not 0 < len(seeds) <= _MAX_SEEDS:
        raise ValueError(f"seeds has {len(seeds):,} entries: give from 1 to {_MAX_SEEDS:,}, or a count")
    if isinstance(seeds, np.ndarray) and seeds.ndim == 1 and seeds.dtype == np.uint32:  # each is a valid seed
        return seeds[:, None] * _KEY_OF_SEED
    if has_tracer(seeds):
        return jax.vmap(checks.key_words)(jnp.asarray(seeds))
    return np.stack([checks.key_words(seed, "each of seeds") for seed in seeds])
