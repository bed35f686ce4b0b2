"""Running blocks of seeds round robin, in time slices.

A slice is short enough for progress bars, time limits, checkpoints and Ctrl-C. Slices only decide where the
loop pauses, so they never change a result.
"""

import collections
import math
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.typing import ArrayLike

from jmopso._jax.settings import with_callers_settings
from jmopso.core.result import Result
from jmopso.core.state import UNLIMITED, State
from jmopso.run.devices import Block, Engine
from jmopso.run.loop import Carry
from jmopso.run.monitor import Notes
from jmopso.run.progress import Report

_SLICE_SECONDS = 0.1
_BYTES_PER_SLICE_SECOND = 2e8  # each slice copies the state, so a very large state gets longer slices
_MIN_SLICES_PER_BLOCK = 8  # within a time limit, so that all seeds get about equally far
_MAX_SLICE_GROWTH = 64  # the factor by which the steps of a slice may exceed those of the one before
_SAVE_BACKOFF = 10  # a slow save is followed by this many times its duration, up to as many intervals
_ALIGNMENT = 64  # in bytes: JAX takes over an array on such a boundary without a copy


class Snapshot(NamedTuple):
    """Every seed's result so far and the state of its stop rules, with a leading seed axis."""

    result: Result
    notes: Notes

    def extract_carry(self, seeds: Block) -> Carry:
        result = self.result
        log = None if result.recorded_at is None else (result.history, result.recorded_at)
        return jax.tree.map(lambda leaf: leaf[seeds], Carry(result.state, log, self.notes))


