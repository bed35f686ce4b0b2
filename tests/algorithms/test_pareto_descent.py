"""`ParetoDescent`: its step against the equations, and what its manual page promises."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy.special import softmax

import jmopso
from benchmarks.problems import networks
from jmopso import ParetoDescent, Problem, indicators, minimize
from jmopso.algorithms.descent import archive, tchebycheff
from jmopso.parts import Points
from tests.helpers import assert_same

pytestmark = pytest.mark.xdist_group("descent")
START = np.full(6, 0.1)


def wells(x, args):
    """Fonseca and Fleming's problem, whose front is concave."""
    f = 1 - jnp.exp(-jnp.stack([((x - 6**-0.5) ** 2).sum(), ((x + 6**-0.5) ** 2).sum()]))
    return f * args["units"] + args["offset"]


def make(units=(1, 1), offset=(0, 0), bound=4, objectives=wells, **options):
    args = {"units": np.float32(units), "offset": np.float32(offset)}
    return Problem(objectives, [-bound] * 6, bound, args=args, **{"differentiable": True} | options)


def share_of_the_volume(f):
    t = np.linspace(-1, 1, 100)
    exact = 1 - np.exp(-(np.column_stack([t - 1, t + 1]) ** 2))
    return indicators.hypervolume(f, [1, 1]) / indicators.hypervolume(exact, [1, 1])


def test_it_reaches_a_concave_front_in_any_units_and_within_any_bounds():
    result = minimize(make(), ParetoDescent(), start=START)
    assert share_of_the_volume(result.front()[1]) > 0.99 and 25_000 - 24 < result.evaluations <= 25_000
    assert_same(minimize(make(units=(2**20, 2**-20)), ParetoDescent(), start=START).x, result.x)
    assert_same(minimize(make(bound=1e6), ParetoDescent(), start=START).x, result.x)
    shifted = minimize(make(offset=(300, -20)), ParetoDescent(), start=START).front()[1]
    assert share_of_the_volume(shifted - [300, -20]) > 0.98


def test_a_step_follows_the_normalised_gradient_of_the_scalarisation():
    algorithm = ParetoDescent(optimizer=optax.sgd(0.1), descents=3)
    problem = make(units=(1, -50), maximize=[False, True], constraints=lambda x, _: x[0])
    start = np.float32([[0.5, 0, 0.1, 0, 0, 0], [-0.5, 0.2, 0, 0, 0, 0], [-0.3, -0.3, -0.3, 0, 0, 0.1]])
    record = jmopso.Record(lambda state: (state.x, state.memory.request.scalarisation))
    result = minimize(problem, algorithm, start=start, steps=400, record=record, stop=lambda s: s.step == 2)
    x, (weights, ideal, span) = jax.device_get(result.history)
    for point, moved, w in zip(x[0].astype(float), x[1], weights[0], strict=True):
        gaps = np.stack([point - 6**-0.5, point + 6**-0.5])
        bells = np.exp(-(gaps**2).sum(axis=1))
        f, jacobian = (1 - bells) * [1, 50], 2 * gaps * (bells * [1, 50])[:, None]
        gradient = (softmax(w * ((f - ideal[0, 0]) / span[0, 0] + 0.1) / 0.03) * w / span[0, 0]) @ jacobian
        direction = gradient / np.linalg.norm(gradient) + 2 * np.eye(6)[0] * (point[0] > 0)
        np.testing.assert_allclose(moved, point - 0.1 * direction, atol=1e-4)
    assert result.evaluations == 2 * 3 * 5 and x[0, 0, 0] > 0


