"""Choosing between the compiled and the stepwise driver, and assigning seeds to cores and devices.

On one CPU, a thread for each core works through the seeds one after another, so that a whole population
stays in that core's cache. Elsewhere the seeds go in blocks, which are sharded over the devices. An
accelerator runs its shard under `vmap`.
"""

import dataclasses
import functools
import os
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jmopso._jax import programs
from jmopso._jax.settings import default_devices, jax_setting
from jmopso.algorithms.base import has_phases
from jmopso.algorithms.protocol import estimate_run_bytes
from jmopso.algorithms.stepping import is_builtin
from jmopso.core import checks
from jmopso.core.problem import Problem
from jmopso.core.result import Result
from jmopso.core.state import UNLIMITED
from jmopso.host.evaluator import HostEvaluator
from jmopso.run import lockstep, loop, stepwise
from jmopso.run.loop import Carry, Plan

_MEMORY_FRACTION = 0.5  # the part of a device's memory that one block may take
# Python spends a millisecond on a call, so in a sweep of many small runs one call takes this many seeds.
_SEEDS_PER_CALL = 8
_SMALL_POPULATION = 20_000  # a run is small if its population has at most this many coordinates
# With more coordinates than this in its population, one run gains from splitting each kernel between cores.
_LARGE_POPULATION = 200_000
# With fewer steps than this over all seeds, Python's overhead costs less than compiling one fused program.
_MIN_STEPS_TO_FUSE = 5_000
# The default algorithm makes fewer steps than this within a second, so a lockstep program would not pay.
_MIN_STEPS_FOR_LOCKSTEP = 1_000

Block = int | np.ndarray  # the index of one seed, whose carry has no seed axis, or an array of indices
Flags = jax.Array | np.ndarray | np.bool_  # one for each seed of a block


class Series(NamedTuple):
    """Announces a series of batches, so that one choice of programs serves them all."""

    most_runs: int  # in one batch
    total_runs: int


class Runs(NamedTuple):
    """The runs of one call. Each has a seed, and in a batch a row of its own `coefficients`."""

    n: int
    coefficients: np.ndarray | None = None
    series: Series | None = None


@dataclasses.dataclass(frozen=True, kw_only=True)
class Engine:
    """A division of the seeds into blocks, and the functions that take a block from its keys to its results.

    `begin`, `advance` and `finish` take the block as their first argument, to look up its coefficients.

    Attributes:
        blocks: The seeds of each block.
        begin: Makes a block's carry from its keys.
        advance: Runs each seed up to a given step, and says which seeds are still running.
        finish: Makes a block's result from its carry.
        place: Moves a block's NumPy arrays to where the block runs.
        threads: How many blocks may run at the same time.
        host: The evaluator of a host problem. With one, `advance` is given one step at a time.
        prepare: Compiles the programs that an `advance` of no step would not.
        fallback_block: The block size to try next if memory runs out, or None if none is smaller.
    """

    blocks: list[Block]
    begin: Callable[[Any, np.ndarray], Carry]
    advance: Callable[[Any, Carry, np.ndarray], tuple[Carry, Flags]]
    finish: Callable[[Any, Carry], Result]
    place: Callable[[Carry], Carry]
    threads: int = 1
    host: HostEvaluator | None = None
    prepare: Callable[[Carry], None] = lambda _: None
    fallback_block: int | None = None


def count_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def make_engine(
    plan: Plan, problem: Problem, runs: Runs, host: HostEvaluator | None, max_block: int | None = None
) -> Engine:
    """Choose how to make these runs. `max_block` caps the seeds in a block that is sharded."""
    available = default_devices()
    on_cpu = available[0].platform == "cpu"
    if host is None and (runs.n > 1 or runs.series) and (len(available) > 1 or not on_cpu):
        return make_sharded_engine(plan, problem, runs, available, vectorize=not on_cpu, max_block=max_block)
    place = functools.partial(jax.device_put, device=available[0])
    plan = place(dataclasses.replace(plan, is_timed=False))  # only an accelerator's program depends on that
    if host:
        return _make_host_engine(plan, runs.n, host, place)
    return _make_threaded_engine(plan, place(problem), runs, place)


def _make_host_engine(plan: Plan, seeds: int, host: HostEvaluator, place: Callable) -> Engine:
    """Run the seeds of a host problem stepwise, on the calling thread."""
    evaluator = stepwise.HostStepEvaluator(plan, host)
    return Engine(
        blocks=list(range(seeds)),
        begin=lambda _, key: evaluator.begin(key),
        advance=lambda _, carry, until: stepwise.advance(plan, evaluator, None, carry, until),
        finish=lambda _, carry: evaluator.finish(carry),
        place=place,
        host=host,
    )