class Scheduler:
    """Gives an engine's blocks a time slice in turn, until each has ended. A block goes by its index."""

    def __init__(
        self, engine: Engine, keys: np.ndarray, *, resumed: Snapshot | None, report: Report | None
    ) -> None:
        self._engine, self._keys, self._resumed, self._report = engine, keys, resumed, report
        self._waiting = collections.deque(range(len(engine.blocks)))
        self._carries: dict[int, Carry] = {}
        self._ended: set[int] = set()
        self._gathered: Any = None  # the snapshot of all seeds, into which each block writes its part
        self._gathered_leaves: list[np.ndarray] = []
        self.last_snapshot: Snapshot | None = None
        self.seconds = 0.0  # the time that `run` took after compiling
        self._lock, self._halt = threading.Lock(), threading.Event()
        self._slice_steps, self._slice_seconds = 1, _SLICE_SECONDS

    def run(
        self, *, time_limit: float | None, save: Callable[[Snapshot], None] | None, save_every: float
    ) -> Snapshot:
        """Run until every block has ended or the time is up.

        After an exception, Ctrl-C included, the work so far is saved and is in `last_snapshot`.
        """
        engine = self._engine
        self._compile()
        carry_bytes = sum(leaf.nbytes for leaf in jax.tree.leaves(self._get_carry(0)))
        self._slice_seconds = max(_SLICE_SECONDS, carry_bytes / _BYTES_PER_SLICE_SECOND)
        if self._report:
            self._report([], 0)
        started = time.monotonic()
        deadline = started + (math.inf if time_limit is None else time_limit)
        if engine.host:
            engine.host.deadline = deadline
        if time_limit is not None:
            fair_slice = time_limit * engine.threads / (_MIN_SLICES_PER_BLOCK * len(self._waiting))
            self._slice_seconds = min(self._slice_seconds, fair_slice)
        interval = save_every if save else math.inf
        try:
            while True:
                self._work_until(min(deadline, time.monotonic() + interval))
                if not self._waiting or time.monotonic() >= deadline:
                    break
                if save:
                    began = time.monotonic()
                    save(self._take_snapshot())
                    interval = max(save_every, _SAVE_BACKOFF * min(save_every, time.monotonic() - began))
            self._step_unstarted_blocks()
            self.seconds = time.monotonic() - started
        finally:
            self.last_snapshot = self._take_snapshot()
            if save:
                save(self.last_snapshot)
        return self.last_snapshot

    def _compile(self) -> None:
        """Compile once here, and not in every thread. `finish` compiles while `advance` is being traced."""
        engine, carry = self._engine, self._get_carry(0)
        seeds = engine.blocks[0]
        with ThreadPoolExecutor(1) as pool:
            finished = pool.submit(with_callers_settings(engine.finish), seeds, carry)
            engine.prepare(carry)
            engine.advance(seeds, carry, np.zeros_like(seeds, np.int32))
            finished.result()

    def _get_carry(self, block: int) -> Carry:
        """Return the block's carry, which is made or restored on first use."""
        if block not in self._carries:
            engine, seeds = self._engine, self._engine.blocks[block]
            if self._resumed:
                self._carries[block] = engine.place(self._resumed.extract_carry(seeds))
            else:
                self._carries[block] = engine.begin(seeds, self._keys[seeds])
        return self._carries[block]

    def _work_until(self, pause_at: float) -> None:
        """Run slices on all threads, until no block is waiting or the clock has passed `pause_at`."""

        def work() -> None:
            while not self._halt.is_set():
                try:
                    block = self._waiting.popleft()
                except IndexError:
                    return
                if self._run_slice(block):
                    self._waiting.append(block)
                if time.monotonic() >= pause_at:
                    return

        # This thread works too: a host function and Ctrl-C both expect to be on it.
        other_threads = self._engine.threads - 1
        with ThreadPoolExecutor(max(other_threads, 1)) as pool:
            futures = [pool.submit(with_callers_settings(work)) for _ in range(other_threads)]
            try:
                work()
                for future in futures:
                    future.result()
            except BaseException:
                self._halt.set()
                raise

    def _step_unstarted_blocks(self) -> None:
        """Give one step to each block that the time limit has left without any."""
        self._slice_steps, self._slice_seconds = 1, 0
        for block in [block for block in self._waiting if not np.any(self._get_carry(block).state.step)]:
            self._run_slice(block)

    def _run_slice(self, block: int) -> bool:
        """Advance a block by one slice, and say whether it is still running."""
        engine, seeds = self._engine, self._engine.blocks[block]
        carry, steps, began = self._get_carry(block), self._slice_steps, time.monotonic()
        until = min(int(np.asarray(carry.state.step).max()) + steps, UNLIMITED)
        carry, flags = engine.advance(seeds, carry, np.full_like(seeds, until, np.int32))
        running = _strip_padding(flags, seeds)  # a device's error shows here, before the carry is kept
        self._carries[block] = carry
        if engine.host:
            engine.host.raise_write_error()
        is_running = bool(running.any())
        if is_running:
            growth = self._slice_seconds / max(time.monotonic() - began, 1e-6)
            self._slice_steps = 1 if engine.host else max(int(steps * min(growth, _MAX_SLICE_GROWTH)), 1)
        if self._report:
            self._report(
                seeds, np.where(running, _spent_fraction(carry.state, seeds), 1) if is_running else 1
            )
        if not is_running:
            self._gather(block)
            self._ended.add(block)
            del self._carries[block]
        return is_running

    def _gather(self, block: int) -> None:
        """Write the block's result so far into the snapshot of all seeds."""
        carry, seeds, n_seeds = self._get_carry(block), self._engine.blocks[block], len(self._keys)
        part = Snapshot(self._engine.finish(seeds, carry), carry.notes)
        if len(self._engine.blocks) == 1 and np.ndim(seeds):  # the only block can stay on its devices
            is_padded = len(carry.state.step) != n_seeds
            self._gathered = jax.tree.map(lambda leaf: leaf[:n_seeds], part) if is_padded else part
            return
        if n_seeds == 1 and not self._engine.host:  # a view spares the copy of what may be a large archive
            self._gathered = jax.tree.map(lambda leaf: np.asarray(leaf)[None], part)
            return
        with self._lock:
            if self._gathered is None:
                self._gathered = jax.tree.map(
                    lambda leaf: _allocate_aligned((n_seeds, *leaf.shape[np.ndim(seeds) :]), leaf.dtype), part
                )
                self._gathered_leaves = jax.tree.leaves(self._gathered)
        for whole, leaf in zip(self._gathered_leaves, jax.tree.leaves(part), strict=True):
            whole[seeds] = _strip_padding(leaf, seeds)

    def _take_snapshot(self) -> Snapshot:
        for block in set(range(len(self._engine.blocks))) - self._ended:
            self._gather(block)
        return self._gathered


def _strip_padding(leaf: ArrayLike, seeds: Block) -> np.ndarray:
    return np.asarray(leaf)[: np.size(seeds)] if np.ndim(seeds) else np.asarray(leaf)


def _spent_fraction(state: State, seeds: Block) -> np.ndarray:
    """The fraction of its budget that each seed has spent, in steps or evaluations, whichever is more."""
    pairs = ((state.step, state.budget.steps), (state.evaluations, state.budget.evaluations))
    fractions = [_strip_padding(spent, seeds) / _strip_padding(budget, seeds) for spent, budget in pairs]
    return np.max(fractions, axis=0)


def _allocate_aligned(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    size = math.prod(shape) * dtype.itemsize
    buffer = np.empty(size + _ALIGNMENT, np.uint8)
    offset = -buffer.ctypes.data % _ALIGNMENT
    return buffer[offset : offset + size].view(dtype).reshape(shape)
