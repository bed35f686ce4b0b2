"""The default with each of its parts and moves taken out in turn."""

import contextlib
from unittest import mock

import jax.numpy as jnp
import numpy as np
from common import built_in, hypervolumes, publish
from real_quality import scores, task_of
from suite import CASES

import jmopso
from jmopso.core import request
from jmopso.parts import default, elite
from jmopso.parts.default import breeding, jumps, references, rounds

SEEDS, MANY_SEEDS = 21, 300


@contextlib.contextmanager
def changed(*replacement):
    """The default with an attribute of a module or class replaced, as a class that is traced anew."""
    with mock.patch.object(*replacement) if replacement else contextlib.nullcontext():
        yield type("Variant", (jmopso.AdaptiveMOPSO,), {})()


def without(kind, parts=jmopso.AdaptiveMOPSO._parts):
    return jmopso.AdaptiveMOPSO, "_parts", lambda *a: [p for p in parts(*a) if not isinstance(p, kind)]


def without_move(move, odds=elite.odds):
    def left(credit, tries, opening):
        kept = jnp.arange(len(credit)) != move
        shares = kept * odds(jnp.where(kept, credit, -1e-4), tries, opening)
        return shares / shares.sum()

    return elite, "odds", left


def even_odds(credit, tries, opening, odds=elite.odds):
    return odds(0 * credit, 0 * tries, opening)


# What is taken out, of which problem, and whether that is a black box.
PARTS = {
    "walkers": (without(default.Walkers), "landing", False),
    "their mending of near misses": ((rounds, "_MENDING", 0), "sphere", True),
    "projection onto free limits": ((request, "moved", lambda _, __, x, *___: x), "grid", False),
    "the same, where bits switch reals on": ((request, "moved", lambda _, __, x, *___: x), "depots", False),
    "the relaxed elite": ((breeding.Relaxed, "begin", lambda _: None), "wall", False),
    "flips": (without(default.Flips), "knapsack", False),
    "followers": (without(default.Followers), "depots", False),
    "more breeding at the ends": ((breeding, "_AT_ENDS", 0), "pipes", False),
    "the model": (without(default.Model), "few_calls", False),
    "averages": (without(default.Averages), "noisy", False),
}
MOVES = {
    "whole": (),
    **{f"no {name}": without_move(i) for i, name in enumerate(("fly", "hunt", "graft", "mix", "bridge"))},
    "no adaptive odds": (elite, "odds", even_odds),
    "no jumps": (jumps, "_SHARE", 0),
    "no near partners": (breeding, "_NEAR", 0),
}
GUARDS = {
    "whole": (),
    "no opening": (breeding, "_OPENING", 0),
    "no repeated lengths": (jumps, "_REPEATED", 0),
}


def worst_end(*replacement) -> float:
    """Of the distances to six sites in 10 variables: the share of its range by which an end is missed."""
    sites = np.random.default_rng(0).uniform(size=(6, 10))
    problem = jmopso.Problem(lambda x: ((x - sites) ** 2).sum(axis=1) ** 0.5, np.zeros(10), 1)
    ranges = np.linalg.norm(sites[:, None] - sites, axis=-1).max(axis=0)
    with changed(*replacement) as variant:
        fronts = jmopso.sweep(problem, variant, seeds=3).fronts()
    return np.median([(f.min(axis=0) / ranges).max() for _, f in fronts])


def parts(write):
    rows = [["part", "on", "with it", "without"]]
    for label, (replacement, name, host) in PARTS.items():
        whole = scores(task_of(name), host=host)
        with changed(*replacement) as variant:
            less = scores(task_of(name), variant, host)
        rows.append([label, name + ", a black box" * host, *(f"{np.median(s):.3f}" for s in (whole, less))])
        print(*rows[-1], flush=True)
    note = (
        f"Minimising the distances to six sites, the worst end is missed by {worst_end():.1%} of its range, "
        f"and by {worst_end(references, 'is_end', None):.1%} if survival does not spare the ends."
    )
    publish("quality.md", "parts", rows, note, write)


def linked(x):
    """ZDT2's front, reached only where every variable is the square root of the first."""
    g = 1 + 9 * jnp.mean((x[1:] ** 2 - x[0]) ** 2)
    return x[0], g - x[0] ** 2 / g


def volumes(variants, problem, case, seeds) -> dict[str, np.ndarray]:
    found = {}
    for label, replacement in variants.items():
        with changed(*replacement) as variant:
            found[label] = hypervolumes(jmopso.sweep(problem, variant, seeds=seeds), CASES[case])
    return found


def moves(write):
    trials = {name: (built_in(CASES[name]), name) for name in ("dtlz3", "wfg9")} | {
        "linked zdt2": (jmopso.Problem(linked, np.zeros(30), 1), "zdt2"),
    }
    columns = [
        [f"{v.mean():.4f}" for v in volumes(MOVES, *trial, SEEDS).values()] for trial in trials.values()
    ]
    publish("quality.md", "moves", [["", *trials], *zip(MOVES, *columns, strict=True)], "", write)


def collapses(write):
    traps, columns = ("zdt4", "dtlz3", "wfg9"), []
    for name in traps:
        found = volumes(GUARDS, built_in(CASES[name]), name, MANY_SEEDS)
        columns.append([int((v < 0.9 * np.median(found["whole"])).sum()) for v in found.values()])
    publish("quality.md", "collapses", [["", *traps], *zip(GUARDS, *columns, strict=True)], "", write)


SECTIONS = (parts, moves, collapses)