@pytest.mark.parametrize("host", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_without_gradients_it_takes_mirrored_samples(host):
    def numpy_wells(x, _):
        return 1 - np.exp(-((x[:, None] - np.array([1, -1])[None, :, None] * 6**-0.5) ** 2).sum(axis=2))

    options = {"objectives": numpy_wells, "host": True, "batched": True, "n_obj": 2} if host else {}
    result = minimize(make(differentiable=False, **options), ParetoDescent(), start=START)
    assert share_of_the_volume(result.front()[1]) > 0.97
    centres, plus, minus = np.split(np.asarray(result.state.x), [8, 56])
    np.testing.assert_allclose((plus + minus) / 2, np.tile(centres, (6, 1)), atol=1e-6)


def test_with_noise_the_reported_values_are_fresh_means():
    def noisy(x, args, *, key):
        return wells(x, args) + 0.1 * jax.random.normal(key, (2,))

    result = minimize(make(objectives=noisy, noisy=True), ParetoDescent(), start=START)
    exact = np.asarray(make().evaluate(result.x)[0])
    errors = np.asarray(result.f) - exact
    assert errors.std() < 0.025 and abs(errors.mean()) < 0.005 and abs(errors[result.mask].mean()) < 0.02
    assert share_of_the_volume(exact[result.mask]) > 0.9 and 24_900 < result.evaluations <= 25_000


def test_a_gradient_that_is_nan_skips_the_update_and_a_failure_is_taken_back():
    def awkward(x, args):
        f = wells(x, args) + 0 * jnp.sqrt(abs(x[1] - 0.25))  # the gradient is NaN at 0.25
        return jnp.where(x[0] > 0.2, jnp.nan, f)

    problem = make(objectives=awkward)
    stuck = minimize(problem, ParetoDescent(), start=START + np.eye(6)[1] * 0.15, steps=30)
    assert (stuck.state.x == stuck.state.x[0, None]).all() and stuck.state.x[0, 1] == 0.25
    result = minimize(problem, ParetoDescent(), start=START)
    assert 0 < result.failures < result.evaluations // 10 and share_of_the_volume(result.front()[1]) > 0.9
    assert all(not np.isnan(leaf).any() for leaf in jax.tree.leaves(result.state.memory.descents))


@pytest.mark.slow
@pytest.mark.parametrize("differentiable", [True, False])
def test_a_front_along_a_constraint(differentiable):
    options = {"constraints": lambda x: 1e3 * (1 - x[0] - x[1]), "differentiable": differentiable}
    problem = Problem(lambda x: x[:2] + x[2:] @ x[2:], [0] * 4, 2, **options)
    _, f = minimize(problem, ParetoDescent()).front()
    assert f.sum(axis=1).min() >= 1 - 1e-6 and indicators.hypervolume(f, [1, 1]) > 0.48


@pytest.mark.slow
@pytest.mark.parametrize(("n_obj", "share"), [(3, 0.95), (5, 0.8)])
def test_it_covers_the_fronts_of_more_objectives(n_obj, share):
    centres, units = np.eye(n_obj, 12, dtype=np.float32), np.logspace(-3, 3, n_obj, dtype=np.float32)
    problem = Problem(
        lambda x: ((x[None] - centres) ** 2).sum(axis=1) * units, [-9] * 12, 9, differentiable=True
    )
    f = minimize(problem, ParetoDescent(), start=np.zeros(12)).front()[1] / units
    spread = np.random.default_rng(0).dirichlet(np.ones(n_obj), 100) @ centres
    exact = ((spread[:, None] - centres[None]) ** 2).sum(axis=2)
    assert indicators.hypervolume(f, [2] * n_obj) > share * indicators.hypervolume(exact, [2] * n_obj)


@pytest.mark.parametrize(
    ("descents", "legs", "n_obj"), [(8, 12, 2), (8, 12, 5), (1, 1, 3), (3, 1, 1), (2, 5, 4)]
)
def test_the_tours_visit_each_weight_vector_once(descents, legs, n_obj):
    tours = tchebycheff.plan_tours(descents, legs, n_obj)
    assert tours.shape == (legs, descents, n_obj) and tours.min() >= 0.01 and (tours.max(axis=2) == 1).all()
    assert n_obj == 1 or len(np.unique(tours.reshape(-1, n_obj), axis=0)) == descents * legs


def test_the_archive_keeps_the_best_point_for_each_weight_vector():
    rng, weights = np.random.default_rng(0), np.float32(tchebycheff.plan_tours(4, 2, 2).reshape(-1, 2))
    scalarisation = tchebycheff.Tchebycheff(
        weights, np.zeros((1, 2), np.float32), np.ones((1, 2), np.float32)
    )
    kept, offer = Points.empty(jnp.zeros((8, 2)), 2), jax.jit(archive.offer)
    seen = np.float32(np.vstack([np.eye(2), rng.dirichlet([1, 1], 98) * rng.uniform(1, 1.2, (98, 1))]))
    for f in np.split(seen, 20):
        kept = offer(kept, Points(f, f, np.zeros(5, np.float32)), scalarisation)
    np.testing.assert_array_equal(kept.x[kept.finite], kept.f[kept.finite])
    best = [(weights[None] * (np.asarray(f)[:, None] + 0.1)).max(axis=2).min(axis=0) for f in (kept.f, seen)]
    np.testing.assert_allclose(*best)


def test_it_starts_from_one_model_or_several_and_never_from_the_box():
    models = [eqx.nn.MLP(2, 2, 3, 1, key=jax.random.key(seed)) for seed in range(3)]
    weights, rest = eqx.partition(models[0], eqx.is_array)
    lower = jax.tree.map(lambda leaf: np.full(leaf.shape, -9.0), weights)
    problem = Problem(lambda net: eqx.combine(net, rest)(jnp.ones(2)), lower, 9, differentiable=True)
    biases = np.stack([model.layers[0].bias for model in models])
    stacked = jax.tree.map(
        lambda *leaves: np.stack(leaves), *(eqx.filter(m, eqx.is_array) for m in models * 5)
    )
    for start, rows in [
        (models[1], [1] * 8),
        (models, [0, 1, 2] * 2 + [0, 1]),
        (stacked, [0, 2, 1] * 2 + [0, 2]),
    ]:
        algorithm = ParetoDescent()
        first, state = algorithm.ask(algorithm.init(0, problem, start=start))
        np.testing.assert_array_equal(first.layers[0].bias[state.active], biases[rows])


@pytest.mark.slow
def test_stored_work_tells_two_optimisers_apart(tmp_path):
    options = {"start": START, "steps": 20, "checkpoint": tmp_path / "run.npz"}
    slow, fast = (ParetoDescent(optimizer=optax.adam(rate)) for rate in (0.01, 0.1))
    minimize(make(), slow, stop=lambda state: state.step == 7, **options)
    with pytest.raises(ValueError, match="algorithm's code differs"):
        minimize(make(), fast, **options)
    assert_same(minimize(make(), slow, **options).x, minimize(make(), slow, start=START, steps=20).x)
    report = jmopso.Study({"wells": make()}, {"slow": slow, "fast": fast}, seeds=2, steps=9).run(tmp_path)
    assert not report.failures and not np.array_equal(*(result.x for result in report.results.values()))


@pytest.mark.slow
def test_it_runs_under_jit_and_vmap_from_traced_weights():
    run = jax.jit(jax.vmap(lambda start: minimize(make(), ParetoDescent(), start=start, steps=300)))
    assert min(share_of_the_volume(f) for _, f in run(np.stack([START, -START])).fronts()) > 0.95


def test_the_program_does_not_grow_with_the_number_of_weights():
    def count_characters(n):
        problem = Problem(jnp.sum, np.zeros(n), 1, differentiable=True)
        return len(
            jax.jit(lambda p, x: minimize(p, ParetoDescent(), start=x).f).lower(problem, np.ones(n)).as_text()
        )

    assert count_characters(99_000) < 1.02 * count_characters(11_000)


def test_bad_input_is_refused():
    with pytest.raises(ValueError, match="layers is discrete: use the default"):
        minimize(Problem(lambda x: x["layers"], variables={"layers": jmopso.Integer(1, 4)}), ParetoDescent())
    with pytest.raises(TypeError, match="optax transformation"):
        ParetoDescent(optimizer=optax.adam)
    with pytest.raises(TypeError, match="must need only gradients"):
        minimize(make(), ParetoDescent(optimizer=optax.lbfgs()))
    with pytest.raises(ValueError, match="lower descents"):
        minimize(make(), ParetoDescent(), evaluations=23)
    state = minimize(make(), ParetoDescent(), start=START, evaluations=24).state
    with pytest.raises(ValueError, match=r"init\(start=result\)"):
        ParetoDescent().tell(ParetoDescent().ask(state)[1], np.zeros((8, 2)))


@pytest.mark.slow
@pytest.mark.quality
def test_it_trains_a_better_front_of_classifiers_than_adam_by_hand():
    task = networks.fairness()
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        problem, start = networks.make_problem(task, gradients=True), networks.draw_starts(task, 0)
        assert (
            networks.volume(task, minimize(problem, ParetoDescent(), start=start).front()[0]) > 0.24
        )  # by hand 0.224
