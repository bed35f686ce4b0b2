"""The default's search with no waiting: while a step's last rows are out, it hands out spare points."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import numpy as np

from jmopso.algorithms import AdaptiveMOPSO, stepping
from jmopso.algorithms.meanwhile import spare_rows
from jmopso.algorithms.protocol import Algorithm
from jmopso.algorithms.start import Start, best_rows
from jmopso.core.points import Points
from jmopso.core.request import Answer
from jmopso.core.state import State
from jmopso.host.records import Records
from jmopso.host.search import PATIENCE, Named, Search
from jmopso.parts.default import Late
from jmopso.parts.elite import Members

_OVERDUE = 10  # usual calls' times, after which a step goes on without a row


def search_for(records: Records, algorithm: Algorithm, *arguments: Any) -> Search:
    """Under noise even the default works in steps, since it averages the rows of each."""
    overlaps = isinstance(algorithm, AdaptiveMOPSO) and not records.problem.noisy
    return (Overlapping if overlaps else Search)(records, algorithm, *arguments)


class Overlapping(Search):
    """The first step is empty. The initial sample and a ledger's rows reach it late, as spare points do."""

    algorithm: AdaptiveMOPSO

    def _start_from(self, start: Start | None, size: int) -> Start | None:
        return start

    def _begin(self) -> None:
        self._sample = self.algorithm.sample or self.algorithm.size
        if self.algorithm.batch:
            self.algorithm = dataclasses.replace(self.algorithm, sample=1)
        self.state, self._stepped_at, self._salt = self._first_state(), 0, 0
        given = 0 if self._start is None else np.flatnonzero(self._start.given).max(initial=-1) + 1
        wanted = max(self._sample - len(self._known) - len(self.flying), given)
        x = self.state.memory.best.x
        self._initial = list(self._made(x, np.arange(len(x)) < wanted).values())
        # A process that asks only once would waste a step's rows, which may be differences for a slope.
        self._steps_from = self.last_number + len(self.state.x) * bool(self._known)

    def prepare(self) -> None:
        super().prepare()
        if self._traits or not self._problem.constrained:
            self._spares(self._step_so_far()[0])

    def _offers(self) -> Iterator[Named]:
        yield from self._initial
        for _ in range(PATIENCE if self._traits and 2 * len(self._known) >= self._sample else 0):
            if self.last_number >= self._steps_from:
                yield from self._rows.values()
            waited = self.finished - self._stepped_at - len(self._rows)
            if self._is_complete() or waited > _OVERDUE * (len(self.flying) + 1):
                self._step()
            else:
                yield from self._spares(self._with_late(self.state, self._unlearned))
        yield from self._at_random()

    def _step(self) -> None:
        super()._step()
        self._unlearned, self._stepped_at = {}, self.finished

    def _step_so_far(self) -> tuple[State, Answer]:
        state, answer = super()._step_so_far()
        return self._with_late(state, self._strays()), answer

    def _whole_state(self) -> State:
        state = stepping.told(self.algorithm, *self._step_so_far())
        return dataclasses.replace(state, memory=state.memory._replace(late=None))

    def _spares(self, state: State) -> list[Named]:
        flying = [x for _, x in self.flying.values()][-self.algorithm.size :]
        rows = np.resize([*flying, np.asarray(state.x)[0]], (self.algorithm.size, self._problem.n_var))
        state, counts = stepping.plain(self.algorithm, self._counted(state)), (len(flying), self._salt)
        self._salt += 1
        return list(self._made(spare_rows(self.algorithm, state, rows, *map(np.int32, counts))).values())

    def _with_late(self, state: State, points: dict[bytes, np.ndarray]) -> State:
        (x, found), size = self._table(points), self.algorithm.size
        f, has_failed = found.f * np.where(self._problem.maximize, -1, 1), found.has_failed
        rows = np.r_[best_rows(x, f, found.violation, size), np.flatnonzero(has_failed)][:size]

        def padded(column: np.ndarray, blank: Any) -> Any:
            return np.concatenate(
                [column[rows], np.broadcast_to(blank, (size - len(rows), *column.shape[1:]))]
            )

        f, violation = np.where(has_failed[:, None], np.inf, f), np.where(has_failed, np.inf, found.violation)
        born = Points(padded(x, np.asarray(state.x)[0]), padded(f, np.inf), padded(violation, np.inf))
        limits = np.hstack(found[2:])
        values = padded(np.where(np.isfinite(limits), limits, 0), 0.0) if limits.shape[1] else None
        members = Members(born, 0 * born.x, padded(np.zeros(len(x), np.int32), np.int32(0)), values)
        late = Late(members, padded(has_failed, False))
        return dataclasses.replace(state, memory=state.memory._replace(late=late))
