"""The function `tune`: checking its arguments, searching, and validating the winner on fresh seeds."""

import contextlib
import dataclasses
import functools
import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jax.typing import ArrayLike

from jmopso._jax.tracing import is_tracing
from jmopso.algorithms.protocol import Algorithm
from jmopso.core import checks
from jmopso.core.problem import Problem
from jmopso.indicators.scaled import HIGHER_IS_BETTER
from jmopso.run import loop
from jmopso.run.batches import find_batch_key
from jmopso.run.description import RunDescription
from jmopso.run.devices import Series
from jmopso.run.progress import open_budget_bar
from jmopso.study.sources import resolve_problems
from jmopso.tuning.runner import Runner
from jmopso.tuning.sampling import sample_first
from jmopso.tuning.scoreboard import Outcome, Scoreboard
from jmopso.tuning.search import Search, plan_rounds
from jmopso.tuning.settings import RefusedSetting, SettingSpace
from jmopso.tuning.tuned import Tuned

Problems = str | Problem | Sequence[str | Problem] | Mapping[str, str | Problem]

_MIN_TRIALS, _MAX_RUNS = 12, 1_000_000  # a trial is one run on each problem
_MIN_FRESH_SEEDS, _MAX_FRESH_SEEDS = 10, 20
_TRIALS_PER_FRESH_SEED = 30
_ABLATION_SEEDS = 2  # a setting has no effect if this many runs on every problem are the same without it


