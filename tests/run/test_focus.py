"""`focus=`, `Result.where` and the constraint values of a table."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jmopso
from jmopso import NSGA2, AdaptiveMOPSO, Campaign, ParetoDescent, Problem, choose, indicators, minimize
from tests.helpers import POPULATIONS, SINGLE_OBJECTIVE, SIZE, assert_same, make, over

pytestmark = pytest.mark.xdist_group("focus")
GENETIC = NSGA2(size=SIZE)


def objectives(x):
    """The front is life = 1000 mass, and the constraints leave out mass above 0.8."""
    return x[0], 1000 * (x[0] - (x[1] - 0.3) ** 2)


def constraints(x):
    return 1e6 * (x[0] - 0.8), x[1] - 5


OPTIONS = {"names": ["mass", "life"], "maximize": [False, True], "constraints": constraints}
PROBLEM, HOST = (
    Problem(objectives, [0, 0], 1, **OPTIONS),
    Problem(objectives, [0, 0], 1, host=True, **OPTIONS),
)
FOCUS = {"mass": 0.4, "life": 300}


def assert_fills_the_focus(result, count=18):
    _, f = result.front()
    assert (
        len(f) >= count
        and (f[:, 0] <= np.float32(0.4)).all()
        and (f[:, 1] >= 300).all()
        and np.ptp(f[:, 0]) > 0.07
    )


def assert_keeps_the_problems_own_values(result):
    x, is_finite = np.asarray(result.x, float), np.isfinite(result.violation)
    np.testing.assert_allclose(
        result.violation[is_finite], (1e6 * (x[is_finite, 0] - 0.8)).clip(min=0), atol=0.1
    )
    table = result.table(constraints=True)
    np.testing.assert_allclose(
        table[["g1", "g2"]], np.transpose(constraints(result.front()[0].T)), rtol=1e-5, atol=0.1
    )


@pytest.fixture(scope="module")
def whole():
    return minimize(PROBLEM, GENETIC, steps=60)


@over(*(cls for cls in POPULATIONS if cls not in (*SINGLE_OBJECTIVE, jmopso.FRPSO)), quick=NSGA2)
def test_the_search_spends_its_points_inside(algorithm):
    result = minimize(PROBLEM, algorithm, steps=150, focus=FOCUS)
    assert_fills_the_focus(result, 10 if isinstance(algorithm, jmopso.DiversityMOPSO | jmopso.MOEAD) else 18)
    assert_keeps_the_problems_own_values(result)


@pytest.mark.slow
@pytest.mark.parametrize(
    "algorithm", [make(AdaptiveMOPSO), ParetoDescent(size=24)], ids=["default", "descent"]
)
def test_it_works_with_gradients(algorithm):
    result = minimize(
        Problem(objectives, [0, 0], 1, differentiable=True, **OPTIONS), algorithm, steps=300, focus=FOCUS
    )
    assert_fills_the_focus(result)
    assert_keeps_the_problems_own_values(result)


@pytest.mark.slow
@pytest.mark.quality
def test_it_is_as_good_as_constraints_by_hand():
    dtlz2, limits = jmopso.problems.get("dtlz2", n_obj=5), np.float32([0.3, 0.5, 0.4, 1.1, 1.1])

    def with_constraints(x):
        return (f := jnp.stack(dtlz2.objectives(x))), f - limits

    focused = minimize(dtlz2, focus=[0.3, 0.5, 0.4, None, None])
    by_hand = minimize(Problem(with_constraints, dtlz2.lower, dtlz2.upper, constraints=True))
    assert (focused.front()[1] <= limits).all(axis=1).sum() >= 90
    assert indicators.hypervolume(focused, limits) > 0.98 * indicators.hypervolume(by_hand, limits)


def test_a_focus_that_cannot_be_met_gives_the_nearest_feasible_part_of_the_front():
    with pytest.warns(UserWarning, match=r"misses life by 10[01](\.\d+)? \((799|800).* for 900\)"):
        result = minimize(PROBLEM, GENETIC, steps=150, focus={"life": 900})
    _, f = result.front()
    assert len(f) >= 15 and f[:, 1].min() > 740 and (1000 * f[:, 0] - f[:, 1]).max() < 2
    assert_keeps_the_problems_own_values(result)


@pytest.mark.uncached
def test_a_new_focus_compiles_nothing_and_goes_on_from_a_front(whole, caplog):
    minimize(PROBLEM, GENETIC, steps=2, focus=[0.9, None], start=whole)
    with jax.log_compiles(), warnings.catch_warnings(action="error"):
        result = minimize(PROBLEM, GENETIC, steps=30, focus=FOCUS, start=whole)
    assert not [record for record in caplog.records if "Compiling" in record.message]
    assert_fills_the_focus(result)
    assert_same(minimize(PROBLEM, GENETIC, steps=60, focus={}), whole)


@pytest.mark.slow
def test_it_can_be_vmapped():
    results = jax.vmap(lambda mass: minimize(PROBLEM, GENETIC, steps=60, focus={"mass": mass}))(
        jnp.array([0.2, 0.6])
    )
    assert [f[:, 0].max() for _, f in results.fronts()] == pytest.approx([0.2, 0.6], abs=0.01)


def test_ask_and_tell_can_go_on_from_a_focused_run():
    problem = Problem(objectives, [0, 0], 1, **OPTIONS | {"constraints": None})
    x, state = GENETIC.ask(minimize(problem, GENETIC, steps=60, focus=FOCUS).state)
    assert_fills_the_focus(GENETIC.result(GENETIC.tell(state, problem.evaluate(x)[0])))


def test_a_checkpoint_belongs_to_its_focus_and_a_ledger_does_not(tmp_path):
    options = {"steps": 40, "checkpoint": tmp_path / "run.npz"}
    minimize(HOST, GENETIC, focus=FOCUS, stop=lambda state: state.step == 9, **options)
    for changes in ({"focus": {"mass": 0.5}}, {}, {"focus": FOCUS, "steps": 80}):
        with pytest.raises(ValueError, match=r"(focus|steps) differs.*start="):
            minimize(HOST, GENETIC, **options | changes)
    result = minimize(HOST, GENETIC, focus=FOCUS, **options)
    assert result.table(True).equals(minimize(HOST, GENETIC, focus=FOCUS, steps=40).table(True))
    assert_fills_the_focus(result)

    plain, focused = tmp_path / "plain.csv", tmp_path / "focused.csv"
    minimize(HOST, GENETIC, steps=1, ledger=plain)
    minimize(HOST, GENETIC, steps=1, ledger=focused, focus={"mass": 0.5})
    assert plain.read_text() == focused.read_text()


@pytest.mark.slow
@pytest.mark.parametrize("algorithm", [None, GENETIC], ids=["default", "generational"])
def test_a_campaign_takes_it(algorithm):
    problem = Problem(None, [0, 0], 1, **OPTIONS | {"constraints": True})
    campaign = Campaign(problem, algorithm, evaluations=500 if algorithm else 70, focus=FOCUS)
    while trial := campaign.ask():
        campaign.tell(trial, (objectives(trial.x), constraints(trial.x)))
    assert_fills_the_focus(campaign.result())
    assert_keeps_the_problems_own_values(campaign.result())


@pytest.mark.parametrize(
    ("focus", "message"),
    [
        ({"mas": 1}, "Did you mean 'mass'"),
        ([0.4], "1 values for 2 objectives"),
        ({"life": np.nan}, "focus on life must be a finite number"),
        ({"life": (1, 2)}, "focus on life must be a number"),
        (0.4, "focus must be a dict"),
    ],
)
def test_a_bad_focus_is_refused(focus, message):
    with pytest.raises((ValueError, TypeError), match=message):
        minimize(PROBLEM, GENETIC, focus=focus)


def test_a_table_says_which_constraints_bind(whole, tmp_path):
    table = whole.table(constraints=True).sort_values("mass")
    assert table["binding"].tolist() == [""] * (len(table) - 1) + ["g1"] and "g1" not in whole.table()
    assert_keeps_the_problems_own_values(whole)
    jmopso.save(tmp_path / "run.npz", whole)
    assert jmopso.load(tmp_path / "run.npz").table(True).equals(whole.table(True))
    assert choose.knee(whole.table(True)) == choose.knee(whole)


@pytest.mark.slow
@pytest.mark.parametrize("algorithm", [GENETIC, make(AdaptiveMOPSO)], ids=["genetic", "default"])
def test_constraint_values_belong_to_their_points_where_the_objectives_repeat(algorithm):
    variables = {"order": jmopso.Permutation(4), "count": jmopso.Integer(0, 9), "spare": jmopso.Real(0, 1)}
    problem = Problem(
        lambda x: (x["count"], -x["count"]),
        variables=variables,
        constraints=lambda x: (x["spare"] - 0.9, x["order"][0] - 2),
        equalities=lambda x: x["count"] % 2,
    )
    table = minimize(problem, algorithm, steps=30).table(constraints=True)
    expected = np.column_stack([table.spare - 0.9, table["order[0]"] - 2, 0 * table.spare])
    np.testing.assert_allclose(table[["g1", "g2", "h1"]], expected, atol=1e-6)


def test_where_narrows_the_mask_and_everything_takes_it(whole, tmp_path):
    table, limit = whole.table(), 0.5
    narrow = whole.where("mass < @limit and x[1] > 0 and g2 < 0")
    assert 0 < len(narrow.table()) < len(table) and narrow.table().equals(
        table[table.mass < limit].reset_index(drop=True)
    )
    assert_same(whole.where(table.sort_values("life").mass < limit), narrow)
    jmopso.save(tmp_path / "run.npz", narrow.where("life > 200"))
    loaded = jmopso.load(tmp_path / "run.npz")
    assert loaded.front()[1][choose.nearest(loaded, {"life": 0}), 1] == table.life[table.life > 200].min()
    restarted = minimize(PROBLEM, GENETIC, start=loaded, steps=1).state.memory.best.x
    is_used = (np.asarray(whole.x)[:, None] == np.asarray(restarted)[None]).all(axis=2).any(axis=1)
    np.testing.assert_array_equal(is_used, np.asarray(loaded.mask | ~whole.mask))
    with pytest.warns(UserWarning, match=r"condition of where\(\)"):
        whole.where("mass < 0").front()


@pytest.mark.parametrize(
    ("condition", "message"),
    [
        ("weight < 1", "weight.*The columns are"),
        ("mass <", "cannot evaluate"),
        ("mass", "takes a condition"),
        ([True], "a flag for each"),
    ],
)
def test_a_bad_condition_is_refused(whole, condition, message):
    with pytest.raises((ValueError, TypeError), match=message):
        whole.where(condition)


def test_where_reads_options_extras_and_labels():
    def simulate(x):
        return {"f1": x["size"], "f2": 1 - x["size"], "shop": "x[0]" if x["size"] > 0.5 else "b"}

    variables = {"size": jmopso.Real(0, 1), "metal": jmopso.Choice(["tin", "copper"])}
    algorithms = {"a": GENETIC, "b": jmopso.SMPSO(size=SIZE)}
    results = jmopso.sweep(
        Problem(simulate, variables=variables, n_obj=2, host=True), algorithms, seeds=2, steps=1
    )
    narrow = results.where("metal == 'copper' and shop == 'x[0]' and algorithm == 'b'")
    table = narrow["b"].table()
    assert not narrow["a"].mask.any() and set(table.metal) == {"copper"} and table["size"].min() > 0.5


def test_nearest_takes_a_wish_for_only_some_objectives():
    f = np.array([[0, 9, 5], [1, 5, 9], [1, 9, 0], [4, 0, 7]])
    assert [choose.nearest(f, wish) for wish in ([None, 4, None], [1, None, None], [3, None, 7])] == [1, 2, 3]
    assert jax.jit(lambda wish: choose.nearest(f, [None, wish, None]))(4.0) == 1
    with pytest.raises(ValueError, match="aspiration is empty"):
        choose.nearest(f, [None] * 3)
