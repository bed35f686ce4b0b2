"""The default on problems that users bring: with peers, as black boxes, and without each tactic.

python benchmarks/real_quality.py --write
"""

import argparse
import contextlib
import functools
import time
from unittest import mock

import numpy as np
from common import DOCS, publish, setup
from real import TASKS, as_problem, share
from real import peers as others
from real.second import wall

import jmopso
from jmopso.algorithms import adaptive_mopso
from jmopso.parts.tactics import Trend, discrete

SEEDS = 3
BLACK_BOXES = ("portfolio", "transport", "battery", "barrier", "knapsack", "sphere")
task_of = functools.cache(lambda name: (TASKS | {"wall": wall})[name]())


def scores(name, algorithm=None, host=False, seeds=SEEDS):
    task = task_of(name)
    results = jmopso.sweep(as_problem(task, host), algorithm, seeds=seeds, evaluations=task.evaluations)
    return [
        share(task, x[mask]) for x, mask in zip(np.asarray(results.x), np.asarray(results.mask), strict=True)
    ]


def score(name, algorithm=None, host=False, seeds=SEEDS):
    return np.median(scores(name, algorithm, host, seeds))


def timed(function, *arguments):
    began = time.perf_counter()
    return function(*arguments), time.perf_counter() - began


def points(problem, key, evaluations):
    return jmopso.minimize(problem, key=key, evaluations=evaluations).front()[0]


def table(write):
    rows = [
        [
            "problem",
            "default",
            "seconds",
            "with compiling",
            "as a black box",
            "best peer",
            "its score",
            "its seconds",
        ]
    ]
    for name in TASKS:
        task, problem = task_of(name), as_problem(task_of(name))
        runs = [timed(points, problem, key, task.evaluations) for key in range(SEEDS)]
        theirs = {peer: timed(solve, task) for peer, solve in others.suited(task).items()}
        theirs = {peer: (share(task, x), seconds) for peer, (x, seconds) in theirs.items()}
        best = max(theirs, key=lambda peer: theirs[peer][0])
        hosted = f"{score(name, host=True, seeds=1):.3f}" if name in BLACK_BOXES else ""
        ours = (
            f"{np.median([share(task, x) for x, _ in runs]):.3f}",
            f"{runs[-1][1]:.2f}",
            f"{runs[0][1]:.0f}",
        )
        rows.append([name, *ours, hosted, best, f"{theirs[best][0]:.2f}", f"{theirs[best][1]:.1f}"])
        print(*rows[-1], flush=True)
    publish("quality.md", "real", rows, setup("pymoo", "optuna"), write)


def spread(write):
    found = np.percentile(scores("sphere", host=True, seeds=10), [0, 50, 100])
    rows = [["10 seeds", "worst", "median", "best"], ["sphere as a black box", *(f"{v:.2f}" for v in found)]]
    publish("quality.md", "spread", rows, "", write)


def without(**tactics):
    class Without(jmopso.AdaptiveMOPSO):
        def begin(self, x, space, draws):
            return super().begin(x, space, draws)._replace(**tactics)

    return Without()


class Unfitted(jmopso.AdaptiveMOPSO):
    def fitted(self, problem, evaluations, given):
        return self


ABLATIONS = {
    "projection": (
        "transport",
        without(),
        (adaptive_mopso, "projected", lambda _, state, x, *rest: state.space.clip(x)),
    ),
    "slide down the trend": (
        "battery",
        without(),
        (Trend, "slide", lambda self, draws, members, *rest: 0 * members.x),
    ),
    "relaxed elite": ("wall", without(relaxed=None), None),
    "discrete moves": ("knapsack", without(discrete=None), None),
    "screening by the trend": ("knapsack", without(), (discrete, "_SCREENED", 0.0)),
    "greedy flips": ("cover", without(), (discrete, "_with_greedy", lambda draws, y, *rest: y)),
    "noise": ("noisy", without(noise=None), None),
    "probes": ("wide", without(probes=None), None),
    "Newton steps": ("valleys", without(newton=None), None),
    "scouts": ("two_tasks", without(scouts=None), None),
    "radial model": ("few_calls", Unfitted(), None),
}


def ablation(write):
    rows = [["without", "on", "score"], ["nothing", "wall", f"{score('wall'):.3f}"]]
    for part, (name, algorithm, patch) in ABLATIONS.items():
        with mock.patch.object(*patch) if patch else contextlib.nullcontext():
            rows.append([part, name, f"{score(name, algorithm):.3f}"])
    sites = np.random.default_rng(0).uniform(size=(6, 10))
    problem = jmopso.Problem(lambda x: ((x - sites) ** 2).sum(axis=1) ** 0.5, np.zeros(10), 1)
    ranges = np.linalg.norm(sites[:, None] - sites, axis=-1).max(axis=0)
    whole, less = (
        (jmopso.minimize(problem, a).front()[1].min(axis=0) / ranges).max()
        for a in (None, without(ends=None))
    )
    note = (
        f"Minimising the distances to six sites in 10 variables, the worst end is missed by {whole:.1%} "
        f"of its range, and without the ends tactic by {less:.0%}."
    )
    publish("quality.md", "tactics", rows, note, write)


def misled(write):
    rows = [["IGD+, lower is better", "evaluations", "default", "without the model"]]
    for name in ("zdt4", "wfg9"):
        problem = jmopso.problems.get(name)
        for budget in (200, 1000):
            results = (jmopso.sweep(problem, a, seeds=11, evaluations=budget) for a in (None, Unfitted()))
            medians = (
                np.median([jmopso.indicators.igd_plus(f, problem.pareto_front()) for _, f in r.fronts()])
                for r in results
            )
            rows.append([name, budget, *(f"{median:.3g}" for median in medians)])
    publish("quality.md", "misled", rows, "", write)


def picture(write):
    import moocore

    task = task_of("portfolio")
    exact = moocore.filter_dominated(task.exact()) * [1, -1]
    limits = {"equalities": task.equalities, "maximize": [False, True], "names": ["risk", "return"]}
    problem = jmopso.Problem(
        lambda x: task.objectives(x) * np.array([1, -1]), task.lower, task.upper, **limits
    )
    ax = jmopso.plots.front(jmopso.minimize(problem), label="jmopso's default")
    jmopso.plots.front(task.objectives(others.nsga2(task)) * [1, -1], label="pymoo's NSGA-II", ax=ax)
    ax.plot(*exact[exact[:, 0].argsort()].T, color="black", linewidth=0.8, label="exact front")
    ax.set(xlabel="risk", ylabel="return")
    ax.legend(frameon=False)
    if write:
        ax.figure.savefig(DOCS / "front.png", dpi=110)


SECTIONS = {section.__name__: section for section in (table, spread, ablation, misled, picture)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("sections", nargs="*", help=f"any of: {', '.join(SECTIONS)}; by default all")
    parser.add_argument("--write", action="store_true", help="update docs/quality.md")
    arguments = parser.parse_args()
    for section in arguments.sections or SECTIONS:
        SECTIONS[section](arguments.write)
