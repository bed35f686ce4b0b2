"""The manual's code and the files of earlier releases, in tests/data/released, still work."""

import runpy
import shutil
import warnings

import jax
import numpy as np
import pandas as pd
import pytest

import jmopso
from jmopso.algorithms import MEMORIES
from jmopso.study import cells
from tests.helpers import ROOT, output_of, start_python

RELEASED = ROOT / "tests" / "data" / "released"
WRITER = runpy.run_path(str(RELEASED / "write.py"))
SECOND = runpy.run_path(str(RELEASED / "2" / "write.py"))
THIRD = runpy.run_path(str(RELEASED / "3" / "write.py"))


def assert_no_worse(old, new):
    volumes = [jmopso.indicators.hypervolume(f, np.r_[old, new].max(axis=0) + 1) for f in (old, new)]
    assert volumes[1] > 0.98 * volumes[0]


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted(RELEASED.glob("manual/*.txt")), ids=lambda path: path.stem)
def test_the_released_manual_runs(path, tmp_path):
    shutil.copy(path, tmp_path / "page.py")
    output_of(start_python("page.py", cwd=tmp_path, MPLBACKEND="Agg"))


@pytest.mark.slow
@pytest.mark.parametrize("name", WRITER["CALLS"])
def test_a_half_finished_checkpoint_resumes(name, tmp_path):
    before = jmopso.load(shutil.copy(RELEASED / f"{name}.npz", tmp_path))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        after = WRITER["run"](name, tmp_path, until=99)
    assert ["earlier release" in str(w.message) for w in caught] == [True] * (name != "host")
    assert before.evaluations.tolist() == [48, 48] and after.evaluations.tolist() == [96, 96]
    assert after.history[0, :8].tolist() == [1, 2, 3, 4, 5, 6, 7, 8] and len(before.table())
    for (_, old), (_, new) in zip(before.fronts(), after.fronts(), strict=True):
        assert_no_worse(old, new)


@pytest.mark.slow
def test_a_study_runs_only_the_cells_whose_default_has_changed(tmp_path, monkeypatch):
    ran, run = [], cells.run
    monkeypatch.setattr(cells, "run", lambda *cell: ran.extend(map(type, cell[1])) or run(*cell))
    for _ in range(2):
        table = WRITER["study"]().run(shutil.copytree(RELEASED / "study", tmp_path, dirs_exist_ok=True)).table
    assert ran == [jmopso.AdaptiveMOPSO, jmopso.MOEAD] * 2
    kept = (table["problem"] == "zdt1") & (table["algorithm"] == "SMPSO")
    before = pd.read_csv(RELEASED / "study" / "runs.csv")
    np.testing.assert_allclose(table["hypervolume"][kept], before["hypervolume"][kept])


@pytest.mark.filterwarnings("error")
def test_a_checkpoint_of_moead_without_a_replacement_limit(tmp_path):
    def resume(**settings):
        path = shutil.copy(RELEASED / "moead.npz", tmp_path)
        return jmopso.minimize(WRITER["ZDT1"], jmopso.MOEAD(size=8, **settings), steps=12, checkpoint=path)

    with pytest.warns(UserWarning, match="default of replacements has changed from 8 to 3"):
        assert resume().evaluations == 96
    assert resume(replacements=20).evaluations == 96
    with pytest.raises(ValueError, match="replacements differs"):
        resume(replacements=2)


@pytest.mark.parametrize(
    ("cls", "setting"), [(jmopso.MOEAD, {"replacements": 20}), (jmopso.SMPSO, {"leader": "sigma"})]
)
def test_a_setting_that_a_checkpoint_leaves_out_still_counts(cls, setting, tmp_path):
    for name, (first, second) in {"a": ({}, setting), "b": (setting, {})}.items():
        jmopso.minimize(WRITER["ZDT1"], cls(size=8, **first), steps=2, checkpoint=tmp_path / name)
        with pytest.raises(ValueError, match=f"{next(iter(setting))} differs"):
            jmopso.minimize(WRITER["ZDT1"], cls(size=8, **second), steps=2, checkpoint=tmp_path / name)


def test_numpy_answers_have_at_and_block_until_ready():
    result = jmopso.minimize(WRITER["HOSTED"], jmopso.NSGA2(size=8), steps=2)
    for array in (result.f, result.x, 2 * result.f, jmopso.pareto.ranks(result.f)):
        changed = array.block_until_ready().at[0].set(7)
        assert isinstance(changed, np.ndarray) and changed.dtype == array.dtype and (changed[0] == 7).all()
        assert (changed[1:] == array[1:]).all() and (array[0] != 7).all()
    assert result.f.dtype == np.float64 and type(result.f.min()) is np.float64


