"""Places where one call at a time is made: a process of our own, or a share of the user's executor."""

import functools
import math
import multiprocessing
import os
import subprocess
import threading
import time
from concurrent import futures
from typing import Any

import cloudpickle
import jax

from jmopso.core.functions import Functions
from jmopso.host.outcomes import Raised, attempt

_GLANCE = 0.05  # seconds between looks at the clock
_FROM_OUTSIDE = ("SIGKILL", "SIGTERM")  # in loky's account of a worker's end
# It waits in a worker's process group, and ends all of it when our end of a pipe closes, as on any kill.
_GUARD = "exec 3<&0; (read _ <&3; kill -9 0) &"

_held: dict[str, Any] = {}  # in a worker


class Halted(Exception):
    """The run has ended, so the call is given up."""


class Slot:
    """A share of an executor. A thread cannot be ended, so a late call is left to run."""

    def __init__(
        self, functions: Functions, timeout: float | None, halt: threading.Event, executor: Any
    ) -> None:
        self._functions, self._timeout, self._halt, self._executor = functions, timeout, halt, executor
        self.left: list[futures.Future] = []

    def open(self) -> None:
        pass

    def close(self) -> None:
        pass

    def call(self, x: Any, key: Any) -> Any:
        """The outputs, or the function's error as `Raised`. Whatever this raises is the machinery's."""
        future = self._executor.submit(functools.partial(_attempt, self._functions), x, key)
        # Time in a queue is not the point's fault. Dask does not say when a call starts.
        is_silent = type(self._executor).__module__.startswith("distributed")
        if self._awaited(
            future, lambda: future.running() or (is_silent and all(f.done() for f in self.left))
        ):
            return future.result()
        self.left.append(future)
        return self._late()

    def _awaited(self, future: futures.Future, has_begun: Any) -> bool:
        """Whether it was done in time."""
        deadline = math.inf
        while not future.done() and (now := time.monotonic()) < deadline:
            if self._halt.is_set():
                future.cancel()
                raise Halted
            if self._timeout is not None and deadline == math.inf and has_begun():
                deadline = now + self._timeout
            futures.wait([future], min(_GLANCE, deadline - now))
        return future.done()

    def _late(self) -> Raised:
        late = Raised(TimeoutError(f"the call took more than {self._timeout:g} seconds"))
        late.is_late = True
        return late


class OwnSlot(Slot):
    """An executor of one worker, so that a call can be ended alone, with any processes that it started."""

    def __init__(
        self, functions: Functions, timeout: float | None, halt: threading.Event, is_x64: bool
    ) -> None:
        super().__init__(functions, timeout, halt, None)
        try:
            self._setup = cloudpickle.dumps(functions), is_x64
        except Exception as error:
            raise TypeError(
                f"the function cannot be sent to another process ({error}): open files and connections "
                "inside it, or pass executor=ThreadPoolExecutor(workers)"
            ) from error

    def open(self) -> None:
        """Start the worker and load the function there, which is no part of a call's time."""
        import loky

        if self._executor is None:
            theirs, self._lifeline = multiprocessing.Pipe(duplex=False)
            self._executor = loky.ProcessPoolExecutor(1, initializer=_settle, initargs=(*self._setup, theirs))
            self._awaited(loaded := self._executor.submit(_load), lambda: False)
            loaded.result()

    def close(self) -> None:
        if (executor := self._executor) is not None:
            self._executor = None
            executor.shutdown(kill_workers=True)
            self._lifeline.close()

    def call(self, x: Any, key: Any) -> Any:
        from loky.process_executor import TerminatedWorkerError

        was_killed = False
        while True:
            self.open()
            future = None
            try:
                if self._awaited(future := self._executor.submit(_call, x, key), lambda: True):
                    return future.result()
                self.close()
                return self._late()
            except TerminatedWorkerError as error:
                self.close()
                if future is None:  # it died between calls
                    continue
                if was_killed or not any(signal in str(error) for signal in _FROM_OUTSIDE):
                    codes = str(error).partition("{")[2].partition("}")[0]
                    return Raised(ChildProcessError(f"the call ended its process: {codes or 'no exit code'}"))
                was_killed = True  # perhaps by no fault of the point's, so it gets a second try


def _settle(functions: bytes, is_x64: bool, lifeline: Any) -> None:
    _held["sent"] = functions
    jax.config.update("jax_enable_x64", is_x64)
    if os.name == "posix":
        os.setsid()  # a group of its own, which Ctrl-C does not reach
        subprocess.run(["/bin/sh", "-c", _GUARD], stdin=lifeline.fileno(), check=True)


def _load() -> None:
    if "functions" not in _held:
        _held["functions"] = cloudpickle.loads(_held["sent"])


def _call(x: Any, key: Any) -> Any:
    _load()  # loky replaces a worker that leaks memory
    return _attempt(_held["functions"], x, key)


def _attempt(functions: Functions, x: Any, key: Any) -> Any:
    try:
        return attempt(functions.outputs, x, key)
    except SystemExit as error:
        return Raised(ChildProcessError(f"the call ended its process: sys.exit({error.code!r})"))
