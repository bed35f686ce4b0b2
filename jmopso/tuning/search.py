"""The search for the best settings: rounds that sample new ones, and a last one that races the best."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from jmopso.algorithms.protocol import Algorithm
from jmopso.run.description import RunDescription
from jmopso.tuning.runner import Runner
from jmopso.tuning.sampling import Sampler, Trials
from jmopso.tuning.scoreboard import Scoreboard
from jmopso.tuning.settings import SettingSpace

_MIN_ROUNDS, _MAX_ROUNDS = 3, 6
_MIN_ROUND_SIZE = 16  # a small budget gets fewer rounds, rather than smaller ones than this


def plan_rounds(trials: int) -> list[int]:
    """Divide the trials into rounds of about equal size. A trial is one run on each problem."""
    n_rounds = min(max(trials // _MIN_ROUND_SIZE, _MIN_ROUNDS), _MAX_ROUNDS)
    return [len(part) for part in np.array_split(np.arange(trials), n_rounds)]


class Search:
    """The configurations that have been tried, and their runs. A configuration goes by its index."""

    def __init__(self, space: SettingSpace, rng: np.random.Generator, boards: dict[str, Scoreboard]) -> None:
        self._space, self._rng, self._boards = space, rng, boards
        self._indices: dict[bytes, int] = {}
        self._points: list[np.ndarray] = []
        self._algorithms: list[Algorithm] = []
        self._first_rounds: list[int] = []
        self._finalists: list[int] = []  # once their race is finished

    def run(
        self,
        rounds: list[int],
        first_points: np.ndarray,
        runner: Runner,
        descriptions: dict[str, RunDescription],
        draw_seeds: Callable[[int], np.ndarray],
    ) -> None:
        for number, size in enumerate(rounds, 1):
            if number == len(rounds):
                finalists = list(dict.fromkeys(self._register(self._fit().choose_finalists(size), number)))
                trials = np.resize(finalists, size).tolist()
            else:
                points = first_points if number == 1 else self._fit().sample_next(self._rng, size)
                trials = self._register(points, number)
            algorithms, seeds = [self._algorithms[index] for index in trials], draw_seeds(size)
            for label, board in self._boards.items():
                for positions, outcomes in runner.run_batches(descriptions[label], algorithms, seeds):
                    board.add([trials[position] for position in positions], outcomes)
        self._finalists = finalists

    def _fit(self) -> Sampler:
        return Sampler(self._space, self._summarise())

    def _register(self, points: np.ndarray, round_number: int) -> list[int]:
        for point in points:
            if point.tobytes() not in self._indices:
                self._algorithms.append(self._space.build(point))
                self._points.append(point)
                self._first_rounds.append(round_number)
                self._indices[point.tobytes()] = len(self._points) - 1
        return [self._indices[point.tobytes()] for point in points]

    def _count_runs(self) -> np.ndarray:
        """Return the number of runs of each configuration on each problem."""
        owners = (np.array(board.owners, int) for board in self._boards.values())
        return np.column_stack([np.bincount(each, minlength=len(self._points)) for each in owners])

    def _summarise(self) -> Trials:
        """Return each configuration's point, its mean loss over the problems, and its runs on a problem."""
        counts, size = self._count_runs(), len(self._points)
        totals = [
            np.bincount(np.array(b.owners, int), b.compute_losses(), size) for b in self._boards.values()
        ]
        # After Ctrl-C a configuration may lack a problem, on which it then counts as middling.
        averages = np.sum(totals, axis=1) / counts.sum(axis=0).clip(min=1)
        losses = np.where(counts > 0, np.column_stack(totals) / counts.clip(min=1), averages)
        return Trials(np.array(self._points), losses.mean(axis=1), counts.mean(axis=1))

    def _order(self) -> list[int]:
        """Return the configurations that have run, best first. The finalists precede all others."""
        points, scores, runs = self._summarise()
        has_raced = np.isin(np.arange(len(points)), self._finalists)
        return [index for index in np.lexsort((scores, ~has_raced)).tolist() if runs[index]]

    def get_winner(self) -> Algorithm | None:
        return self._algorithms[order[0]] if self._points and (order := self._order()) else None

    def make_table(self) -> pd.DataFrame:
        """Return a row for each configuration that has run, with the winner first."""
        points, scores, _ = self._summarise()
        settings = self._space.to_columns(points)
        columns = {
            "score": np.exp(scores),
            "runs": self._count_runs().sum(axis=1),
            "round": self._first_rounds,
        }
        settings = {
            f"setting.{name}" if name in columns else name: column for name, column in settings.items()
        }
        table = pd.DataFrame(settings | columns)
        for label, board in self._boards.items():
            medians = pd.Series(board.get_values()).groupby(np.array(board.owners, int)).median()
            table[f"problem.{label}" if label in table else label] = medians
        table = table.loc[self._order()].reset_index(drop=True)
        is_log = self._space.layout.is_log()
        table.attrs = {"settings": list(settings), "log": np.array(list(settings))[is_log].tolist()}
        return table
