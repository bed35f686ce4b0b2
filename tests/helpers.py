"""What many tests share. One flexible problem serves most, so that each algorithm compiles once."""

import dataclasses
import os
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jmopso
from jmopso.algorithms import BY_NAME

ROOT = Path(__file__).parents[1]
# Compiling is most of the suite's time, so it asks LLVM for quick, unoptimised code.
QUICK = "--xla_backend_optimization_level=0"
if jax.__version_info__ < (0, 11):
    QUICK += " --xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"
SIZE = 20
SINGLE_OBJECTIVE = (jmopso.PSO, jmopso.FPO)


def make(cls, **settings):
    # With these thresholds FRPSO accepts any feasible point of the test problems.
    accepting = {"t_low": 1e9, "t_high": -1e9} if cls is jmopso.FRPSO else {}
    return cls(**{"size": SIZE} | accepting | settings)


def over(*classes, quick=None):
    """Parametrize `algorithm`. Each stays on one worker, which then has its compiled code.

    With `quick`, all but that class are slow.
    """

    def marks(cls):
        return [pytest.mark.xdist_group(cls.__name__), *[pytest.mark.slow] * (quick not in (None, cls))]

    cases = [pytest.param(make(cls), id=cls.__name__, marks=marks(cls)) for cls in classes]
    return pytest.mark.parametrize("algorithm", cases)


every_algorithm = over(*BY_NAME.values())
# For a test that compiles programs of its own.
every_algorithm_mostly_slow = over(*BY_NAME.values(), quick=jmopso.SMPSO)
# For a test that needs discrete variables, or steps of `size` points.
POPULATIONS = [cls for cls in BY_NAME.values() if cls is not jmopso.ParetoDescent]
every_population, every_population_mostly_slow = over(*POPULATIONS), over(*POPULATIONS, quick=jmopso.SMPSO)
front_finders = over(*(c for c in POPULATIONS if c not in (*SINGLE_OBJECTIVE, jmopso.FRPSO)))


def n_obj(algorithm):
    return 1 if isinstance(algorithm, SINGLE_OBJECTIVE) else 2


def _two(x, args):
    f = jnp.stack([x[0], args["bowl"] * (1 - x[0] + (x[1] - 0.3) ** 2) + (1 - args["bowl"]) * x[1]])
    return jnp.where(x[0] > args["fails_above"], args["failure"], f * args["scale"])


def _one(x, args):
    return _two(x, args).sum()


def _constraint(x, args):
    return args["constraint"] @ jnp.append(x, 1)


def _equality(x, args):
    return args["equality"] * (x.sum() - 1)


def flexible(algorithm, lower=(0, 0), upper=(1, 1), options=None, **changes):
    """f = (x0, 1 - x0 + (x1 - 0.3)^2), or with bowl=0 f = x; their sum where one objective is wanted."""
    args = {
        "bowl": 1,
        "scale": (1, 1),
        "fails_above": 9,
        "failure": np.nan,
        "constraint": (0, 0, -1),
        "equality": 0,
    }
    args = {name: np.asarray(value, float) for name, value in (args | changes).items()}
    objectives = _one if n_obj(algorithm) == 1 else _two
    return jmopso.Problem(
        objectives, lower, upper, constraints=_constraint, equalities=_equality, args=args, **options or {}
    )


def by_hand(algorithm, problem, steps, key=0, evaluate=None):
    """The ask/tell loop. Returns the last state and the active points of each step."""
    state, asked = algorithm.init(key, problem, steps=steps), []
    for _ in range(steps):
        x, state = algorithm.ask(state)
        asked.append(np.asarray(x)[np.asarray(state.active)])
        f, violation = (evaluate or _evaluate)(problem, x)
        state = algorithm.tell(state, f, violation=violation)
    return state, asked


_evaluate = jax.jit(jmopso.Problem.evaluate)


def assert_same(a, b):
    for p, q in zip(jax.tree.leaves(a), jax.tree.leaves(b), strict=True):
        np.testing.assert_array_equal(p, q, strict=True)


def assert_close(a, b, tolerance=1e-5):
    for p, q in zip(jax.tree.leaves(a), jax.tree.leaves(b), strict=True):
        np.testing.assert_allclose(np.asarray(p, float), np.asarray(q, float), rtol=tolerance, atol=tolerance)


def without_constraint_values(result):
    """`by_hand` tells only the total violation, so its result cannot hold each constraint's value."""
    return dataclasses.replace(result, state=dataclasses.replace(result.state, constraint_log=None))


def dominates(a, b):
    return all(p <= q for p, q in zip(a, b, strict=True)) and any(p < q for p, q in zip(a, b, strict=True))


def plain_ranks(f, violation=None):
    """Non-dominated sorting as a plain loop."""
    violation = np.zeros(len(f)) if violation is None else violation
    ranks, left, level = np.zeros(len(f), int), set(range(len(f))), 0
    while left:
        front = {
            j
            for j in left
            if not any(
                violation[i] < violation[j] or (violation[i] == violation[j] and dominates(f[i], f[j]))
                for i in left
            )
        }
        ranks[list(front)], left, level = level, left - front, level + 1
    return ranks


def plain_crowding(f):
    distance = np.zeros(len(f))
    for column in np.asarray(f, float).T:
        order = np.argsort(column, kind="stable")
        if np.ptp(column):
            distance[order[1:-1]] += (column[order[2:]] - column[order[:-2]]) / np.ptp(column)
            distance[order[[0, -1]]] = np.inf
    return distance if len(f) > 1 else np.array([np.inf])


def start_python(*arguments, cwd=None, stdin=False, **environment):
    command = [sys.executable, *map(str, arguments)]
    environment = os.environ | {"PYTHONPATH": str(ROOT)} | environment
    return subprocess.Popen(
        command,
        cwd=cwd,
        env=environment,
        text=True,
        stdin=subprocess.PIPE if stdin else None,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
    )


def output_of(process):
    out, errors = process.communicate(timeout=600)
    assert process.returncode == 0, errors
    return out
