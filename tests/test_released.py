"""The manual's code and the files of earlier releases, in tests/data/released, still work."""

import runpy
import shutil
import warnings

import numpy as np
import pandas as pd
import pytest

import jmopso
from jmopso.study import cells
from tests.helpers import ROOT, output_of, start_python

RELEASED = ROOT / "tests" / "data" / "released"
WRITER = runpy.run_path(str(RELEASED / "write.py"))
SECOND = runpy.run_path(str(RELEASED / "2" / "write.py"))


def assert_no_worse(old, new):
    volumes = [jmopso.indicators.hypervolume(f, np.r_[old, new].max(axis=0) + 1) for f in (old, new)]
    assert volumes[1] > 0.98 * volumes[0]


@pytest.mark.parametrize("path", sorted(RELEASED.glob("manual/*.txt")), ids=lambda path: path.stem)
def test_the_released_manual_runs(path, tmp_path):
    shutil.copy(path, tmp_path / "page.py")
    output_of(start_python("page.py", cwd=tmp_path, MPLBACKEND="Agg"))


@pytest.mark.parametrize("name", WRITER["CALLS"])
def test_a_half_finished_checkpoint_carries_on(name, tmp_path):
    before = jmopso.load(shutil.copy(RELEASED / f"{name}.npz", tmp_path))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        after = WRITER["run"](name, tmp_path, until=99)
    assert ["earlier release" in str(w.message) for w in caught] == [True] * (name != "host")
    assert before.evaluations.tolist() == [48, 48] and after.evaluations.tolist() == [96, 96]
    assert after.history[0, :8].tolist() == [1, 2, 3, 4, 5, 6, 7, 8] and len(before.table())
    for (_, old), (_, new) in zip(before.fronts(), after.fronts(), strict=True):
        assert_no_worse(old, new)


def test_a_study_folder_is_not_run_again(tmp_path, monkeypatch):
    monkeypatch.setattr(cells, "run", lambda *_: pytest.fail("it ran a cell"))
    table = WRITER["study"]().run(shutil.copytree(RELEASED / "study", tmp_path / "study")).table
    np.testing.assert_allclose(
        table["hypervolume"], pd.read_csv(RELEASED / "study" / "runs.csv")["hypervolume"]
    )


@pytest.mark.parametrize("name", SECOND["CALLS"])
def test_a_checkpoint_of_the_second_release_carries_on(name, tmp_path):
    before = jmopso.load(shutil.copy(RELEASED / "2" / f"{name}.npz", tmp_path))
    with pytest.warns(UserWarning, match="earlier release"):
        after = SECOND["run"](name, tmp_path, until=999)
    budget = SECOND["CALLS"][name][2].get("evaluations", 12 * 40)
    assert int(before.evaluations) < 0.6 * budget and 0.95 * budget <= int(after.evaluations) <= budget
    assert_no_worse(before.front()[1], after.front()[1])


@pytest.mark.parametrize("name", ["plain", "mixed"])
def test_ask_and_tell_go_on_from_a_state_of_the_second_release(name):
    (problem, algorithm, _), before = SECOND["CALLS"][name], jmopso.load(RELEASED / "2" / f"{name}.npz")
    state = before.state
    for _ in range(3):
        x, state = algorithm.ask(state)
        f, violation = problem.evaluate(x)
        state = algorithm.tell(state, f, violation=violation)
    assert state.step == 9
    assert_no_worse(before.front()[1], algorithm.result(state).front()[1])


def test_a_ledger_of_the_second_release_is_built_on(tmp_path):
    before, calls = pd.read_csv(shutil.copy(RELEASED / "2" / "ledger.csv", tmp_path)), []
    result = SECOND["run_with_ledger"](tmp_path, calls, most=99)
    assert len(before) == 24 and len(calls) <= 16 and result.evaluations == 40
    assert_no_worse(before.iloc[:, 3:5].to_numpy(), result.front()[1])
