"""Batched cells, indicators recorded by name, tables of means, and the figures that compare algorithms."""

import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib import pyplot
from scipy import stats

import jmopso
from jmopso import Study, plots
from jmopso.plots.comparisons import critical_difference
from jmopso.run import job
from tests.helpers import SIZE, assert_same

ZDT1 = jmopso.problems.get("zdt1")
SWARM = jmopso.SMPSO(size=SIZE)


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    """Four tools on eight problems. `a` is always best and `d` worst, and the other two take turns."""
    rng, labels = np.random.default_rng(0), [f"p{n}" for n in range(8)]
    offsets = {"b": [0.2, 0.4] * 4, "a": [0.0] * 8, "c": [0.4, 0.2] * 4, "d": [0.6] * 8}
    tools = {
        tool: {
            label: list(offset + rng.uniform(0.2, 0.3, (6, 1, 2)))
            for label, offset in zip(labels, own, strict=True)
        }
        for tool, own in offsets.items()
    }
    out = tmp_path_factory.mktemp("saved")
    return Study(dict.fromkeys(labels, ZDT1), tools).run(out), out


def test_a_table_of_means_ends_in_the_totals(saved):
    report, _ = saved
    runs = report.table.query("problem == 'p1' and algorithm == 'c'")["igd_plus"]
    (row,) = (
        report.summary("igd_plus", form="mean").query("problem == 'p1' and algorithm == 'c'").itertuples()
    )
    assert (row.mean, row.std) == pytest.approx((stats.tmean(runs), stats.tstd(runs)))
    markdown = report.to_markdown("igd_plus", form="mean")
    assert f"{row.mean:#.4g} ({row.std:.1e}) +" in markdown and "Mean (standard deviation)" in markdown
    assert "| +/-/= |  | 8/0/0 | 4/4/0 | 0/8/0 |\n\n" in markdown
    assert "+/-/= &  & 8/0/0 & 4/4/0 & 0/8/0 \\\\\n\\hline" in report.to_latex()
    with pytest.raises(ValueError, match="unknown form"):
        report.summary(form="average")


@pytest.mark.parametrize(("count", "quantile"), [(2, 1.960), (3, 2.343), (5, 2.728), (10, 3.164)])
def test_the_critical_difference_has_the_tabulated_quantiles(count, quantile):
    assert critical_difference(count, 14) == pytest.approx(
        quantile * (count * (count + 1) / 84) ** 0.5, rel=1e-3
    )


def test_the_diagram_joins_the_algorithms_that_do_not_differ(saved):
    report, out = saved
    ax = plots.ranks(report)
    assert [text.get_text() for text in ax.texts] == [
        "a (1.00)",
        "b (2.50)",
        "c (2.50)",
        "d (4.00)",
        "CD = 1.66",
    ]
    assert [line.get_xdata().tolist() for line in ax.lines if line.get_label() == "_similar"] == [
        [1, 2.5],
        [2.5, 4],
    ]
    assert all(
        (out / f"{name}.pdf").read_bytes().startswith(b"%PDF") for name in ("ranks", "boxes", "fronts")
    )
    with pytest.raises(ValueError, match="no setting varies"):
        plots.settings(report)
    pyplot.close("all")


def test_a_grid_runs_as_one_batch_and_is_drawn_as_a_map(tmp_path, monkeypatch):
    calls, run = [], job.Job.run
    monkeypatch.setattr(
        job.Job, "run", lambda self, keys, **k: calls.append(len(keys)) or run(self, keys, **k)
    )
    grid = Study.grid(SWARM, inertia=[0.1, 0.5, 0.9], c_max=[2, 3])
    study = Study([ZDT1], grid, seeds=2, steps=4, indicator="igd_plus")
    report = study.run(tmp_path)
    assert calls == [12] and study.run(tmp_path).table.equals(report.table) and calls == [12]
    for label, algorithm in grid.items():
        assert_same(report.results["zdt1", label].f, jmopso.sweep(ZDT1, algorithm, seeds=2, steps=4).f)
    medians = report.table.pivot_table("igd_plus", "c_max", "inertia", "median")
    np.testing.assert_allclose(
        plots.settings(report, ["inertia", "c_max"]).collections[0].get_array(), medians
    )
    np.testing.assert_allclose(plots.settings(report, "inertia").lines[0].get_ydata(), medians.min())
    pyplot.close("all")


@pytest.mark.slow
def test_recorded_indicators_end_at_the_tables_values(tmp_path):
    dtlz2, names = jmopso.problems.get("dtlz2"), ["hypervolume", "igd_plus", "gd_mean", "spacing"]
    problem = jmopso.Problem(
        lambda x: jnp.stack(dtlz2.objectives(x)) * np.float32([1, -100, 1]) + 7,
        dtlz2.lower,
        dtlz2.upper,
        maximize=[False, True, False],
        true_front=lambda n: dtlz2.pareto_front(n) * [1, -100, 1] + 7,
    )
    report = Study({"p": problem}, [SWARM], seeds=2, steps=8, record=names).run(tmp_path)
    result = report.results["p", "SMPSO"]
    for name in names:
        np.testing.assert_allclose(result.history[name][:, -1], report.table[name], rtol=1e-3)
    one = jmopso.sweep(problem, {"a": SWARM, "b": SWARM}, seeds=2, steps=8, record="igd_plus")
    assert plots.convergence(one).get_ylabel() == "igd_plus"
    assert [(ax.name, ax.get_title()) for ax in plots.front(one).figure.axes] == [("3d", "a"), ("3d", "b")]
    pyplot.close("all")


def test_recording_by_name_needs_a_known_indicator_and_front():
    with pytest.raises(ValueError, match=r"true front of mine.*Hypervolume\(reference\)"):
        Study({"mine": jmopso.Problem(lambda x: x, [0, 0], 1)}, [SWARM], record="igd_plus")
    with pytest.raises(ValueError, match="Did you mean 'igd_plus'"):
        Study([ZDT1], [SWARM], record=["hypervolume", "igd+plus"])