def tune(
    algorithm: Algorithm,
    settings: Mapping[str, Any],
    problems: Problems,
    *,
    evaluations: int,
    runs: int = 2_000,
    validate: Problems = (),
    indicator: str = "igd_plus",
    key: ArrayLike = 0,
    progress: bool | float = False,
) -> Tuned:
    """Search for the settings with which an algorithm does best, and measure the gain on fresh seeds.

    The search goes in up to six rounds, each of which runs as a batch. The first samples the ranges evenly.
    The next ones sample around the best settings so far, and the last races the best against each other. A
    run is scored by the logarithm of its indicator, so halving it gains the same on every problem. A run with
    no hypervolume is scored by its distance to the front, and one with no feasible point by its violation.

    A setting that turns out to change no run keeps its given value. The winner and the algorithm as given
    then run on 10 to 20 seeds that the search never saw, and are compared by the rank-sum test.

    Args:
        algorithm: The algorithm, built in or your own. It supplies the settings that are not tuned.
        settings: The range of each setting to tune, by name: a `Real`, `Integer`, `Choice` or `Binary`. A
            schedule also takes a pair of them. A new value of a real-valued setting compiles nothing. Other
            settings need a compilation for each combination, so a range of them takes only 8 values.
        problems: The problems to tune on, as for `Study`, or a single one. Where the true front is unknown,
            the best front of all runs takes its place.
        evaluations: The budget of each run.
        runs: The budget of the search, in runs over all problems. It leaves out the validation, and must be
            at least 12 for each problem.
        validate: Further problems, on which the winner is measured but not tuned.
        indicator: The quality indicator to optimise: one of those of `Study`.
        key: The random seed, as an int or a JAX key.
        progress: Whether to show a progress bar. A number delays the bar by that many seconds.

    Returns:
        An object whose `algorithm` is the winner. Its `table` has a row for each configuration that was
        tried. Its `validation` has a row for each problem, with the medians `given` and `tuned` on the fresh
        seeds and the p-value `p`. Printing it shows where the winner is better, and where it is worse.

    Raises:
        ValueError: Before anything runs, if a setting is unknown, the algorithm refuses part of a range, or
            `runs` is too small.
        KeyboardInterrupt: On Ctrl-C. Its attribute `result` holds the best settings so far, without a
            validation, or is None if no run had finished.

    Examples:
        >>> import jmopso
        >>> ranges = {"inertia": jmopso.Real(0, 1)}
        >>> tuned = jmopso.tune(jmopso.SMPSO(size=20), ranges, ["zdt1"], evaluations=100, runs=12)
        >>> int(tuned.table["runs"].sum()), list(tuned.validation.index), list(tuned.validation.columns)
        (12, ['zdt1'], ['given', 'tuned', 'p'])

    References:
        López-Ibáñez, Dubois-Lacoste, Pérez Cáceres, Birattari and Stützle (2016). The irace package: iterated
            racing for automatic algorithm configuration. Operations Research Perspectives 3, 43-58.
    """
    if is_tracing():
        raise TypeError("tune needs the host, so it cannot be used under jit, vmap or scan: call it outside")
    if not isinstance(algorithm, Algorithm):
        raise TypeError(f"algorithm must be an instance, such as jmopso.SMPSO(), not {algorithm!r}")
    indicator = checks.one_of("indicator", indicator, HIGHER_IS_BETTER)
    evaluations = checks.whole_number("evaluations", evaluations)
    tuning, all_problems = _read_problems(problems, validate)
    rounds = plan_rounds(_count_trials(runs, len(tuning)))
    descriptions = {
        label: RunDescription.read(problem=problem, algorithm=algorithm, evaluations=evaluations)
        for label, problem in all_problems.items()
    }
    space, rng = SettingSpace(algorithm, settings), np.random.default_rng(np.asarray(checks.key_words(key)))
    first_points = sample_first(space, rng, rounds[0])
    _check_ranges(space, algorithm, first_points, descriptions)

    unused_seeds = itertools.count(rng.integers(2**31))

    def draw_seeds(count: int) -> np.ndarray:
        return np.fromiter(itertools.islice(unused_seeds, count), np.uint32)

    n_fresh = min(max(sum(rounds) // _TRIALS_PER_FRESH_SEED, _MIN_FRESH_SEEDS), _MAX_FRESH_SEEDS)
    searching = (sum(rounds) + _ABLATION_SEEDS * (1 + len(space.names))) * len(tuning)
    total = searching + 2 * n_fresh * len(all_problems)
    boards = {label: Scoreboard(problem, indicator) for label, problem in all_problems.items()}
    search = Search(space, rng, {label: boards[label] for label in tuning})

    def conclude(winner: Algorithm, inert: Sequence[str] = (), samples: Any = None) -> Tuned:
        return Tuned(
            algorithm=winner,
            table=search.make_table(),
            given=algorithm,
            has_effect={name: name not in inert for name in space.names},
            tuning_problems=tuning,
            samples=samples or {},
            indicator=indicator,
        )

    try:
        with open_budget_bar(progress, total, "tune") as report:
            runner = Runner(Series(max(rounds[0], 2 * n_fresh), total), report)
            search.run(rounds, first_points, runner, descriptions, draw_seeds)
            best, seeds = search.get_winner(), draw_seeds(_ABLATION_SEEDS)
            assert best is not None
            trials = [
                functools.partial(runner.run_each, descriptions[label], seeds=seeds) for label in tuning
            ]
            winner, inert = _reset_inert_settings(best, algorithm, space.names, trials)
            seeds, samples = draw_seeds(n_fresh), {}
            for label, board in boards.items():
                outcomes = runner.run_each(descriptions[label], [algorithm, winner], seeds)
                samples[label] = board.score_fresh(outcomes).reshape(2, n_fresh)
            if report:
                report(np.arange(total), 1)
    except BaseException as error:
        best = search.get_winner()
        vars(error)["result"] = best and conclude(best)
        raise
    return conclude(winner, inert, samples)


def _read_problems(problems: Problems, validate: Problems) -> tuple[list[str], dict[str, Problem]]:
    """Return the labels of the problems to tune on, and all problems by label."""

    def resolve(given: Problems, kind: str) -> dict[str, Problem]:
        return resolve_problems([given] if isinstance(given, str | Problem) else given, kind)

    tuning = resolve(problems, "problems")
    others = resolve(validate, "validate") if validate else {}
    for label in others.keys() & tuning.keys():
        raise ValueError(
            f"problems and validate both have a problem called {label!r}. The tuning problems are validated "
            "anyway: leave it out, or give it a label of its own, as the key of a dict"
        )
    return list(tuning), tuning | others


def _count_trials(runs: int, n_problems: int) -> int:
    runs, least = checks.whole_number("runs", runs, most=_MAX_RUNS), _MIN_TRIALS * n_problems
    if runs < least:
        raise ValueError(
            f"runs={runs} is too few to compare settings: give at least {least}, {_MIN_TRIALS} a problem"
        )
    return runs // n_problems


def _check_ranges(
    space: SettingSpace, given: Algorithm, first_points: np.ndarray, descriptions: dict[str, RunDescription]
) -> None:
    """Raise if the algorithm refuses part of the ranges, on any of the problems."""
    for description in descriptions.values():
        find_batch_key(description, given)
    by_n_obj = {each.problem.n_obj: each for each in descriptions.values() if not each.problem.host}
    try:
        for point in [*space.list_extremes(), *first_points[:_MIN_TRIALS]]:
            candidate = space.build(point)
            for description in descriptions.values():
                find_batch_key(description, candidate)
        # An option may suit only some numbers of objectives, which shows when a step is traced.
        for point, description in itertools.product(space.list_static_options(), by_n_obj.values()):
            plan = dataclasses.replace(description, algorithm=space.build(point)).make_plan()
            _take_first_step.eval_shape(plan, description.problem)
    except RefusedSetting:
        raise
    except ValueError as error:
        raise space.make_refusal(point, error) from None


@jax.jit
def _take_first_step(plan: loop.Plan, problem: Problem) -> loop.Carry:
    return loop.step(plan, problem, loop.begin(plan, np.zeros(4, np.uint32)))


def _reset_inert_settings(
    winner: Algorithm,
    given: Algorithm,
    names: list[str],
    trials: Sequence[Callable[[list[Algorithm]], list[Outcome]]],
) -> tuple[Algorithm, list[str]]:
    """Reset to its given value each setting that changes no outcome of the trials, and list them."""
    ablations = {}
    for name in names:
        with contextlib.suppress(ValueError):  # the given value may not suit the winner's other settings
            if getattr(winner, name) != getattr(given, name):
                ablations[name] = dataclasses.replace(winner, **{name: getattr(given, name)})
    for run in trials:
        if ablations:
            outcomes = run([winner, *ablations.values()])
            own, *others = (
                outcomes[n : n + _ABLATION_SEEDS] for n in range(0, len(outcomes), _ABLATION_SEEDS)
            )
            ablations = {
                name: ablation
                for (name, ablation), other in zip(ablations.items(), others, strict=True)
                if all(map(np.array_equal, jax.tree.leaves(own), jax.tree.leaves(other)))
            }
    if not ablations:
        return winner, []
    # Two settings may each hide the effect of the other, so the rest are tried again after one is reset.
    first, *rest = ablations
    winner, inert = _reset_inert_settings(ablations[first], given, rest, trials)
    return winner, [first, *inert]
