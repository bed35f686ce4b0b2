"""A dry run calls programs with shapes for arrays. Each is compiled in a thread while the next is traced."""

import contextlib
import contextvars
import gc
from collections.abc import Callable, Hashable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

from jmopso._jax.settings import with_callers_settings

_THREADS = 4


class DryRun:
    def __init__(self, pool: ThreadPoolExecutor) -> None:
        self._pool = pool
        self.outputs: dict[Hashable, Any] = {}  # the shapes that each program begun here will give
        self.jobs: list[Future] = []

    def begin(self, key: Hashable, outputs: Any, compile_and_keep: Callable[[], Any]) -> None:
        self.outputs[key] = outputs
        self.jobs.append(self._pool.submit(with_callers_settings(compile_and_keep)))


current: contextvars.ContextVar[DryRun | None] = contextvars.ContextVar("dry_run", default=None)


def is_dry_run() -> bool:
    return current.get() is not None


@contextlib.contextmanager
def dry_run() -> Iterator[None]:
    """In here a `Program` gives the shapes of its outputs. At the end, all that were called are compiled."""
    if is_dry_run():
        yield
        return
    with ThreadPoolExecutor(_THREADS) as pool:
        token, was_collecting = current.set(run := DryRun(pool)), gc.isenabled()
        gc.disable()  # tracing makes many objects, and a collection frees few of them
        try:
            yield
        finally:
            current.reset(token)
            if was_collecting:
                gc.enable()
        for job in run.jobs:
            job.result()
