import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jmopso
from jmopso import Binary, Choice, Integer, Problem, Real
from tests.helpers import every_population_mostly_slow, n_obj

SWARM = jmopso.DiversityMOPSO(size=20)
UNITS = ["relu", "=tanh", "007", None]
MIXED = {
    "rate": Real(1e-5, 1, log=True),
    "layers": Integer(1, 8),
    "unit": Choice(UNITS),
    "keep": Binary(shape=3),
    "width": Integer(1, 4096, log=True),
}


def train(x):
    assert [type(x[name]) for name in ("rate", "layers", "width")] == [float, int, int]
    assert 1e-5 <= x["rate"] <= 1 and 1 <= x["width"] <= 4096 and x["keep"].dtype == bool
    return (np.log10(x["rate"]) + 3) ** 2 + 8 - x["layers"] + UNITS.index(x["unit"]) / 9, x["layers"] + x[
        "keep"
    ].sum()


def traced(x):
    whole = (x["layers"] + x["unit"] + x["width"] + x["keep"].sum()).astype(float)
    return jnp.stack([x["rate"] + whole, -whole])


def summed(x):
    return traced(x)[0]


HOSTED = Problem(train, variables=MIXED, names=["error", "seconds"], host=True)


@every_population_mostly_slow
def test_every_algorithm_takes_every_kind(algorithm):
    problem = Problem(traced if n_obj(algorithm) == 2 else summed, variables=MIXED)
    x, f = jmopso.minimize(problem, algorithm, steps=3).front()
    assert [x[name].dtype.kind for name in MIXED] == list("fiibi")
    assert set(x["unit"]) <= {0, 1, 2, 3} and (x["rate"].astype(float) >= 1e-5).all()
    np.testing.assert_allclose(problem.evaluate(x)[0], f, rtol=1e-6)


def test_initial_samples_are_uniform_over_values_and_decades():
    algorithm = jmopso.NSGA2(size=8000)
    x, _ = algorithm.ask(algorithm.init(0, HOSTED))
    counts = [
        np.histogram(np.log10(x["rate"]), range(-5, 1))[0],
        np.bincount(x["layers"])[1:],
        np.bincount(list(map(UNITS.index, x["unit"]))),
        np.bincount(np.ravel(x["keep"])),
    ]
    for count, number in zip(counts, (5, 8, 4, 2), strict=True):
        np.testing.assert_allclose(count / count.sum(), np.full(number, 1 / number), rtol=0.12)
    assert np.mean(np.asarray(x["width"]) <= 45) == pytest.approx(0.5, abs=0.03)


@pytest.mark.parametrize(
    ("low", "high", "target", "host"),
    [
        (0, 16_000_000, 15_654_321, False),
        (2 * 10**9, 2 * 10**9 + 99, 2 * 10**9 + 37, False),
        (0, 2**40, 2**40 - 1, True),
    ],
)
def test_big_integers_reach_every_value(low, high, target, host):
    problem = Problem(lambda x: abs(x - target), variables=Integer(low, high), host=host, n_obj=1)
    x, f = jmopso.minimize(problem, jmopso.PSO(size=20), start=np.array([target, high]), steps=3).front()
    assert x.tolist() == [target] and f.tolist() == [[0]]


def test_a_table_has_names_seeds_and_text_and_is_a_start(tmp_path):
    results = jmopso.sweep(HOSTED, SWARM, seeds=[7, 3], steps=4)
    table = results.table()
    assert list(table) == [
        "seed",
        "keep[0]",
        "keep[1]",
        "keep[2]",
        "layers",
        "rate",
        "unit",
        "width",
        "error",
        "seconds",
    ]
    assert table["seed"].unique().tolist() == [7, 3] and "seconds" in results[0]._repr_html_()
    jmopso.save(tmp_path / "results", results)
    pd.testing.assert_frame_equal(jmopso.load(tmp_path / "results").table(), table)

    table.to_csv(tmp_path / "table.csv")
    for start in (table, table.iloc[0], pd.read_csv(tmp_path / "table.csv"), results, results[0].front()[0]):
        again = jmopso.minimize(HOSTED, SWARM, start=start, steps=1)
        assert np.isclose(again.f, table[["error", "seconds"]].iloc[0]).all(axis=1).any()
    with pytest.raises(ValueError, match="no column for the variable 'rate'"):
        jmopso.minimize(HOSTED, SWARM, start=table.drop(columns="rate"))
    with pytest.raises(ValueError, match="'swish' is not one of"):
        jmopso.minimize(HOSTED, SWARM, start=table.assign(unit="swish"))


