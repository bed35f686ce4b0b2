"""A call of `minimize` with `workers`: one search, whose calls overlap."""

import contextlib
import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from jmopso.core import checks
from jmopso.core.result import ENDINGS, Result
from jmopso.host.overlap import search_for
from jmopso.host.search import Search
from jmopso.host.workers import Workers
from jmopso.run.job import Job
from jmopso.run.progress import counter

_MOST_WORKERS = 10_000


class BusyJob(Job):
    def __init__(self, workers: Any, timeout: Any, *arguments: Any) -> None:
        super().__init__(*arguments)
        if workers is None:
            raise ValueError(
                "timeout needs workers=, since only a call in a worker can be ended: try workers=1"
            )
        if self.host is None:
            raise ValueError(
                "workers is for a problem with host=True. This one is compiled with the run, "
                "and sweep puts its seeds on every core"
            )
        if self._checkpoint:
            raise ValueError("a run with workers resumes from ledger=, which takes the place of checkpoint")
        if self._record:
            raise ValueError(
                "a run with workers has no fixed steps to record: use ledger=, which has every call"
            )
        self._workers = checks.whole_number("workers", workers, most=_MOST_WORKERS)
        self._timeout = None if timeout is None else float(checks.real_number("timeout", timeout, 0))
        if self._timeout == 0:
            raise ValueError("timeout must be above 0 seconds, or None for no limit")

    def _run_here(self, keys: np.ndarray, single: bool, suffix: str) -> Result:
        assert self.host
        with self._files(keys, single, suffix), self._search_settings(), contextlib.ExitStack() as stack:
            # A campaign's pending trials in the ledger are not ours to wait for.
            search = search_for(self.host, self._algorithm, self._limits, keys[0], self._start, {})
            show = stack.enter_context(counter(self._progress, search.calls, type(self._algorithm).__name__))
            ending = self._watcher(search)

            def goes_on(flying: int) -> bool:
                show(search.finished, search.failed, flying)
                return not ending()

            try:
                workers = Workers(self.host, search, keys[0], self._workers, self._timeout, self._executor)
                workers.run(self._seconds, goes_on)
            finally:
                result = self._so_far = search.result()
            show(search.finished, search.failed, 0)
        code = ending() or result.ending or ENDINGS.index("time limit")
        return dataclasses.replace(result, ending=np.int32(code))

    def _watcher(self, search: Search) -> Callable[[], int]:
        """The code of the stop rule that was met, or 0. The rules see each new step once."""
        notes, step, code = [stop.begin(search.state) for stop in self._stops], 0, 0

        def ending() -> int:
            nonlocal step, code
            if self._stops and not code and step < (step := int(search.state.step)):
                for index, stop in enumerate(self._stops):
                    notes[index] = stop.update(notes[index], search.state)
                    code = ENDINGS.index(stop.ending) if stop.reached(notes[index], search.state) else code
            return code

        return ending

    def _settings(self, keys: np.ndarray, single: bool) -> dict[str, str]:
        return {"call": "workers"}  # nothing is replayed, so every row serves