@pytest.mark.slow
@pytest.mark.parametrize("name", SECOND["CALLS"])
def test_a_checkpoint_of_the_second_release_resumes(name, tmp_path):
    before = jmopso.load(shutil.copy(RELEASED / "2" / f"{name}.npz", tmp_path))
    with pytest.warns(UserWarning, match="earlier release"):
        after = SECOND["run"](name, tmp_path, until=999)
    budget = SECOND["CALLS"][name][2].get("evaluations", 12 * 40)
    assert int(before.evaluations) < 0.6 * budget and 0.95 * budget <= int(after.evaluations) <= budget
    assert_no_worse(before.front()[1], after.front()[1])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("release", "name"), [("2", "plain"), ("2", "mixed"), *(("3", n) for n in THIRD["CALLS"])]
)
def test_ask_and_tell_continue_from_a_released_state(release, name):
    problem, algorithm, _ = {"2": SECOND, "3": THIRD}[release]["CALLS"][name]
    before = jmopso.load(RELEASED / release / f"{name}.npz")
    state = before.state
    np.testing.assert_array_equal(algorithm.result(state).f, before.f)
    for _ in range(3):
        x, state = algorithm.ask(state)
        f, violation = problem.evaluate(x)
        state = algorithm.tell(state, f, violation=violation)
    assert state.step == 9
    assert_no_worse(before.front()[1], algorithm.result(state).front()[1])


@pytest.mark.slow
def test_a_ledger_of_the_second_release_is_built_on(tmp_path):
    before, calls = pd.read_csv(shutil.copy(RELEASED / "2" / "ledger.csv", tmp_path)), []
    result = SECOND["run_with_ledger"](tmp_path, calls, most=99)
    assert len(before) == 24 and len(calls) <= 16 and result.evaluations == 40
    assert_no_worse(before.iloc[:, 3:5].to_numpy(), result.front()[1])


@pytest.mark.slow
@pytest.mark.parametrize("name", THIRD["CALLS"])
def test_a_checkpoint_of_the_third_release_resumes(name, tmp_path):
    before = jmopso.load(shutil.copy(RELEASED / "3" / f"{name}.npz", tmp_path))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        after = THIRD["run"](name, tmp_path, until=999)
    assert len([w for w in caught if "earlier release" in str(w.message)]) == 1
    assert before.state.step == 6 and after.why_ended == "budget"
    assert int(after.evaluations) > 1.5 * int(before.evaluations)
    assert_no_worse(before.front()[1], after.front()[1])


def test_a_result_of_the_third_release_opens_with_its_whole_table():
    table = jmopso.load(RELEASED / "3" / "result.npz").table()
    pd.testing.assert_frame_equal(table, pd.read_csv(RELEASED / "3" / "result.csv"), check_dtype=False)


@pytest.mark.slow
def test_a_campaign_of_the_third_release_keeps_its_pending_trials(tmp_path):
    before = pd.read_csv(path := shutil.copy(RELEASED / "3" / "trials.csv", tmp_path))
    campaign = THIRD["campaign"](tmp_path)
    pd.testing.assert_frame_equal(pd.read_csv(path), before.assign(**{"ledger.number": range(1, 9)}))
    assert [(trial.number, trial.x["metal"]) for trial in campaign.pending] == [(3, "zinc"), (8, "tin")]
    assert campaign.ask().number == 9
    campaign.tell(3, [1, 99])
    shutil.copy(RELEASED / "3" / "trials.csv", tmp_path)  # from a sheet that was open during the upgrade
    assert [trial.number for trial in campaign.pending] == [8, 9] and len(pd.read_csv(path)) == 9
    result = campaign.result()
    assert (result.evaluations, result.failures) == (7, 1) and result.front()[1].tolist() == [[1, 99]]


def test_a_ledger_of_the_third_release_answers_the_same_call(tmp_path):
    before, calls = pd.read_csv(shutil.copy(RELEASED / "3" / "ledger.csv", tmp_path)), []
    result = THIRD["run_with_ledger"](tmp_path, calls)
    assert not calls and result.evaluations == 24
    assert_no_worse(before[["f1", "f2"]].to_numpy(), result.front()[1])


@pytest.mark.slow
def test_a_study_of_the_third_release_runs_only_the_default_again(tmp_path, monkeypatch):
    ran, run = [], cells.run
    monkeypatch.setattr(cells, "run", lambda *cell: ran.extend(map(type, cell[1])) or run(*cell))
    folder = shutil.copytree(RELEASED / "3" / "study", tmp_path, dirs_exist_ok=True)
    table, before = THIRD["study"]().run(folder).table, pd.read_csv(RELEASED / "3" / "study" / "runs.csv")
    kept = table["algorithm"] != "AdaptiveMOPSO"
    assert set(ran) == {jmopso.AdaptiveMOPSO} and kept.any()
    np.testing.assert_allclose(table["hypervolume"][kept], before["hypervolume"][kept])


@pytest.mark.parametrize(
    ("file", "old", "new"),
    [
        ("released/3/plain", "Walker", "SQP"),
        ("released/3/plain", "Walkers", "SQPSearch"),
        ("released/3/noisy", "Clouds", "SPSA"),
        ("released/3/noisy", "Tally", "Tally"),
        ("released/3/mixed", "Additive", "Additive"),
        ("fpo.v1", "Pack", "PredatorSwarm"),
        ("fpo-mopso.v1", "HuntingSwarm", "PredatorArchiveSwarm"),
        ("frpso.v1", "Colony", "FissionSwarm"),
    ],
)
def test_a_renamed_class_opens_as_the_current_one(file, old, new):
    path = RELEASED.parent / f"{file}.npz"
    assert f'"class": "{old}"' in np.load(path)["header"].tobytes().decode()
    (current,) = [cls for cls in MEMORIES if cls.__name__ == new]
    nodes = jax.tree.leaves(jmopso.load(path).state.memory, is_leaf=lambda node: isinstance(node, current))
    assert any(isinstance(node, current) for node in nodes)