def test_options_may_be_anything(tmp_path):
    options = [np.sin, lambda: 0, lambda: 1, (64, 64), {"depth": 2}, 1, True, 1.0]
    seen = []
    problem = Problem(
        lambda x: seen.append(x) or (len(seen), -len(seen)), variables=Choice(options), host=True, n_obj=2
    )
    result = jmopso.minimize(problem, jmopso.NSGA2(size=60), steps=1, ledger=tmp_path / "ledger.csv")
    assert {id(option) for option in seen} == set(map(id, options)) and len(seen) == 8
    jmopso.save(tmp_path / "result", result)
    assert sorted(map(str, jmopso.load(tmp_path / "result").front()[0])) == sorted(
        ["sin", "<lambda> #1", "<lambda> #2", *map(str, options[3:])]
    )


def test_a_jax_function_gets_indices_and_its_table_shows_options():
    problem = Problem(lambda x: (x, -x), variables=Choice(["low", "high"]), names=["up", "down"])
    run = jax.jit(jax.vmap(lambda key: jmopso.minimize(problem, SWARM, key=key, steps=2)))(jnp.arange(2))
    assert sorted(run[0].front()[0]) == [0, 1] and sorted(run[1].table()["x"]) == ["high", "low"]
    assert jmopso.choose.weighted(run[0], {"down": 1}) == run[0].front()[0].tolist().index(1)


@pytest.mark.slow
@pytest.mark.parametrize("by_variables", [False, True])
def test_an_equinox_model_is_the_variables(by_variables, tmp_path):
    with jax.numpy_dtype_promotion("standard"):
        model = eqx.nn.MLP(1, 1, 2, 1, use_final_bias=False, key=jax.random.key(0))
    weights, rest = eqx.partition(model, eqx.is_array)

    def losses(weights):
        return eqx.combine(weights, rest)(jnp.ones(1))[0], sum((w**2).sum() for w in jax.tree.leaves(weights))

    variables = {"variables": jax.tree.map(lambda w: Real(-2, 2, shape=w.shape), weights)}
    bounds = {"lower": jax.tree.map(lambda w: w - 1, weights), "upper": 3}
    problem = Problem(losses, **(variables if by_variables else bounds))
    result = jmopso.minimize(problem, SWARM, start=weights, steps=3)
    x, f = result.front()
    np.testing.assert_allclose(losses(jax.tree.map(lambda leaf: leaf[0], x)), f[0], rtol=1e-5)
    jmopso.save(tmp_path / "result", result)
    assert "layers[0].weight[1, 0]" in result.table() and len(
        jmopso.load(tmp_path / "result").table()
    ) == len(f)
    assert jmopso.minimize(problem, SWARM, start=jmopso.load(tmp_path / "result"), steps=3).mask.any()


def test_bounds_may_be_traced():
    def lowest(bound):
        problem = Problem(lambda x: (x, x), variables=Real(bound, 10, log=True))
        return jmopso.minimize(problem, SWARM, steps=30).f.min()

    np.testing.assert_allclose(jax.vmap(lowest)(jnp.array([1e-3, 1e-6])), [1e-3, 1e-6], rtol=1e-4)


@pytest.mark.parametrize(
    ("variable", "message"),
    [
        (Real(0, 1, log=True), "log scale"),
        (Integer(-1, 5, log=True), "log scale"),
        (Real(2, 1), "must not exceed"),
        (Real(0, np.inf), "finite"),
        (Integer(0.2, 0.8), "no integer"),
        (Integer(0, 2**40), "x64"),
        (Choice([]), "no options"),
        (Choice("abc"), "a list"),
        (Binary(shape=0), "shape"),
        (Real([0, 0], 1, shape=3), "shape"),
        (3.0, "must be a Real"),
    ],
)
def test_a_bad_variable_is_named(variable, message):
    with pytest.raises((ValueError, TypeError), match=rf"'net\.rate'.*{message}"):
        Problem(None, variables={"net": {"rate": variable}}, n_obj=2)


def test_variables_and_bounds_exclude_each_other():
    with pytest.raises(ValueError, match="variables takes the place"):
        Problem(abs, 0, 1, variables=Real(0, 1))


def test_names_must_be_one_for_each_objective_and_distinct():
    with pytest.raises(ValueError, match="names"):
        Problem(abs, [0, 0], 1, names=["a", "b", "c"])
    with pytest.raises(ValueError, match="different name"):
        dataclasses.replace(HOSTED, names=["a", "a"])


def test_one_point_without_a_leading_axis_is_refused_with_the_cure():
    problem = jmopso.Problem(lambda x: (x["a"], -x["a"]), variables={"a": jmopso.Real(0, 1)})
    with pytest.raises(ValueError, match="each variable's value in a list"):
        problem.evaluate({"a": 0.5})
    assert problem.evaluate({"a": [0.5]})[0].tolist() == [[0.5, -0.5]]