def _make_threaded_engine(plan: Plan, problem: Problem, runs: Runs, place: Callable) -> Engine:
    """Run the seeds of a JAX problem on one device, with a thread for each core."""
    seeds, expected = runs.n, runs.series or Series(runs.n, runs.n)
    threads = 1 if jax_setting("jax_disable_jit") else min(count_cores(), expected.most_runs)
    coordinates = plan.algorithm._initial_size * problem.n_var
    total_steps = expected.total_runs * int(plan.budget.steps)
    is_stepwise = is_builtin(plan.algorithm) and total_steps < _MIN_STEPS_TO_FUSE
    is_stepwise &= not plan.algorithm._needs_fused_steps
    splits_kernels = threads < count_cores() and coordinates > _LARGE_POPULATION

    def make_blocks(count: int, width: int) -> Engine:
        blocks = np.array_split(np.arange(seeds), min(count, seeds))
        return _make_block_engine(
            plan,
            problem,
            blocks,
            runs.coefficients,
            width=width,
            compile_for_block=_compile_looped,
            place=place,
            threads=threads,
        )

    fills_blocks = expected.total_runs >= 2 * _SEEDS_PER_CALL * threads
    if not is_stepwise and fills_blocks and coordinates <= _SMALL_POPULATION:
        blocks_per_thread = -(-seeds // (_SEEDS_PER_CALL * threads))
        return make_blocks(threads * blocks_per_thread, _SEEDS_PER_CALL)

    allows_lockstep = (
        is_stepwise and has_phases(plan.algorithm) and plan.monitor.is_idle and not splits_kernels
    )
    if (
        allows_lockstep
        and expected.most_runs >= lockstep.BLOCK_SIZE
        and total_steps >= _MIN_STEPS_FOR_LOCKSTEP
    ):
        return dataclasses.replace(
            make_blocks(-(-seeds // lockstep.BLOCK_SIZE), lockstep.BLOCK_SIZE),
            advance=lambda _, carry, until: lockstep.advance(plan, problem, carry, until),
            prepare=functools.partial(lockstep.prepare, plan, problem),
        )

    def bind_plan(function: Callable, *shared: Any) -> Callable:
        """Make a function of the plan into one of a seed, whose coefficients are put into the plan."""

        def call(seed: int, *arguments: Any) -> Any:
            row = None if runs.coefficients is None else place(runs.coefficients[seed].tolist())
            return function(plan.with_coefficients(row), *shared, *arguments)

        return call

    make_single_seeds = functools.partial(
        Engine,
        blocks=list(range(seeds)),
        begin=bind_plan(loop.begin),
        finish=bind_plan(stepwise.finish),
        place=place,
        threads=threads,
    )
    if is_stepwise and not splits_kernels:
        return make_single_seeds(
            advance=bind_plan(stepwise.advance, stepwise.make_jax_evaluator(problem), {}),
            prepare=functools.partial(stepwise.prepare, plan, problem),
        )
    fused = _compile_fused(splits_kernels, plan.algorithm._needs_fused_steps)
    return make_single_seeds(advance=bind_plan(fused, problem))


def make_sharded_engine(
    plan: Plan,
    problem: Problem,
    runs: Runs,
    available: list[jax.Device],
    *,
    vectorize: bool,
    max_block: int | None = None,
) -> Engine:
    """Shard blocks of seeds over the devices: at most `max_block` seeds, and no more than XLA says fit."""
    mesh, n_devices = Mesh(np.array(available), ("seeds",)), len(available)
    advance = _advance_burst if vectorize and plan.is_fixed else _advance
    plan, problem = jax.device_put((plan, problem), NamedSharding(mesh, PartitionSpec()))
    sharding = NamedSharding(mesh, PartitionSpec("seeds"))
    compile_for_block = functools.partial(_compile_sharded, mesh, vectorize)
    seeds = runs.series.most_runs if runs.series else runs.n  # a smaller batch of a series is padded
    allowed_bytes = _MEMORY_FRACTION * checks.memory_limit()
    estimated_fit = max(int(allowed_bytes // estimate_run_bytes(plan.algorithm, problem)), 1)
    per_device = min(-(-min(seeds, max_block or seeds) // n_devices), estimated_fit)
    while True:
        n_blocks = -(-seeds // (per_device * n_devices))
        per_device = -(-seeds // (n_blocks * n_devices))
        width = per_device * n_devices
        try:
            needed_bytes = _measure_memory(compile_for_block(advance), plan, problem, runs, width, sharding)
        except Exception as error:  # the compiler tries kernels on arrays of their full size
            if per_device == 1 or not is_out_of_memory(error):
                raise
            per_device //= 2
            continue
        if needed_bytes <= allowed_bytes or per_device == 1:
            break
        per_device = max(min(int(per_device * allowed_bytes / needed_bytes), per_device - 1), 1)
    sharded = _make_block_engine(
        plan,
        problem,
        np.array_split(np.arange(runs.n), -(-runs.n // width)),
        runs.coefficients,
        width=width,
        compile_for_block=compile_for_block,
        place=functools.partial(jax.device_put, device=sharding),
        advance_seed=advance,
    )
    return dataclasses.replace(sharded, fallback_block=width // 2 if per_device > 1 else None)


def is_out_of_memory(error: Exception) -> bool:
    signs = ("resource_exhausted", "out of memory")
    is_from_xla = isinstance(error, jax.errors.JaxRuntimeError)
    return isinstance(error, MemoryError) or (is_from_xla and any(s in str(error).lower() for s in signs))


def _measure_memory(
    program: programs.Program, plan: Plan, problem: Problem, runs: Runs, width: int, sharding: NamedSharding
) -> int:
    """Ask XLA how many bytes the program takes on a device, with the objectives' arrays and the history."""
    seed = jax.eval_shape(loop.begin, plan, np.zeros(4, np.uint32))
    carry = jax.tree.map(lambda a: jax.ShapeDtypeStruct((width, *a.shape), a.dtype, sharding=sharding), seed)
    rows = None if runs.coefficients is None else runs.coefficients[np.zeros(width, int)]
    use = program.compiled((plan, problem), (rows, carry, np.zeros(width, np.int32))).memory_analysis()
    return use.temp_size_in_bytes + use.argument_size_in_bytes + use.output_size_in_bytes if use else 0


def _advance(plan: Plan, problem: Problem, carry: Carry, until: jax.Array) -> tuple[Carry, jax.Array]:
    carry = loop.advance(plan, problem, carry, until)
    return carry, loop.is_running(plan, carry)


def _advance_burst(plan: Plan, problem: Problem, carry: Carry, until: jax.Array) -> tuple[Carry, jax.Array]:
    carry = loop.advance_burst(plan, problem, carry, until)
    return carry, loop.is_running(plan, carry)


def _make_block_engine(
    plan: Plan,
    problem: Problem,
    blocks: list,
    coefficients: np.ndarray | None,
    *,
    width: int,
    compile_for_block: Callable[[Callable], programs.Program],
    place: Callable,
    threads: int = 1,
    advance_seed: Callable = _advance,
) -> Engine:
    """Pad each block to `width` seeds, so that one program serves them all. The padding makes no step.

    `compile_for_block` turns a function of one seed into a program over a block.
    """
    begin, finish = compile_for_block(loop.begin), compile_for_block(loop.finish)
    advance = compile_for_block(advance_seed)

    def pad_and_place(tree: Any) -> Any:
        return place(jax.tree.map(lambda leaf: leaf[np.arange(width) % len(leaf)], tree))

    def select_rows(seeds: np.ndarray) -> np.ndarray | None:
        return None if coefficients is None else coefficients[np.resize(seeds, width)]

    def advance_block(seeds: np.ndarray, carry: Carry, until: np.ndarray) -> tuple[Carry, Flags]:
        calls = 1
        if advance_seed is _advance_burst and until.any():
            # Whole bursts are dispatched one after another, with no wait between them.
            step = int(np.asarray(carry.state.step)[: len(until)].min())
            last_step = min(int(until.max()), int(plan.budget.steps))
            calls = max(-(-(last_step - step) // loop.BURST_STEPS), 1)
            if step:  # the first step goes alone, to show early whether the block fits
                until = np.full_like(until, min(step + calls * loop.BURST_STEPS, UNLIMITED))
        rows, padded_until = select_rows(seeds), np.pad(until, (0, width - len(until)))
        for _ in range(calls):
            carry, running = advance((plan, problem), (rows, carry, padded_until))
        return carry, running

    return Engine(
        blocks=blocks,
        begin=lambda seeds, keys: begin((plan,), (select_rows(seeds), pad_and_place(keys))),
        advance=advance_block,
        finish=lambda seeds, carry: finish((plan,), (select_rows(seeds), carry)),
        place=pad_and_place,
        threads=threads,
    )


@functools.cache
def _compile_fused(splits_kernels: bool, is_users: bool) -> programs.Program:
    """Make the program that advances one seed, with the problem's functions and the step fused."""
    return programs.Program(_advance, splits_kernels, is_users=is_users)


def _map_seeds(function: Callable, vectorize: bool, shared: tuple, per_seed: tuple) -> Any:
    """Call `function(*shared, *per_seed)` along the seed axis, under `vmap` or one seed after another.

    `shared` begins with the plan, and `per_seed` with the coefficients to put into it.
    """

    def call(arguments: tuple) -> Any:
        return function(shared[0].with_coefficients(arguments[0]), *shared[1:], *arguments[1:])

    return jax.vmap(call)(per_seed) if vectorize else jax.lax.map(call, per_seed)


@functools.cache
def _compile_looped(function: Callable) -> programs.Program:
    return programs.Program(functools.partial(_map_seeds, function, False))


@functools.cache
def _compile_sharded(mesh: Mesh, vectorize: bool, function: Callable) -> programs.Program:
    on_shard, by_seed = functools.partial(_map_seeds, function, vectorize), PartitionSpec("seeds")
    sharded = jax.shard_map(
        on_shard, mesh=mesh, in_specs=(PartitionSpec(), by_seed), out_specs=by_seed, check_vma=False
    )
    return programs.Program(sharded)
