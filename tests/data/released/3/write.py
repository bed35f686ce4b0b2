"""Wrote the files beside it, with release 6058138. The tests make the same calls."""

import sys
from pathlib import Path

import jax
import jax.numpy as jnp

import jmopso

ZDT1 = jmopso.problems.get("zdt1", n_var=5)
DIFFERENTIABLE = jmopso.Problem(
    lambda x: (x @ x, (x - 1) @ (x - 1)), [-2] * 3, 2, constraints=lambda x: x[0] - 0.8, differentiable=True
)
MIXED = jmopso.Problem(
    lambda x: (
        x["r"][0] + x["on"].sum().astype(float),
        1 - x["r"][0] + x["r"][1] ** 2 + jnp.abs(jnp.diff(x["tour"])).sum().astype(float),
    ),
    variables={"r": jmopso.Real(0, 1, shape=2), "on": jmopso.Binary(3), "tour": jmopso.Permutation(4)},
)
NOISY = jmopso.Problem(
    lambda x, key: jnp.stack([x @ x, (x - 1) @ (x - 1)]) + 0.01 * jax.random.normal(key, (2,)),
    [-2] * 3,
    2,
    noisy=True,
)
# Between them they have every part of that release's default.
CALLS = {
    "plain": (ZDT1, jmopso.AdaptiveMOPSO(size=40), {"steps": 12}),
    "surrogate": (ZDT1, jmopso.AdaptiveMOPSO(size=20), {"evaluations": 120}),
    "gradients": (DIFFERENTIABLE, jmopso.AdaptiveMOPSO(size=20), {"steps": 12}),
    "mixed": (MIXED, jmopso.AdaptiveMOPSO(size=8), {"steps": 12}),
    "noisy": (NOISY, jmopso.AdaptiveMOPSO(size=16), {"steps": 12}),
}
LABORATORY = jmopso.Problem(
    None,
    variables={"heat": jmopso.Real(20, 90), "metal": jmopso.Choice(["tin", "zinc"])},
    names=["cost", "life"],
    maximize=[False, True],
)


def step_of(state):
    return state.step


def run(name, folder, until):
    problem, algorithm, limit = CALLS[name]
    stop = jmopso.Target(step_of, until)
    return jmopso.minimize(problem, algorithm, stop=stop, checkpoint=folder / f"{name}.npz", **limit)


def measure(x):
    return {"cost": x["heat"] + len(x["metal"]), "life": x["heat"] ** 0.5, "rig": "B"}


def campaign(folder):
    return jmopso.Campaign(LABORATORY, evaluations=20, ledger=folder / "trials.csv")


def run_with_ledger(folder, calls):
    def simulate(x):
        calls.append(x)
        return x[0], 1 - x[0] + x[1] ** 2

    problem = jmopso.Problem(simulate, [0, 0], [1, 1], host=True, n_obj=2)
    return jmopso.minimize(problem, jmopso.SMPSO(size=8), steps=3, ledger=folder / "ledger.csv")


def study():
    return jmopso.Study(
        {"zdt1": ZDT1}, [jmopso.AdaptiveMOPSO(size=8), jmopso.SMPSO(size=8)], seeds=2, steps=3
    )


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    for name in CALLS:
        result = run(name, folder, until=6)
        print(name, [type(part).__name__ for part in result.state.memory.parts])
    laboratory = campaign(folder)
    for trial in [laboratory.ask() for _ in range(8)]:
        if trial.number not in (3, 8):
            laboratory.tell(trial, None if trial.number == 5 else measure(trial.x))
    jmopso.save(folder / "result.npz", laboratory.result())
    laboratory.result().table().to_csv(folder / "result.csv", index=False)
    run_with_ledger(folder, [])
    study().run(folder / "study")
