"""`tune` beside Optuna's TPE and random search, and the cost of sweeping settings in place of seeds."""

import dataclasses
from typing import NamedTuple

import numpy as np

import jmopso
from benchmarks.common.machine import describe_machine
from benchmarks.common.tables import Table
from benchmarks.common.timing import time_call, time_interleaved
from jmopso import Choice, Real

SEEDS_PER_TRIAL = 2  # of TPE and random search, on each problem
FRESH_SEEDS = list(range(3_000_000_000, 3_000_000_100))  # no tuner sees these


class Case(NamedTuple):
    algorithm: jmopso.Algorithm
    settings: dict
    problems: tuple[str, ...]
    evaluations: int
    runs: int


SWARM_SETTINGS = {"inertia": Real(0, 1), "c1": Real(0, 4), "c2": Real(0, 4)}
CASES = {
    "`ArchiveMOPSO` on ZDT1 and ZDT3": Case(
        jmopso.ArchiveMOPSO(), SWARM_SETTINGS, ("zdt1", "zdt3"), 8_000, 2_000
    ),
    "`ArchiveMOPSO` with its leader, on DTLZ2": Case(
        jmopso.ArchiveMOPSO(size=40),
        SWARM_SETTINGS
        | {"speed_limit": Real(0.01, 1, log=True), "leader": Choice(["crowding", "sigma", "region"])},
        ("dtlz2",),
        3_000,
        400,
    ),
    "`SMPSO` on ZDT2 and WFG4": Case(
        jmopso.SMPSO(size=40),
        {
            "inertia": Real(0, 1),
            "c_min": Real(0, 2),
            "c_max": Real(2, 4),
            "mutation_eta": Real(1, 100, log=True),
            "mutation_rate": Real(0.003, 1, log=True),
        },
        ("zdt2", "wfg4"),
        2_000,
        600,
    ),
}


class Scorer:
    """Scores algorithms by the logarithm of IGD+, with each problem's true front scaled to the unit cube."""

    def __init__(self, case: Case) -> None:
        self.problems, self.evaluations = list(map(jmopso.problems.get, case.problems)), case.evaluations
        self.fronts = [problem.pareto_front() for problem in self.problems]

    def score(self, algorithms: list, seeds: list[int]) -> np.ndarray:
        """Return an array with axes for the problems, the algorithms and the seeds."""
        scores = []
        for problem, front in zip(self.problems, self.fronts, strict=True):
            results = jmopso.sweep(
                problem, dict(enumerate(algorithms)), seeds=seeds, evaluations=self.evaluations
            )
            span = np.ptp(front, axis=0)
            scaled = dataclasses.replace(results, f=np.asarray(results.f) / span)
            scores.append(np.log(jmopso.indicators.igd_plus(scaled, front / span)))
        return np.array(scores)

    def validate(self, algorithm) -> float:
        """Return the geometric mean, over the problems, of the median IGD+ on fresh seeds."""
        return float(np.exp(np.median(self.score([algorithm], FRESH_SEEDS), axis=-1).mean()))


def search_with_optuna(case: Case, scorer: Scorer, key: int, *, is_random: bool):
    """Return the best trial's algorithm. Random search needs no feedback, so it runs as one batch."""
    import optuna

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    distributions = {
        name: optuna.distributions.CategoricalDistribution(variable.options)
        if isinstance(variable, Choice)
        else optuna.distributions.FloatDistribution(variable.lower, variable.upper, log=variable.log)
        for name, variable in case.settings.items()
    }
    sampler = optuna.samplers.RandomSampler(key) if is_random else optuna.samplers.TPESampler(seed=key)
    study, n_trials = (
        optuna.create_study(sampler=sampler),
        case.runs // (SEEDS_PER_TRIAL * len(case.problems)),
    )
    seeds = [SEEDS_PER_TRIAL * key + index for index in range(SEEDS_PER_TRIAL)]
    for count in [n_trials] if is_random else [1] * n_trials:
        trials = [study.ask(distributions) for _ in range(count)]
        scores = scorer.score(
            [dataclasses.replace(case.algorithm, **trial.params) for trial in trials], seeds
        )
        for trial, value in zip(trials, scores.mean(axis=(0, 2)), strict=True):
            study.tell(trial, value)
    return dataclasses.replace(case.algorithm, **study.best_params)


def search_with_tune(case: Case, key: int):
    return jmopso.tune(
        case.algorithm, case.settings, case.problems, evaluations=case.evaluations, runs=case.runs, key=key
    ).algorithm


def measure_tuners(repeats: int = 3) -> Table:
    rows = [["Task", "Runs", "Tuner", "IGD+ of the winner", "Its range", "Seconds"]]
    for name, case in CASES.items():
        scorer = Scorer(case)
        tuners = {
            "`tune`": lambda key, case=case: search_with_tune(case, key),
            "Optuna's TPE": lambda key, c=case, s=scorer: search_with_optuna(c, s, key, is_random=False),
            "random search": lambda key, c=case, s=scorer: search_with_optuna(c, s, key, is_random=True),
        }
        rows.append([name, f"{case.runs:,}", "none", f"{scorer.validate(case.algorithm):.3g}", "", ""])
        search_with_tune(case, repeats)  # this compiles
        found = {label: [] for label in tuners}
        for key in range(repeats):
            for label, tuner in tuners.items():
                winner, seconds = time_call(tuner, key)
                found[label].append((scorer.validate(winner), seconds))
        for label, pairs in found.items():
            scores, seconds = np.transpose(pairs)
            spread = f"{scores.min():.3g} to {scores.max():.3g}"
            rows.append(["", "", label, f"{np.median(scores):.3g}", spread, f"{np.median(seconds):.1f}"])
    return Table(rows, f"Medians of {repeats} searches. {describe_machine()}")


def measure_batches(repeats: int = 5) -> Table:
    case, zdt1 = next(iter(CASES.values())), jmopso.problems.get("zdt1")
    grid = jmopso.Study.grid(case.algorithm, inertia=np.linspace(0.2, 0.8, 20), c1=np.linspace(1, 3, 10))
    middle = dataclasses.replace(case.algorithm, inertia=0.5)
    problems = list(map(jmopso.problems.get, case.problems))

    def sweep(problem, algorithm, seeds):
        return jmopso.sweep(
            problem, algorithm, seeds=seeds, evaluations=case.evaluations
        ).f.block_until_ready()

    jobs = {
        "`sweep`: one setting by 400 seeds": lambda: sweep(zdt1, middle, 400),
        "`sweep`: 200 settings by 2 seeds": lambda: sweep(zdt1, grid, 2),
        "`sweep`: 2,000 runs, on two problems": lambda: [sweep(each, middle, 1_000) for each in problems],
        "`tune`: 2,000 runs, and the validation": lambda: search_with_tune(case, 0),
    }
    time_interleaved(jobs, 1)  # this compiles
    seconds = time_interleaved(jobs, repeats)[0]
    baselines = np.array(list(seconds.values()))[[0, 0, 2, 2]]
    rows = [
        [name, f"{time:.2f}", f"{time / base:.2f}"]
        for (name, time), base in zip(seconds.items(), baselines, strict=True)
    ]
    return Table(
        [["Job", "Seconds", "Ratio to the plain sweep"], *rows], f"Medians of {repeats}. {describe_machine()}"
    )
