"""The properties that every algorithm must have."""

import dataclasses

import chex
import jax
import jax.export
import jax.numpy as jnp
import numpy as np
import pytest

import jmopso
from jmopso._jax.settings import x64_mode
from tests.helpers import (
    SIZE,
    assert_close,
    assert_same,
    by_hand,
    every_algorithm,
    every_algorithm_mostly_slow,
    every_population,
    flexible,
    n_obj,
    without_constraint_values,
)


def one_step(algorithm, problem, state):
    x, state = algorithm.ask(state)
    f, violation = problem.evaluate(x)
    return algorithm.tell(state, f, violation=violation)


@pytest.mark.slow
@every_algorithm
def test_it_passes_check_algorithm(algorithm):
    assert jmopso.check_algorithm(algorithm) is None


@every_algorithm_mostly_slow
def test_a_step_agrees_eager_jitted_and_vmapped(algorithm):
    problem = flexible(algorithm)
    states = [by_hand(algorithm, problem, 3, key=key)[0] for key in (0, 1)]
    expected = [one_step(algorithm, problem, state) for state in states]
    assert_close(jax.jit(one_step)(algorithm, problem, states[0]), expected[0])
    stacked, both = (jax.tree.map(lambda *leaves: np.stack(leaves), *trees) for trees in (states, expected))
    assert_close(jax.vmap(lambda state: one_step(algorithm, problem, state))(stacked), both)


@every_population
def test_ask_and_tell_equals_minimize(algorithm):
    problem = flexible(algorithm, constraint=(-1, -1, 0.5))
    if isinstance(algorithm, jmopso.AdaptiveMOPSO):  # in minimize it can also call the constraints
        problem = dataclasses.replace(problem, constraints=None, equalities=None)
    state, asked = by_hand(algorithm, problem, 6, key=3)
    result = jmopso.minimize(problem, algorithm, key=3, steps=6)
    assert_close(*map(without_constraint_values, (algorithm.result(state), result)))
    assert (len(asked[0]), result.state.step, result.evaluations) == (SIZE, 6, sum(map(len, asked)))


@every_algorithm
def test_a_run_depends_on_its_own_seed_and_not_on_the_others_in_its_sweep(algorithm):
    problem = flexible(algorithm)
    results = jmopso.sweep(problem, algorithm, seeds=[7, 2, 5], steps=10)
    assert_same(results[1], jmopso.minimize(problem, algorithm, key=jax.random.key(2), steps=10))
    assert_same(results[1], jmopso.sweep(problem, algorithm, seeds=3, steps=10)[2])
    assert not np.array_equal(results.x[0], results.x[1])


@every_algorithm
def test_the_mask_marks_a_true_front(algorithm):
    problem = flexible(algorithm, constraint=(-1, 0, 0.2))
    x, f = jmopso.minimize(problem, algorithm, steps=30).front()
    values, violation = problem.evaluate(x)
    np.testing.assert_allclose(f, values, atol=1e-6)
    assert len(x) and not violation.any()
    assert len(np.unique(x, axis=0)) == len(x)
    assert isinstance(algorithm, jmopso.FRPSO) or jmopso.pareto.non_dominated(f).all()


@every_algorithm
@pytest.mark.parametrize("is_x64", [False, True])
@pytest.mark.parametrize("dtype", [np.float32, float])
def test_shapes_and_dtypes_stay_fixed(algorithm, is_x64, dtype):
    with x64_mode(is_x64):
        problem = jmopso.Problem(lambda x: x[: n_obj(algorithm)].astype(dtype), [0, 0, 0], [1, 1, 1])
        state = jax.eval_shape(lambda: algorithm.init(0, problem))
        after = jax.eval_shape(one_step, algorithm, problem, state)
        assert jax.tree.flatten(after) == jax.tree.flatten(state)
        result = jax.eval_shape(lambda: jmopso.minimize(problem, algorithm))
        assert result.x.dtype == result.f.dtype == (np.float64 if is_x64 else np.float32)


@every_algorithm_mostly_slow
def test_float64_runs(algorithm, x64):
    result = jmopso.minimize(
        flexible(algorithm, lower=(16777216, 0), upper=(16777217, 1), fails_above=np.inf), algorithm, steps=5
    )
    # In float32 there is no number between these bounds.
    assert result.mask.any() and len(np.unique(result.x[:, 0])) > 2


