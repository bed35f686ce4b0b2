"""Variables that move in steps."""

import numpy as np
import pandas as pd
import pytest

import jmopso
from jmopso import Choice, Integer, Problem, Real

SWARM = jmopso.DiversityMOPSO(size=20)
VARIABLES = {"gap": Real([0.1, 1], [0.45, 1.3], step=0.1), "bolts": Integer(2, 9, step=2)}
VALUES = {"gap[0]": [0.1, 0.2, 0.3, 0.4], "gap[1]": [1, 1.1, 1.2, 1.3], "bolts": [2, 4, 6, 8]}


def test_a_host_function_gets_every_value_exactly_and_a_ledger_replays_them(tmp_path):
    calls = []

    def simulate(x):
        calls.append(x)
        return x["gap"].sum() + x["bolts"], -x["gap"].sum() - x["bolts"]

    problem, path = Problem(simulate, variables=VARIABLES, n_obj=2, host=True), tmp_path / "ledger.csv"
    first = jmopso.minimize(problem, SWARM, steps=3, ledger=path)
    rows = pd.read_csv(path)
    assert {name: sorted(set(rows[name])) for name in VALUES} == VALUES and type(calls[0]["bolts"]) is int
    jmopso.save(tmp_path / "run.npz", jmopso.minimize(problem, SWARM, steps=3, ledger=path))
    assert len(calls) == len(rows) and jmopso.load(tmp_path / "run.npz").table().equals(first.table())


def test_a_jax_function_gets_the_value_itself():
    problem = Problem(lambda x: (x["gap"][0], x["bolts"].astype(float) - x["gap"][0]), variables=VARIABLES)
    result = jmopso.minimize(problem, SWARM, steps=5, start={"gap": [0.3, 1.1], "bolts": 2})
    table = jmopso.minimize(problem, SWARM, steps=2, start=result.table()).table().sort_values("f1")
    np.testing.assert_allclose(table["gap[0]"], VALUES["gap[0]"], rtol=1e-6)
    np.testing.assert_allclose(table["f2"], table["bolts"] - table["gap[0]"], rtol=1e-6)
    x, state = SWARM.ask(SWARM.init(0, problem))
    assert SWARM.tell(state, problem.evaluate(x)[0], x=x).failures == 0
    with pytest.raises(ValueError, match=r"bolts = 12, which is outside the bounds \[2, 8\]"):
        SWARM.init(0, problem, start={"gap": [0.3, 1.1], "bolts": 12})


@pytest.mark.parametrize(
    "variable",
    [
        Real(0, 1, step=0),
        Real(0, 1, step=-1),
        Real(0, 1, step=1e-9),
        Real(1, 9, step=1, log=True),
        Integer(0, 9, step=1.5),
    ],
)
def test_a_bad_step_is_named(variable):
    with pytest.raises(ValueError, match="step"):
        Problem(None, variables=variable, n_obj=2)


@pytest.mark.filterwarnings("error")
def test_a_choice_among_numbers_warns_where_it_is_an_index():
    for options in ([2, 4, 6, 8], [1, 0], [0.5, 1]):
        with pytest.warns(UserWarning, match="step="):
            Problem(None, variables=Choice(options), n_obj=2)
        Problem(None, variables=Choice(options), n_obj=2, host=True)
    for options in (3, [0, 1.0], ["a", 1]):
        Problem(None, variables=Choice(options), n_obj=2)
