"""The asynchronous driver: a call of `minimize` with `workers`, in which the evaluations overlap."""

import contextlib

import numpy as np

from jmopso.core.result import Result
from jmopso.host.asynchronous import make_search
from jmopso.host.workers import Workers
from jmopso.run.job import Job
from jmopso.run.monitor import UNFINISHED, AsynchronousMonitor, Monitor, end_by_time_limit
from jmopso.run.progress import open_call_bar


class AsynchronousJob(Job):
    """Carries out a description with the asynchronous driver, which keeps `workers` calls in flight."""

    def _run_locally(self, keys: np.ndarray, *, single: bool, suffix: str = "") -> Result:
        description, host, key = self._description, self.host, keys[0]
        assert host and description.workers
        with self._open_files(keys, single, suffix), self._search_settings(), contextlib.ExitStack() as stack:
            search = make_search(
                host,
                description.algorithm,
                requested=description.budget,
                key=key,
                start=description.start,
                focus=description.focus,
                pending={},  # this run does not wait for trials that a campaign left pending in the ledger
            )
            label = type(description.algorithm).__name__
            show = stack.enter_context(open_call_bar(self._progress, search.max_calls, label))
            monitor = AsynchronousMonitor(Monitor(description.stops), search.state)

            def should_continue(in_flight: int) -> bool:
                show(search.finished, search.failed, in_flight)
                return monitor.check_stops(search.state) == UNFINISHED

            try:
                workers = Workers(
                    host,
                    search,
                    key=key,
                    count=description.workers,
                    timeout=description.timeout,
                    executor=description.executor,
                )
                workers.run(description.time_limit, should_continue)
            finally:
                result = self._partial_result = search.result()
            show(search.finished, search.failed, 0)
        return end_by_time_limit(result, np.int32(monitor.check_stops(search.state) or result.ending))