@pytest.mark.uncached
@every_algorithm
def test_new_seeds_coefficients_bounds_and_args_compile_nothing(algorithm, caplog):
    jmopso.sweep(flexible(algorithm), algorithm, seeds=2, steps=3)
    changed = jax.tree.map(lambda coefficient: 0.9 * coefficient, algorithm)
    with jax.log_compiles():
        jmopso.sweep(flexible(algorithm, upper=(2.5, 3), bowl=0.5), changed, seeds=[4, 9, 11], steps=7)
        jmopso.minimize(
            flexible(algorithm), dataclasses.replace(algorithm), key=jax.random.PRNGKey(5).copy(), steps=2
        )
    assert [
        r.message
        for r in caplog.records
        if "Compiling" in r.message and ("advance" in r.message or "begin" in r.message)
    ] == []


@every_algorithm
def test_the_objective_is_traced_once(algorithm):
    chex.clear_trace_counter()

    @chex.assert_max_traces(n=1)
    def objectives(x, args):
        return (x * args)[: n_obj(algorithm)]

    for key, scale in enumerate((1.0, 2.0)):
        problem = jmopso.Problem(objectives, [0, 0], [scale, 1], args=scale)
        assert jax.eval_shape(lambda p, k: jmopso.minimize(p, algorithm, key=k), problem, key).f.ndim == 2


@every_algorithm_mostly_slow
def test_it_runs_under_jit_scan_and_vmap_at_once(algorithm):
    """The keys, args, bounds and coefficients are all traced."""

    def run(key, bowl, top, factor):
        problem = flexible(algorithm)
        problem = dataclasses.replace(
            problem, upper=jnp.stack([top, top]), args=problem.args | {"bowl": bowl}
        )
        scaled = {
            name: factor * getattr(algorithm, name)
            for name in ("c1", "c3", "c_min", "mutation_eta")
            if hasattr(algorithm, name)
        }
        return jmopso.minimize(problem, dataclasses.replace(algorithm, **scaled), key=key, steps=4)

    keys, bowls, tops, factors = (
        np.array([[1, 2]]),
        np.array([[1, 0.5]]),
        np.array([[1, 2.0]]),
        np.array([[1, 0.5]]),
    )
    results = jax.jit(lambda *a: jax.lax.scan(lambda _, a: (None, jax.vmap(run)(*a)), None, a)[1])(
        keys, bowls, tops, factors
    )
    assert_close(results[0][0].f, jmopso.minimize(flexible(algorithm), algorithm, key=1, steps=4).f, 1e-4)
    assert results.state.space.upper[0, 1].tolist() == [[2, 2]] and results.x[0, 1].max() <= 2


@every_algorithm_mostly_slow
@pytest.mark.parametrize(("size", "objectives"), [pytest.param(20, 2, marks=pytest.mark.slow), (300, 3)])
def test_a_whole_run_lowers_for_cuda_and_tpu(algorithm, size, objectives):
    fixed = n_obj(algorithm) == 1 or isinstance(algorithm, jmopso.FRPSO)
    problem = flexible(algorithm) if fixed else jmopso.problems.get("dtlz2", n_obj=objectives)
    run = jax.jit(
        lambda seeds: jmopso.sweep(problem, dataclasses.replace(algorithm, size=size), seeds=seeds).f
    )
    module = jax.export.export(run, platforms=["cuda", "tpu"])(
        jax.ShapeDtypeStruct((4,), np.int32)
    ).mlir_module()
    assert "stablehlo.while" in module and "callback" not in module


@every_algorithm
def test_settings_are_checked(algorithm):
    cls = type(algorithm)
    assert cls().size > 0
    for call, error, message in [
        (lambda: cls(20), TypeError, "positional"),
        (lambda: cls(sise=20), TypeError, "sise"),
        (lambda: cls(size=0), ValueError, "size"),
        (lambda: cls(size=2.5), ValueError, "size"),
        (lambda: cls(size=10**8), ValueError, "size must be at most"),
        (lambda: jmopso.minimize(flexible(algorithm), cls), TypeError, "instance"),
        (
            lambda: algorithm.tell(algorithm.init(0, flexible(algorithm)), np.zeros((3, 7))),
            ValueError,
            r"\(3, 7\)",
        ),
    ]:
        with pytest.raises(error, match=message):
            call()
