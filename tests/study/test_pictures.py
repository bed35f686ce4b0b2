import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure

import jmopso
from jmopso import Study, plots
from jmopso.study import pictures

ZDT1 = jmopso.problems.get("zdt1", n_var=2)
FRONT = np.array([[0.0, 1.0], [1.0, 0.0]])


@pytest.fixture
def drawn(monkeypatch):
    figures = {}
    monkeypatch.setattr(Figure, "savefig", lambda figure, path, **_: figures.update({path.stem: figure}))
    return figures


def caption(figure):
    return " ".join(figure.get_supxlabel().split())


@pytest.mark.parametrize("count", [8, 9, 27])
def test_a_picture_says_which_algorithms_it_leaves_out(count, drawn, tmp_path):
    Study([ZDT1], {f"a{n}": {"zdt1": FRONT + n} for n in range(count)}, seeds=1).run(tmp_path)
    said = caption(drawn["fronts"])
    assert said.startswith(f"Shows the first 8 of {count} algorithms. Left out for room: a8") or count == 8
    assert bool(said) == (count > 8) and not caption(drawn["boxes"])


def test_figures_name_omitted_problems_failed_cells_and_empty_fronts(drawn, tmp_path, monkeypatch):
    monkeypatch.setattr(pictures, "_MAX_DRAWN", 2)
    single = jmopso.Problem(lambda x: x[0], [0], [1], host=True, n_obj=1)
    tools = {"a": {"p": [FRONT[:0]] * 2, "q": [[1.0]], "r": FRONT}, "b": {"p": FRONT, "r": FRONT}}
    Study({"p": ZDT1, "q": single, "r": ZDT1}, tools, seeds=1, indicator="igd_plus").run(tmp_path)
    assert "failed: b on q" in caption(drawn.pop("ranks"))  # it ranks over all the other problems
    for figure in drawn.values():
        assert "first 2 of 3 problems" in caption(figure) and "failed: b on q" in caption(figure)
    assert "one objective: q" in caption(drawn["fronts"])
    assert "a (empty)" in [text.get_text() for text in drawn["fronts"].axes[0].get_legend().get_texts()]
    assert "2 of 2 not finite" in drawn["boxes"].axes[0].get_yticklabels()[0].get_text()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("record", "labels", "said"),
    [
        (lambda s: {"step": s.step, "twice": 2 * s.step, "x": s.x}, ["step", "twice"], "arrays: x"),
        (lambda s: (s.step, 2 * s.step), ["recorded value 0", "recorded value 1"], ""),
        (lambda s: s.step * jnp.arange(1, 8), [f"recorded value[{n}]" for n in range(6)], "6 of 7 recorded"),
    ],
)
def test_each_recorded_measure_has_a_panel(record, labels, said, drawn, tmp_path):
    tools = {"ours": jmopso.NSGA2(size=8), "saved": {"zdt1": FRONT}}
    report = Study([ZDT1], tools, seeds=2, steps=3, record=record).run(tmp_path)
    figure = drawn["convergence"]
    assert [ax.get_ylabel() for ax in figure.axes] == labels
    assert figure.axes[1].lines[0].get_xydata().tolist() == [[8, 2], [16, 4], [24, 6]]
    assert said in caption(figure) and "recording nothing: saved" in caption(figure)
    assert plots.convergence(report.results["zdt1", "ours"]).lines[1].get_label() == labels[1]
    pyplot.close("all")
