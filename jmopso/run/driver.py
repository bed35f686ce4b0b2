"""Driving compiled runs from the host, in slices short enough for progress bars, clocks, files and Ctrl-C.

Slices only decide where the loop pauses, so they never change a result.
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

from jmopso._jax.settings import with_callers_settings
from jmopso.core.result import Result
from jmopso.core.state import UNLIMITED, State
from jmopso.run.devices import Engine
from jmopso.run.loop import Carry

_SLICE_SECONDS = 0.1


class Snapshot(NamedTuple):
    """Every seed's result so far and its stop rules' notes, with a leading seed axis."""

    result: Result
    notes: tuple

    def carry(self, rows: Any) -> Carry:
        result = self.result
        log = None if result.recorded_at is None else (result.history, result.recorded_at)
        return jax.tree.map(lambda leaf: leaf[rows], Carry(result.state, log, self.notes))


class Driver:
    """Takes turns over an engine's blocks until each has ended."""

    def __init__(
        self, engine: Engine, keys: np.ndarray, resumed: Snapshot | None, report: Callable | None
    ) -> None:
        self._engine, self._keys, self._resumed, self._report = engine, keys, resumed, report
        self._waiting = collections.deque(range(len(engine.blocks)))
        self._carries: dict[int, Carry] = {}
        self._ended: set[int] = set()
        self._gathered: Any = None
        self._leaves: list[np.ndarray] = []
        self.last: Snapshot | None = None
        self._lock, self._halt = threading.Lock(), threading.Event()
        self._stride, self._slice = 1, _SLICE_SECONDS

    def run(
        self, seconds: float | None, save: Callable[[Snapshot], None] | None, save_every: float
    ) -> Snapshot:
        """An exception, Ctrl-C too, leaves the work so far saved, and in `last`."""
        self._compile()
        if self._report:
            self._report([], 0)
        deadline = time.monotonic() + (math.inf if seconds is None else seconds)
        if self._engine.host:
            self._engine.host.deadline = deadline
        if seconds is not None:  # several turns for each seed, so that all get about as far
            self._slice = min(self._slice, seconds * self._engine.workers / (8 * len(self._waiting)))
        pause = save_every if save else math.inf
        try:
            while True:
                self._work_until(min(deadline, time.monotonic() + pause))
                if not self._waiting or time.monotonic() >= deadline:
                    break
                if save:
                    began = time.monotonic()
                    save(self.snapshot())
                    pause = max(save_every, min(10 * save_every, 10 * (time.monotonic() - began)))
            self._stride, self._slice = 1, 0
            for block in [block for block in self._waiting if not np.any(self._carry(block).state.step)]:
                self._take_turn(block)
        finally:
            self.last = self.snapshot()
            if save:
                save(self.last)
        return self.last

    def _compile(self) -> None:
        """Once here, not in every thread; and the short program while the long one is being traced."""
        carry = self._carry(0)
        with ThreadPoolExecutor(1) as pool:
            finished = pool.submit(with_callers_settings(self._engine.finish), carry)
            self._engine.prepare(carry)
            self._engine.advance(carry, np.zeros_like(self._engine.blocks[0], np.int32))
            finished.result()

    def _carry(self, block: int) -> Carry:
        if block not in self._carries:
            engine, rows = self._engine, self._engine.blocks[block]
            resumed = self._resumed
            self._carries[block] = (
                engine.place(resumed.carry(rows)) if resumed else engine.begin(self._keys[rows])
            )
        return self._carries[block]

    def _work_until(self, pause: float) -> None:
        def work() -> None:
            while not self._halt.is_set():
                try:
                    block = self._waiting.popleft()
                except IndexError:
                    return
                if self._take_turn(block):
                    self._waiting.append(block)
                if time.monotonic() >= pause:
                    return

        # This thread works too: a host function and Ctrl-C both expect to be on it.
        with ThreadPoolExecutor(max(self._engine.workers - 1, 1)) as pool:
            assistants = [pool.submit(with_callers_settings(work)) for _ in range(self._engine.workers - 1)]
            try:
                work()
                for assistant in assistants:
                    assistant.result()
            except BaseException:
                self._halt.set()
                raise

    def _take_turn(self, block: int) -> bool:
        """Advance a block by one slice, and say whether it goes on."""
        carry, stride, began = self._carry(block), self._stride, time.monotonic()
        rows, until = (
            self._engine.blocks[block],
            min(int(np.asarray(carry.state.step).max()) + stride, UNLIMITED),
        )
        carry, running = self._engine.advance(carry, np.full_like(rows, until, np.int32))
        running = _unpadded(running, rows)  # a device's error shows here, before its carry is kept
        self._carries[block] = carry
        if self._engine.host:
            self._engine.host.check_written()
        if running.any():
            speed_up = self._slice / max(time.monotonic() - began, 1e-6)
            self._stride = 1 if self._engine.host else max(int(stride * min(speed_up, 64)), 1)
        if self._report:
            self._report(rows, np.where(running, _share_spent(carry.state, rows), 1) if running.any() else 1)
        if not running.any():
            self._gather(block)
            self._ended.add(block)
            del self._carries[block]
        return bool(running.any())

    def _gather(self, block: int) -> None:
        carry, rows, seeds = self._carry(block), self._engine.blocks[block], len(self._keys)
        part = Snapshot(self._engine.finish(carry), carry.notes)
        if len(self._engine.blocks) == 1 and np.ndim(rows):  # no need to leave the devices
            self._gathered = (
                part if len(carry.state.step) == seeds else jax.tree.map(lambda leaf: leaf[:seeds], part)
            )
            return
        with self._lock:
            if self._gathered is None:
                self._gathered = jax.tree.map(
                    lambda a: _aligned((seeds, *a.shape[np.ndim(rows) :]), a.dtype), part
                )
                self._leaves = jax.tree.leaves(self._gathered)
        for whole, leaf in zip(self._leaves, jax.tree.leaves(part), strict=True):
            whole[rows] = _unpadded(leaf, rows)

    def snapshot(self) -> Snapshot:
        for block in set(range(len(self._engine.blocks))) - self._ended:
            self._gather(block)
        return self._gathered


def _unpadded(leaf: Any, rows: Any) -> np.ndarray:
    return np.asarray(leaf)[: len(rows)] if np.ndim(rows) else np.asarray(leaf)


def _share_spent(state: State, rows: Any) -> np.ndarray:
    spent = ((state.step, state.budget.steps), (state.evaluations, state.budget.evaluations))
    return np.max([_unpadded(used, rows) / _unpadded(limit, rows) for used, limit in spent], axis=0)


def _aligned(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """An empty array on a 64-byte boundary, which JAX can take over without a copy."""
    size = math.prod(shape) * dtype.itemsize
    buffer = np.empty(size + 64, np.uint8)
    offset = -buffer.ctypes.data % 64
    return buffer[offset : offset + size].view(dtype).reshape(shape)
