"""Running many configurations of an algorithm on a problem, in as few batches as their settings allow."""

from collections.abc import Iterator, Sequence

import numpy as np

from jmopso.algorithms.protocol import Algorithm
from jmopso.fronts.scores import extract_fronts
from jmopso.run.api import read_seeds
from jmopso.run.batches import describe_batch, group_into_batches
from jmopso.run.description import RunDescription
from jmopso.run.devices import Series
from jmopso.run.job import Job
from jmopso.run.progress import Report, shift_report
from jmopso.tuning.scoreboard import Outcome


class Runner:
    """Makes the runs of one call of `tune`, which share their compiled programs and a progress bar."""

    def __init__(self, series: Series, report: Report | None) -> None:
        self._series, self._report, self._runs_done = series, report, 0

    def run_batches(
        self, description: RunDescription, algorithms: Sequence[Algorithm], seeds: np.ndarray
    ) -> Iterator[tuple[list[int], list[Outcome]]]:
        """Run each algorithm once with its seed. After each batch, yield its positions and their outcomes."""
        for positions in group_into_batches(description, dict(enumerate(algorithms))):
            batch = describe_batch(description, [algorithms[position] for position in positions], 1)
            job = Job(
                batch, series=self._series, report=shift_report(self._report, self._runs_done, len(positions))
            )
            result = job.run(read_seeds(seeds[positions]), single=False)
            self._runs_done += len(positions)
            violations = np.asarray(result.violation, float).min(axis=1)
            yield positions, list(map(Outcome, extract_fronts(result), violations))

    def run_each(
        self, description: RunDescription, algorithms: Sequence[Algorithm], seeds: np.ndarray
    ) -> list[Outcome]:
        """Run each algorithm with all the seeds, and return the outcomes in that order."""
        repeated, outcomes = [algorithm for algorithm in algorithms for _ in seeds], dict[int, Outcome]()
        for positions, batch in self.run_batches(description, repeated, np.tile(seeds, len(algorithms))):
            outcomes.update(zip(positions, batch, strict=True))
        return [outcomes[position] for position in range(len(repeated))]
