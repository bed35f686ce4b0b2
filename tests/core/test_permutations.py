"""A permutation works wherever a variable does, and the user's function sees nothing else."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jmopso
from jmopso import Binary, Permutation, Problem, Real
from tests.helpers import SIZE, assert_same, every_population, n_obj, over

MIXED = {"jobs": Permutation(7), "on": Binary(2), "speed": Real(0, 1), "stops": Permutation(3)}
SWARM = jmopso.DiversityMOPSO(size=SIZE)


def is_permutation(x):
    x = np.asarray(x)
    return x.dtype.kind == "i" and (np.sort(x) == np.arange(x.shape[-1])).all()


def lengths(p):
    return (p * jnp.arange(len(p))).sum().astype(float), (abs(jnp.diff(p)).sum() + p[0]).astype(float)


def mixed_costs(x):
    a, b = lengths(x["jobs"])
    return a + x["speed"] + x["on"].sum().astype(float), b - x["speed"] + lengths(x["stops"])[0]


def host_problem(seen, n=5):
    def simulate(p):
        seen.append(p)
        return p @ np.arange(n), abs(np.diff(p)).sum() + p[0]

    return Problem(simulate, variables=Permutation(n), host=True, n_obj=2)


@pytest.mark.slow
@every_population
def test_every_point_that_is_evaluated_is_a_permutation(algorithm):
    seen = []

    def simulate(x):
        seen.append(x)
        return [x["jobs"] @ np.arange(7) + x["speed"], x["jobs"][0] + x["stops"][0]][: n_obj(algorithm)]

    problem = Problem(simulate, variables=MIXED, host=True, n_obj=n_obj(algorithm))
    result = jmopso.minimize(problem, algorithm, steps=12)
    assert len({tuple(x["jobs"]) for x in seen}) > SIZE
    assert all(is_permutation(x[name]) for x in (*seen, result.x) for name in ("jobs", "stops"))


@pytest.mark.slow
@over(jmopso.AdaptiveMOPSO, jmopso.NSGA2)
def test_a_tour_round_a_circle_is_found_under_jit_and_vmap(algorithm):
    def around(p, turn):
        cities = jnp.exp(2j * np.pi * (p * turn % 17).astype("complex64") / 17)
        return jnp.full(2, abs(cities - jnp.roll(cities, 1)).sum())

    def search(turn):
        return jmopso.minimize(Problem(around, variables=Permutation(17), args=turn), algorithm, steps=200)

    results = jax.jit(jax.vmap(search))(jnp.array([3, 5]))
    assert is_permutation(results.x)
    np.testing.assert_allclose(results.f.min(axis=(1, 2)), 34 * np.sin(np.pi / 17), rtol=1e-5)


@pytest.mark.slow
def test_objectives_match_their_permutations_through_a_checkpoint_and_a_file(tmp_path):
    problem, algorithm = Problem(mixed_costs, variables=MIXED), jmopso.AdaptiveMOPSO(size=SIZE)
    whole = jmopso.minimize(problem, algorithm, steps=20)
    np.testing.assert_allclose(np.transpose(jax.vmap(mixed_costs)(whole.x)), whole.f, rtol=1e-6)
    options = {"steps": 20, "checkpoint": jmopso.Checkpoint(tmp_path / "run.npz", every=5)}
    assert jmopso.minimize(problem, algorithm, stop=jmopso.TimeLimit(1e-9), **options).state.step < 20
    assert_same(jmopso.minimize(problem, algorithm, **options).x, whole.x)
    assert_same(jmopso.load(tmp_path / "run.npz").x, whole.x)


def test_a_start_is_evaluated_as_given_from_an_array_or_a_table():
    problem, start = host_problem(seen := []), [[2, 0, 4, 1, 3], [4, 3, 0, 1, 2]]
    table = jmopso.minimize(problem, SWARM, steps=1, start=np.array(start)).table()
    assert [p.tolist() for p in seen[:2]] == start
    seen.clear()
    jmopso.minimize(problem, SWARM, steps=1, start=table)
    np.testing.assert_array_equal(seen[0], [table[f"x[{i}]"][0] for i in range(5)])


@pytest.mark.parametrize("row", [[0, 1, 2, 3, 3], [1, 2, 3, 4, 5], [0, 1, 2, 3, 3.9], [0, 1, 2, 3, np.nan]])
def test_an_invalid_permutation_is_refused(row):
    rows, problem = np.array([[4, 3, 2, 1, 0], row]), Problem(lengths, variables=Permutation(5))
    for start in (rows, pd.DataFrame(rows, columns=[f"x[{i}]" for i in range(5)])):
        with pytest.raises(ValueError, match=r"start, row \d.*(no permutation|blank)"):
            jmopso.minimize(problem, SWARM, start=start)
    with pytest.raises(ValueError, match="each of 0 to 4 once"):
        problem.evaluate(rows)
    assert np.isnan(jax.jit(problem.evaluate)(rows)[0]).tolist() == [[False] * 2, [True] * 2]


@pytest.mark.parametrize("n", [0, -1, 2.5, "3"])
def test_a_length_must_be_whole_and_positive(n):
    with pytest.raises((TypeError, ValueError), match="n must"):
        Problem(lengths, variables=Permutation(n))


def test_a_ledger_replays_permutations_and_warns_of_an_invalid_one(tmp_path):
    problem, path = host_problem(seen := [], 8), tmp_path / "ledger.csv"
    first = jmopso.minimize(problem, SWARM, evaluations=60, ledger=path)
    rows = pd.read_csv(path)
    np.testing.assert_array_equal(rows[[f"x[{i}]" for i in range(8)]], seen)
    seen.clear()
    assert_same(jmopso.minimize(problem, SWARM, evaluations=60, ledger=path).x, first.x)
    assert not seen
    rows.loc[2, "x[0]"] = rows.loc[2, "x[1]"]
    rows.to_csv(path, index=False)
    with pytest.warns(UserWarning, match="no permutation, first in row 3"):
        assert_same(jmopso.minimize(problem, SWARM, evaluations=60, ledger=path).x, first.x)
    assert len(seen) == 1


def test_tell_takes_other_permutations_than_were_asked():
    x, state = SWARM.ask(SWARM.init(0, Problem(None, variables=Permutation(5), n_obj=2)))
    assert is_permutation(x)
    with pytest.raises(ValueError, match="no permutation"):
        SWARM.tell(state, x[:, :2], x=0 * x)
    x, f = SWARM.result(SWARM.tell(state, x[:, :-3:-1], x=x[:, ::-1])).front()
    np.testing.assert_array_equal(x[:, :2], f)
