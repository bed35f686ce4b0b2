import numpy as np
import pytest
from pymoo.algorithms.moo.nsga2 import NSGA2
from pymoo.optimize import minimize

import jmopso
from jmopso import Study

SWARM = jmopso.DiversityMOPSO(size=20)
ZDT1 = jmopso.problems.get("zdt1", n_var=2)


def with_pymoo(problem, *, seed, evaluations):
    return minimize(jmopso.to_pymoo(problem), NSGA2(30), ("n_eval", evaluations), seed=seed).X


@pytest.mark.slow
def test_all_tools_share_one_table(tmp_path):
    calls = []

    def oracle(problem, *, seed, evaluations):
        calls.append(seed)
        return np.c_[np.linspace(0, 1, 50), np.zeros(50)]

    exact = np.asarray(ZDT1.evaluate(oracle(ZDT1, seed=None, evaluations=0))[0])
    (tmp_path / "zdt1.txt").write_text("\n\n".join("\n".join(f"{a} {b}" for a, b in exact) for _ in range(3)))
    tools = {"ours": SWARM, "pymoo": with_pymoo, "oracle": oracle, "saved": f"{tmp_path}/{{problem}}.txt"}
    tools |= {"folder": tmp_path, "arrays": {"zdt1": [exact, exact]}, "broken": lambda problem, **_: [[9, 9]]}
    for _ in range(2):
        report = Study([ZDT1], tools, seeds=2, evaluations=100).run(tmp_path / "out")
    runs = report.table.groupby("algorithm", sort=False)
    assert calls == [None, 0, 1] and runs.size().tolist() == [2, 2, 2, 3, 3, 2]
    np.testing.assert_array_equal(runs["evaluations"].mean(), [100, 120, *[np.nan] * 4])
    np.testing.assert_allclose(
        runs["hypervolume"].median()[2:], jmopso.indicators.hypervolume(exact, [1.1] * 2) / 1.21
    )
    assert "unknown" in repr(report) and "within the bounds" in report.failures["zdt1", "broken"]


def test_pymoo_solves_a_mixed_maximised_constrained_problem(tmp_path):
    variables = {"rate": jmopso.Real(1e-3, 10, log=True), "metal": jmopso.Choice(["tin", "gold"])}
    problem = jmopso.Problem(
        lambda x: (x["rate"], (x["metal"] == "gold") - x["rate"]),
        variables=variables,
        constraints=lambda x: x["rate"] - 2,
        maximize=True,
        host=True,
        n_obj=2,
    )
    (result,) = Study([problem], [with_pymoo], seeds=1, evaluations=600).run(tmp_path).results.values()
    table = result.table()
    assert (table["metal"] == "gold").mean() > 0.9 and 1.8 < table["rate"].max() <= 2


def test_a_study_file_names_suites_own_classes_and_saved_fronts(tmp_path):
    (tmp_path / "mine.py").write_text("import jmopso\nclass Mine(jmopso.NSGA2):\n    boldness: float = 1.0\n")
    (tmp_path / "study.toml").write_text(
        """problems = ["mw", { name = "zdt", n_var = 5 }]
        algorithms = [
            { name = "mine.py:Mine", size = 9, grid = { boldness = [1, 2] } },
            { name = "c++", fronts = "saved" },
        ]"""
    )
    study = Study.from_file(tmp_path / "study.toml")
    assert len(study._problems) == 19 and study._problems["zdt6 n_var=5"].n_var == 5
    assert [getattr(tool, "boldness", None) for tool in study._algorithms.values()] == [1, 2, None]
    with pytest.raises(TypeError, match="solve function"):
        Study(["zdt1"], [jmopso.NSGA2])
