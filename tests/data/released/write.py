"""Wrote the files beside it, with release 5594d9f. The tests make the same calls."""

import sys
from pathlib import Path

import jmopso

ZDT1 = jmopso.problems.get("zdt1", n_var=3)


def simulate(x):
    return x[0], 1 - x[0] + x[1] ** 2


def step_of(state):
    return state.step


HOSTED = jmopso.Problem(simulate, [0, 0], [1, 1], host=True, n_obj=2)
CALLS = {
    "default": (ZDT1, jmopso.AdaptiveMOPSO(size=8), {"steps": 12}),
    "constrained": (jmopso.problems.get("bnh"), jmopso.AdaptiveMOPSO(size=8), {"steps": 12}),
    "small-budget": (ZDT1, jmopso.AdaptiveMOPSO(size=8), {"evaluations": 96}),
    "host": (HOSTED, jmopso.NSGA2(size=8), {"steps": 12}),
}


def run(name, folder, until):
    problem, algorithm, limit = CALLS[name]
    stop, path = jmopso.Target(step_of, until), folder / f"{name}.npz"
    return jmopso.sweep(problem, algorithm, seeds=2, stop=stop, record=step_of, checkpoint=path, **limit)


def study():
    algorithms = [jmopso.AdaptiveMOPSO(size=8), jmopso.MOEAD(size=8), jmopso.SMPSO(size=8)]
    return jmopso.Study({"zdt1": ZDT1, "hosted": HOSTED}, algorithms, seeds=2, steps=3)


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    for name in CALLS:
        run(name, folder, until=6)
    stop, path = jmopso.Target(step_of, 6), folder / "moead.npz"
    jmopso.minimize(ZDT1, jmopso.MOEAD(size=8), steps=12, stop=stop, checkpoint=path)
    study().run(folder / "study")
