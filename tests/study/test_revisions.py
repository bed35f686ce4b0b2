"""In tests/data/released/studies are the cells of `study(DEFAULT, MOEAD)`, as each release stored them."""

import json
import shutil
import warnings

import pytest

import jmopso
from jmopso.storage.identity import Identity
from jmopso.study import cells, pictures
from tests.helpers import ROOT

RELEASED = ROOT / "tests" / "data" / "released"
ZDT1 = jmopso.problems.get("zdt1", n_var=3)
DEFAULT, MOEAD = jmopso.AdaptiveMOPSO(size=8), jmopso.MOEAD(size=8)


def study(*algorithms):
    return jmopso.Study({"zdt1": ZDT1}, list(algorithms), seeds=2, steps=3)


@pytest.fixture
def ran(monkeypatch):
    ran, run = [], cells.run
    monkeypatch.setattr(cells, "run", lambda *cell: ran.extend(cell[1]) or run(*cell))
    monkeypatch.setattr(pictures, "draw", lambda *_: None)
    return ran


@pytest.mark.parametrize(
    ("folder", "revision", "stale"),
    [
        pytest.param("study", 3, [DEFAULT, MOEAD], marks=pytest.mark.slow),
        pytest.param("studies/dca7cd1", 3, [DEFAULT], marks=pytest.mark.slow),
        ("studies/6058138", 3, []),
        pytest.param("studies/6058138", 4, [DEFAULT], marks=pytest.mark.slow),
    ],
)
def test_an_older_cell_is_run_again_and_kept(folder, revision, stale, ran, tmp_path, monkeypatch):
    monkeypatch.setattr(jmopso.AdaptiveMOPSO, "revision", revision)
    shutil.copytree(RELEASED / folder, tmp_path, dirs_exist_ok=True)
    before = {path: path.read_bytes() for path in tmp_path.glob("cells/*")}
    for _ in range(2):
        assert not study(DEFAULT, MOEAD).run(tmp_path).failures
    assert ran == stale and all(path.read_bytes() == data for path, data in before.items())
    provenance = json.loads((tmp_path / "provenance.json").read_text())
    assert [cell["revision"] for cell in provenance["cells"]] == [revision, 2]


@pytest.mark.slow
def test_a_subclass_has_its_own_revision_and_that_of_its_base(ran, tmp_path, monkeypatch):
    class Mine(jmopso.NSGA2):
        pass

    counts = []
    for cls, revision in [(Mine, 1), (Mine, 5), (jmopso.NSGA2, 2), (jmopso.NSGA2, 1), (Mine, 1)]:
        monkeypatch.setattr(cls, "revision", revision, raising=False)
        study(Mine(size=8)).run(tmp_path)
        counts.append(len(ran))
    assert counts == [1, 2, 3, 3, 3]


def test_a_checkpoint_resumes_under_another_revision(tmp_path, monkeypatch):
    def run(until):
        stop = jmopso.Target(lambda state: state.step, until)
        return jmopso.minimize(ZDT1, MOEAD, steps=6, stop=stop, checkpoint=tmp_path / "run.npz")

    assert run(3).evaluations == 24
    monkeypatch.setattr(jmopso.MOEAD, "revision", 3)
    with pytest.warns(UserWarning, match="revision has changed from 2 to 3"):
        assert run(99).evaluations == 48
    with warnings.catch_warnings(action="error"):
        assert run(99).evaluations == 48


def test_released_ledgers_keep_their_call_labels(monkeypatch):
    def names():
        return [Identity(ZDT1, each, {}).name for each in (DEFAULT, MOEAD, jmopso.SMPSO(), None)]

    monkeypatch.setattr(jmopso.AdaptiveMOPSO, "revision", 3)
    assert names() == ["{} revision 3", "{}", "{}", "{}"]
    for cls in (jmopso.AdaptiveMOPSO, jmopso.MOEAD, jmopso.SMPSO):
        monkeypatch.setattr(cls, "revision", 4)
    assert names() == ["{} revision 4"] * 3 + ["{}"]
