import dataclasses
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest

import jmopso
from tests.helpers import (
    assert_close,
    assert_same,
    by_hand,
    every_algorithm_mostly_slow,
    flexible,
    n_obj,
    without_constraint_values,
)

SWARM = jmopso.DiversityMOPSO(size=20)


def on_host(function, algorithm=SWARM, **options):
    return jmopso.Problem(function, [0, 0], [1, 1], host=True, n_obj=n_obj(algorithm), **options)


@every_algorithm_mostly_slow
def test_only_active_candidates_are_evaluated_and_the_run_is_the_same(algorithm):
    seen = []

    def simulate(x):
        assert type(x) is np.ndarray and x.dtype == np.float64
        seen.append(x)
        return (x if n_obj(algorithm) == 2 else x.sum()), 0.5 - x[0]

    hosted, same = (
        on_host(simulate, algorithm, constraints=True),
        flexible(algorithm, bowl=0, constraint=(-1, 0, 0.5)),
    )
    if isinstance(algorithm, jmopso.AdaptiveMOPSO):  # it learns from values that by_hand does not tell it
        hosted, same = (
            on_host(lambda x: simulate(x)[0]),
            dataclasses.replace(same, constraints=None, equalities=None),
        )
    result = jmopso.minimize(hosted, algorithm, steps=6)
    state, asked = by_hand(algorithm, same, 6)
    assert_close(np.array(seen), np.concatenate(asked))
    assert_close(*map(without_constraint_values, (result, algorithm.result(state))))


@every_algorithm_mostly_slow
def test_bare_ask_and_tell_with_changed_points(algorithm):
    problem = jmopso.Problem(None, [0, 0], [1, 1], n_obj=n_obj(algorithm))
    state = algorithm.init(0, problem)
    for _ in range(3):
        x, state = algorithm.ask(state)
        x = np.round(np.asarray(x) * 4) / 4
        state = algorithm.tell(state, np.where(np.c_[state.active], x[:, : problem.n_obj], np.nan), x=x)
    result = algorithm.result(state)
    x, f = result.front()
    assert result.failures == 0 and (x * 4 % 1 == 0).all() and (f == x[:, : problem.n_obj]).all()
    with pytest.raises(ValueError, match="ask and tell"):
        jmopso.minimize(problem, algorithm)


@pytest.mark.slow
@pytest.mark.parametrize("batched", [False, True])
def test_an_executor_changes_nothing(batched):
    problem = on_host(lambda x, power: x**power, args=2, batched=batched, repair=lambda x, power: np.sort(x))
    with ThreadPoolExecutor(2) as pool:
        pooled = jmopso.sweep(problem, SWARM, seeds=2, steps=4, executor=pool)
    assert_same(pooled, jmopso.sweep(problem, SWARM, seeds=2, steps=4))
    assert (np.diff(pooled.x) >= 0).all()


class Diverged(Exception):
    pass


def failing_after(calls, error):
    seen = []

    def simulate(x):
        seen.append(x)
        if len(seen) == calls + 1:
            raise error
        return x

    return on_host(simulate), seen


@pytest.mark.parametrize("workers", [0, 1])
def test_an_exception_comes_back_as_itself_with_the_work_so_far(workers):
    error = Diverged("solver diverged")
    problem, seen = failing_after(65, error)
    with pytest.raises(Diverged) as caught, ThreadPoolExecutor(1) as pool:
        jmopso.minimize(problem, SWARM, steps=10, executor=pool if workers else None)
    assert (
        caught.value is error
        and error.point.tolist() == seen[65].tolist()
        and repr(error.point) in error.__notes__[0]
    )
    assert error.result.evaluations == 60 and error.result.mask.any()
    x, f, _ = error.evaluated
    assert (f[:5] == x[:5]).all() and np.isnan(f[5:]).all()


def test_ctrl_c_keeps_the_work_so_far():
    with pytest.raises(KeyboardInterrupt) as caught:
        jmopso.sweep(failing_after(65, KeyboardInterrupt())[0], SWARM, seeds=2, steps=10, on_error="fail")
    assert caught.value.result.evaluations.sum() == 60


@pytest.mark.parametrize("batched", [False, True])
def test_an_exception_can_count_as_a_failure(batched):
    def simulate(x):
        if (x[..., 0] > 0.5).any():
            raise Diverged
        return x

    with pytest.warns(UserWarning, match="Diverged"):
        result = jmopso.minimize(on_host(simulate, batched=batched), SWARM, steps=5, on_error="fail")
    assert_same(result, jmopso.minimize(on_host(lambda x: x if x[0] <= 0.5 else (np.nan, 0)), SWARM, steps=5))
    assert 0 < result.failures < result.evaluations


def test_points_stay_within_float64_bounds_and_noise_gets_fresh_keys():
    seen = []

    def simulate(x, *, key):
        seen.append((x["a"], *jax.random.key_data(key).tolist()))
        return -x["a"], -x["a"]

    jmopso.minimize(
        jmopso.Problem(simulate, {"a": 0}, {"a": np.pi}, host=True, noisy=True, n_obj=2), SWARM, steps=5
    )
    assert max(row[0] for row in seen) == np.pi and len({row[1:] for row in seen}) == 100


def test_output_of_the_wrong_shape_raises_even_with_on_error_fail():
    with pytest.raises(ValueError, match=r"shape \(3,\).*\(2,\)"):
        jmopso.minimize(on_host(lambda x: (1, 2, 3)), SWARM, on_error="fail")


def test_a_host_problem_is_refused_under_jit():
    with pytest.raises(TypeError, match="host=True"):
        jax.jit(lambda: jmopso.minimize(on_host(abs), SWARM))()


def test_a_repair_of_the_wrong_shape_is_refused():
    with pytest.raises(ValueError, match="repair returned"):
        jmopso.minimize(dataclasses.replace(on_host(abs), repair=lambda x: x[:1]), SWARM)
