"""Edge cases that have broken other optimisers, tested on every algorithm that they apply to."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jmopso
from jmopso import indicators
from tests.helpers import (
    SIZE,
    by_hand,
    every_algorithm,
    every_algorithm_mostly_slow,
    every_population,
    every_population_mostly_slow,
    flexible,
    front_finders,
    n_obj,
    over,
)


def in_bounds(x, lower=0, upper=1):
    return bool(np.all((x >= lower) & (x <= upper)))


@every_algorithm
@pytest.mark.parametrize("failure", [np.nan, np.inf, -np.inf])
def test_an_objective_that_always_fails(algorithm, failure):
    state, asked = by_hand(algorithm, flexible(algorithm, fails_above=-1, failure=failure), 12)
    result = algorithm.result(state)
    assert in_bounds(np.concatenate(asked)) and in_bounds(result.x)
    assert result.failures == result.evaluations > 0
    with pytest.warns(UserWarning, match="not finite"):
        assert len(result.front()[1]) == 0


@every_algorithm
@pytest.mark.parametrize("failure", [np.nan, -np.inf])
def test_an_objective_that_fails_in_half_the_box(algorithm, failure):
    state, asked = by_hand(algorithm, flexible(algorithm, fails_above=0.5, failure=failure), 60)
    result, asked = algorithm.result(state), np.concatenate(asked)
    x, f = result.front()
    assert in_bounds(asked) and result.failures == (asked[:, 0] > 0.5).sum() > 0
    assert np.isfinite(f).all() and x[:, 0].max() <= 0.5
    assert f.sum(axis=1).min() < 1.01  # the front is f1 + f2 = 1
    assert n_obj(algorithm) == 1 or indicators.hypervolume(f, [1, 1]) > 0.3  # of 0.375


@every_population
def test_the_lowest_violation_wins_and_nan_is_a_failure(algorithm):
    problem = flexible(algorithm)
    for values, expected in (([np.nan, 0.5, -1], 0), ([np.nan, 0.5, np.nan], 0.5)):
        x, state = algorithm.ask(algorithm.init(0, problem))
        violation = np.zeros(len(x))
        violation[np.asarray(state.active)] = np.resize(values, SIZE)
        result = algorithm.result(algorithm.tell(state, problem.evaluate(x)[0], violation=violation))
        assert result.violation.min() == expected
        assert result.failures == np.isnan(violation).sum()
        assert result.mask.any() == (expected == 0)


@every_algorithm
def test_nothing_is_feasible(algorithm):
    state, asked = by_hand(algorithm, flexible(algorithm, constraint=(1, 0, 1)), 20)
    result = algorithm.result(state)
    assert not result.mask.any()
    assert result.x[result.violation.argmin(), 0] == pytest.approx(
        np.concatenate(asked)[:, 0].min(), abs=1e-6
    )
    with pytest.warns(UserWarning, match="no feasible point"):
        result.front()


@pytest.mark.slow
@front_finders
@pytest.mark.parametrize("line", [{"constraint": (-1, -1, 1)}, {"equality": 1}])
def test_a_front_along_a_constraint(algorithm, line):
    problem = flexible(algorithm, bowl=0, options={"tolerance": 1e-3}, **line)
    fronts = [f for _, f in jmopso.sweep(problem, algorithm, seeds=5, steps=500).fronts()]
    assert all(f.sum(axis=1).min() >= 1 - 1.1e-3 and np.median(f.sum(axis=1)) < 1.03 for f in fronts)
    # These algorithms cluster where they first satisfy an equality, because their moves seldom preserve it.
    gathers = "equality" in line and type(algorithm) in (
        jmopso.DiversityMOPSO,
        jmopso.ArchiveMOPSO,
        jmopso.NSGA2,
        jmopso.SMSEMOA,
    )
    assert gathers or np.median([len(f) for f in fronts]) >= 10
    assert gathers or np.median([np.ptp(f[:, 0]) for f in fronts]) > 0.3


@every_algorithm
def test_a_fixed_variable_and_bounds_typed_as_ints(algorithm):
    state, asked = by_hand(algorithm, flexible(algorithm, lower=(0, 2), upper=(1, 2)), 20)
    asked = np.concatenate(asked)
    assert (asked[:, 1] == 2).all() and state.failures == 0
    assert len(np.unique(asked[:, 0])) > SIZE


@pytest.mark.slow
@every_population
def test_integer_variables(algorithm):
    problem = flexible(algorithm, upper=(1, 3), options={"integer": [False, True]})
    state, asked = by_hand(algorithm, problem, 15)
    assert set(np.concatenate([*asked, algorithm.result(state).x])[:, 1]) == {0, 1, 2, 3}
    first = np.concatenate([by_hand(algorithm, problem, 1, key=key)[1][0] for key in range(100)])
    np.testing.assert_allclose(np.bincount(first[:, 1].astype(int)) / len(first), 0.25, atol=0.035)


@every_population_mostly_slow
def test_invalid_starting_points_are_refused(algorithm):
    problem = flexible(algorithm, bowl=0)
    for row, message in (([0.5, 1.5], r"row 1 has x\[1\] = 1.5"), ([np.nan, 0.5], r"row 1 has x\[0\] = nan")):
        with pytest.raises(ValueError, match=message):
            jmopso.minimize(problem, algorithm, start=[[0.5, 0.5], row])
    with pytest.raises(ValueError, match="size"):
        jmopso.minimize(problem, algorithm, start=np.zeros((SIZE + 1, 2)))


@every_population_mostly_slow
def test_starting_points_join_the_initial_population(algorithm):
    problem = flexible(algorithm, bowl=0)
    x, state = algorithm.ask(algorithm.init(0, problem, start=[[0.25, 0.5]]))
    x = np.asarray(x)[np.asarray(state.active)]
    assert x[0].tolist() == [0.25, 0.5] and len(np.unique(x, axis=0)) == SIZE


@every_algorithm_mostly_slow
def test_an_optimal_starting_point_stays_in_the_result(algorithm):
    problem = flexible(algorithm, bowl=0)
    for steps in (1, 2, 30):
        result = jmopso.minimize(problem, algorithm, start=[[0.5, 0.5], [0, 0]], steps=steps)
        assert [0, 0] in result.front()[0].tolist()
    assert [0, 0] in jmopso.minimize(problem, algorithm, start=result, key=1, steps=1).front()[0].tolist()


@pytest.mark.slow
@over(jmopso.DiversityMOPSO, jmopso.ArchiveMOPSO, jmopso.FPOMOPSO, jmopso.SMPSO, jmopso.PSO, jmopso.FRPSO)
def test_a_huge_inertia(algorithm):
    problem = jmopso.Problem(lambda x: (x @ x, (x - 1) @ (x - 1))[: n_obj(algorithm)], [-3] * 100, 3)
    state, asked = by_hand(dataclasses.replace(algorithm, inertia=2), problem, 500)
    assert in_bounds(np.concatenate(asked), -3, 3) and state.failures == 0
    assert not any(np.isnan(leaf).any() for leaf in jax.tree.leaves(state))


@every_population_mostly_slow
@pytest.mark.parametrize(
    "size", [1, 2, pytest.param(3, marks=pytest.mark.slow), pytest.param(7, marks=pytest.mark.slow)]
)
def test_tiny_sizes(algorithm, size):
    algorithm = dataclasses.replace(algorithm, size=size)
    state, asked = by_hand(algorithm, flexible(algorithm), 8)
    assert len(asked[0]) == size and in_bounds(np.concatenate(asked)) and state.failures == 0
    assert algorithm.costs[1] or {len(x) for x in asked} == {size}
    assert np.isfinite(state.memory.best.f[0]).all()


def test_a_neighbourhood_larger_than_the_population_is_refused():
    with pytest.raises(ValueError, match="neighbors=8 is more than size=7"):
        jmopso.MOEAD(size=7, neighbors=8)


@front_finders
def test_scaling_one_objective_changes_nothing(algorithm):
    if isinstance(algorithm, jmopso.DiversityMOPSO):
        algorithm = dataclasses.replace(algorithm, normalize=True)  # its paper does not normalise
    plain, scaled = (
        jmopso.minimize(flexible(algorithm, scale=(1, k)), algorithm, steps=40) for k in (1, 1024)
    )
    np.testing.assert_array_equal(scaled.x, plain.x)


@every_algorithm_mostly_slow
def test_the_budget_is_never_exceeded(algorithm):
    result = jmopso.minimize(flexible(algorithm), algorithm, evaluations=105)
    _, state = algorithm.ask(result.state)
    assert 105 - state.active.sum() < result.evaluations <= 105
    assert result.state.progress > 0.5
    if isinstance(algorithm, jmopso.AdaptiveMOPSO):
        return  # it adapts the size of a step to any budget
    with pytest.raises(ValueError, match="evaluations=5"):
        jmopso.minimize(flexible(algorithm), algorithm, evaluations=5)


@every_population_mostly_slow
def test_many_features_work_together(algorithm):
    """One run combines pytree variables, integers, noise, repair, maximising, a record and a stop rule."""
    count = n_obj(algorithm)

    def objectives(x, *, key):
        return (x["w"].sum() + x["n"] + 1e-3 * jax.random.uniform(key), 10 - x["w"].sum())[-count:]

    def repair(x):
        return x | {"w": jnp.sort(x["w"])}

    lower, upper = {"n": 0, "w": [0, 0]}, {"n": 3, "w": [1, 1]}
    problem = jmopso.Problem(
        objectives,
        lower,
        upper,
        integer={"n": True, "w": False},
        noisy=True,
        repair=repair,
        maximize=[False, True][-count:],
    )

    def best_of_last(state):
        result = jmopso.Result.of(state)
        return jnp.where(result.mask, result.f[:, -1], -jnp.inf).max()

    result = jmopso.minimize(
        problem,
        algorithm,
        steps=40,
        record=jmopso.Record(best_of_last, 10),
        stop=lambda state: state.step == 25,
    )
    x, f = result.front()
    assert result.state.step == 25 and result.history.tolist()[2:] == [f[:, -1].max()] * 2
    assert (x["w"][:, 0] <= x["w"][:, 1]).all() and (x["n"] % 1 == 0).all()
    np.testing.assert_allclose(f[:, -1], 10 - x["w"].sum(axis=1), atol=1e-5)
    assert f[:, -1].max() > 9.5
    if count == 2:
        noise = f[:, 0] - x["w"].sum(axis=1) - x["n"]
        assert in_bounds(noise, -1e-6, 1.001e-3) and (len(f) == 1 or np.ptp(noise) > 0)


@functools.cache
def ten_million_variables(objectives):
    return jmopso.Problem(None, np.zeros(10**7), 1, n_obj=objectives)


@every_algorithm_mostly_slow
def test_runs_that_cannot_fit_in_memory_are_refused(algorithm):
    problem = flexible(algorithm)
    with pytest.raises(ValueError, match=r"history would need about [\d,.]+ GB.*stride"):
        jmopso.minimize(problem, algorithm, steps=10**7, record=lambda state: jnp.zeros(10**6))
    with pytest.raises(ValueError, match=r"10,000,000 seeds would need about [\d,.]+ GB.*fewer"):
        jmopso.sweep(problem, dataclasses.replace(algorithm, size=2000), seeds=10**7)
    with pytest.raises(ValueError, match=r"GB.*lower size"):
        dataclasses.replace(algorithm, size=2000).init(0, ten_million_variables(n_obj(algorithm)))
