"""Places where one call at a time is made: a process of our own, or a share of the user's executor."""

import functools
import itertools
import math
import multiprocessing
import os
import subprocess
import tempfile
import threading
import time
from concurrent import futures
from typing import Any

from jmopso._jax.processes import adopt
from jmopso.core.functions import Functions
from jmopso.host import script
from jmopso.host.outcomes import Call, Raised, mark

_GLANCE = 0.05  # seconds between looks at the clock
_FROM_OUTSIDE = ("SIGKILL", "SIGTERM")  # in loky's account of a worker's end
# It waits in a worker's process group, and ends all of it when a pipe's far end closes, as on any kill.
_GUARD = "exec 3<&0; (read _ <&3; kill -9 0) &"

_held: dict[str, Any] = {}  # in a worker


class Halted(Exception):
    """The run has ended, so the call is given up."""


class Markers:
    """Files that calls make as they begin, since a process pool reports queued calls as running too."""

    def __init__(self) -> None:
        self.folder = tempfile.TemporaryDirectory(prefix="jmopso-", ignore_cleanup_errors=True)
        self.are_seen = True  # until a call ends without one, as on another machine
        self._numbers = itertools.count()

    def new(self) -> str:
        return os.path.join(self.folder.name, str(next(self._numbers)))

    def remove(self, marker: str) -> None:
        """That of a call that has ended."""
        try:
            os.remove(marker)
        except FileNotFoundError:
            self.are_seen = False


class Slot:
    """A share of an executor. A thread cannot be ended, so a late call is left to run."""

    def __init__(
        self,
        functions: Functions,
        timeout: float | None,
        halt: threading.Event,
        executor: Any,
        markers: Markers | None = None,
    ) -> None:
        self._functions, self._timeout, self._halt, self._executor = functions, timeout, halt, executor
        self._markers, self._is_new = markers, True
        self.left: list[futures.Future] = []

    def open(self) -> None:
        pass

    def close(self) -> None:
        pass

    def call(self, call: Call) -> Any:
        """What `Call.made` returns. Whatever this raises is the machinery's."""
        if markers := self._markers:
            if self._is_new:  # find out whether markers show, before a call that may hang
                self._awaited(probe := self._executor.submit(mark, marker := markers.new()), lambda: False)
                probe.result()
                markers.remove(marker)
                self._is_new = False
            call.marker = markers.new()
        future = self._executor.submit(functools.partial(_attempt, call, self._functions))
        if not self._awaited(future, lambda: self._has_begun(call, future)):
            self.left.append(future)
            return self._late()
        outputs = future.result()
        if markers and call.marker:
            markers.remove(call.marker)
        return outputs

    def _has_begun(self, call: Call, future: futures.Future) -> bool:
        """Time in a queue is not the point's fault."""
        if self._markers and self._markers.are_seen and call.marker:
            return os.path.exists(call.marker)
        is_silent = type(self._executor).__module__.startswith("distributed")  # Dask's are never `running`
        return future.running() or (is_silent and all(late.done() for late in self.left))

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
        self, functions: Functions, timeout: float | None, halt: threading.Event, settings: dict[str, Any]
    ) -> None:
        super().__init__(functions, timeout, halt, None)
        try:
            self._setup = script.dumps(functions), script.Script.current(), settings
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

    def call(self, call: Call) -> Any:
        from loky.process_executor import TerminatedWorkerError

        was_killed = False
        while True:
            self.open()
            future = None
            try:
                if self._awaited(future := self._executor.submit(_call, script.dumps(call)), lambda: True):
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


def _settle(functions: bytes, caller: script.Script, settings: dict[str, Any], lifeline: Any) -> None:
    from loky import process_executor

    # loky would take a function's own data for a leak, and restart the worker within the next call's time.
    process_executor._MAX_MEMORY_LEAK_SIZE = math.inf
    _held["sent"] = functions
    adopt(settings)
    caller.stand_in()
    if os.name == "posix":
        os.setsid()  # a group of its own, which Ctrl-C does not reach
        # Forked children must end with the worker too: they hold the pipe by which loky would see it end.
        watched, _held["alive"] = multiprocessing.Pipe(duplex=False)
        os.register_at_fork(after_in_child=_held["alive"].close)
        for pipe in (lifeline, watched):
            subprocess.run(["/bin/sh", "-c", _GUARD], stdin=pipe.fileno(), check=True)


def _load() -> None:
    _held["functions"] = script.loads(_held.pop("sent"))


def _call(call: bytes) -> Any:
    return _attempt(script.loads(call), _held["functions"])


def _attempt(call: Call, functions: Functions) -> Any:
    try:
        return call.made(functions)
    except SystemExit as error:
        return Raised(ChildProcessError(f"the call ended its process: sys.exit({error.code!r})"))
