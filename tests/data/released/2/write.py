"""Wrote the files beside it, with release dca7cd1. The tests make the same calls."""

import sys
from pathlib import Path

import jax.numpy as jnp

import jmopso

ZDT1 = jmopso.problems.get("zdt1", n_var=5)
SLOPED = jmopso.Problem(lambda x: (x @ x, (x - 1) @ (x - 1)), [-2] * 3, 2, differentiable=True)
MIXED = jmopso.Problem(
    lambda x: (x["r"][0] + x["on"].sum().astype(float), 1 - x["r"][0] + x["r"][1] ** 2),
    variables={"r": jmopso.Real(0, 1, shape=2), "on": jmopso.Binary(3)},
    constraints=lambda x: 0.1 - jnp.sum(x["r"]),
)
CALLS = {
    "plain": (ZDT1, jmopso.AdaptiveMOPSO(size=40), {"steps": 12}),
    "fitted-since": (ZDT1, jmopso.AdaptiveMOPSO(size=20), {"evaluations": 600}),
    "gradients": (SLOPED, jmopso.AdaptiveMOPSO(size=20), {"evaluations": 1500}),
    "mixed": (MIXED, jmopso.AdaptiveMOPSO(size=8), {"evaluations": 96}),
}


def step_of(state):
    return state.step


def run(name, folder, until):
    problem, algorithm, limit = CALLS[name]
    stop = jmopso.Target(step_of, until)
    return jmopso.minimize(problem, algorithm, stop=stop, checkpoint=folder / f"{name}.npz", **limit)


def run_with_ledger(folder, calls, most):
    def simulate(x):
        if len(calls) == most:
            raise KeyboardInterrupt
        calls.append(x)
        return x[0], 1 - x[0] + x[1] ** 2

    problem = jmopso.Problem(simulate, [0, 0], [1, 1], host=True, n_obj=2)
    return jmopso.minimize(problem, evaluations=40, ledger=folder / "ledger.csv")


if __name__ == "__main__":
    for name in CALLS:
        run(name, Path(sys.argv[1]), until=6)
    run_with_ledger(Path(sys.argv[1]), [], most=24)
