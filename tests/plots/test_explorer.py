"""The explorer, driven in headless Chromium, and its static form."""

import base64
import dataclasses
import re
import shutil
import sys
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

import jmopso
from jmopso import Choice, Real, plots
from jmopso.plots import explorer

HOSTILE = "</script><img src=x onerror=alert(1)>"
pytestmark = pytest.mark.xdist_group("explorer")


@pytest.fixture(scope="module")
def result():
    def simulate(x):
        return {"mass": x["size"], "life <b>": x["size"] ** 2, "cost": x["rate"], "note": '=SUM(1), "é"'}

    variables = {
        "size": Real(0, 1),
        "rate": Real(1e-4, 1, log=True),
        "metal": Choice(["tin", HOSTILE, "=1+1"]),
    }
    names = ["mass", "life <b>", "cost"]
    problem = jmopso.Problem(
        simulate, variables=variables, names=names, maximize=[False, True, False], host=True
    )
    return jmopso.minimize(problem, jmopso.NSGA2(size=60), steps=1)


@pytest.fixture(scope="module")
def browser():
    from playwright.sync_api import sync_playwright

    with (
        sync_playwright() as playwright
    ):  # without a system's Chromium, `playwright install chromium` brings one
        yield playwright.chromium.launch(executable_path=shutil.which("chromium"))


def brush(page, axis, bottom, top):
    box = page.locator(".axis-brush .background").nth(axis).bounding_box()
    page.mouse.move(box["x"] + box["width"] / 2, box["y"] + (1 - top) * box["height"])
    page.mouse.down()
    page.mouse.move(box["x"] + box["width"] / 2, box["y"] + (1 - bottom) * box["height"], steps=4)
    page.mouse.up()


def wait_for_fewer(frame, count):
    frame.locator("tbody tr").nth(count - 1).wait_for(state="detached")
    return list(map(int, frame.locator("tbody td:first-child").all_inner_texts()))


@pytest.mark.slow
def test_brushing_selects_the_rows_of_the_table_and_of_the_csv(result, browser, tmp_path):
    page, events = browser.new_page(viewport={"width": 1200, "height": 900}, offline=True), []
    for event in ("pageerror", "dialog", "request"):
        page.on(event, lambda each: events.append(getattr(each, "url", each)))
    plots.explore(result, tmp_path / "page.html")
    page.goto((tmp_path / "page.html").as_uri())
    page.wait_for_selector("body[data-ready]")
    table = result.table()
    assert page.locator("tbody tr").count() == len(table) and HOSTILE in page.locator("tbody").text_content()
    labels = page.locator("#axes").text_content()
    assert all(text in labels for text in ("life <b>↑ max", "ratelog scale", "0.001", "tin"))

    brush(page, 0, 0.25, 0.75)
    rows = wait_for_fewer(page, len(table))
    low, high = page.evaluate("byId('axes').data[0].dimensions[0].constraintrange")
    assert (np.array([low, high]) - table.mass.min()) / np.ptp(table.mass) == pytest.approx(
        [0.25, 0.75], abs=0.02
    )
    assert rows == table.index[table.mass.between(low, high)].tolist()
    brush(page, 3, 0.005, 0.2)  # the first option
    rows = wait_for_fewer(page, len(rows))
    expected = table[table.mass.between(low, high) & (table.metal == "tin")]
    assert rows == expected.index.tolist() == page.evaluate("byId('scatter').data[0].selectedpoints")

    def save():
        with page.expect_download() as download:
            page.click("#save")
        return pd.read_csv(download.value.path())

    saved = save()
    np.testing.assert_allclose(
        saved[["size", "rate", *result.names]], expected[["size", "rate", *result.names]], rtol=1e-12
    )
    assert set(saved.note) == {'\'=SUM(1), "é"'}
    page.click("#clear")
    assert set(save().metal) == {"tin", HOSTILE, "'=1+1"}

    page.select_option("#y", label="rate")
    box = page.locator("#scatter .nsewdrag").bounding_box()
    page.mouse.move(box["x"] + 3, box["y"] + 3)
    page.mouse.down()
    page.mouse.move(box["x"] + box["width"] / 2, box["y"] + box["height"] - 2, steps=4)
    page.mouse.up()
    rows = wait_for_fewer(page, len(table))
    assert rows and table.mass[rows].max() < table.mass.drop(rows).min()
    assert [each for each in events if not str(each).startswith(("file:", "blob:"))] == []


@pytest.mark.slow
def test_the_page_works_in_a_notebooks_frame(result, browser):
    page = browser.new_page(offline=True)
    page.set_content(plots.explore(result)._repr_html_())
    frame = page.frame_locator("iframe")
    frame.locator("body[data-ready]").wait_for()
    with page.expect_download() as download:
        frame.locator("#save").click()
    assert len(pd.read_csv(download.value.path())) == result.mask.sum()


def test_it_shows_a_few_of_many_variables_and_says_so(monkeypatch):
    result = jmopso.minimize(jmopso.problems.get("zdt1"), jmopso.NSGA2(size=20), steps=5)
    page = plots.explore(result).html
    assert (
        "shows 8 of 30 variables" in page and page.count('"role":"variable"') == 8 and '"name":"x[0]"' in page
    )
    monkeypatch.setattr(explorer, "_MAX_CELLS", 30 * int(result.mask.sum()))
    assert plots.explore(result).html == page
    monkeypatch.setattr(explorer, "_MAX_CELLS", explorer._MAX_CELLS - 1)
    with pytest.raises(ValueError, match="narrow it with"):
        plots.explore(result)


def test_bad_input_is_refused(result, monkeypatch):
    for draw in (plots.explore, plots.matrix):
        with pytest.raises(ValueError, match="front is empty"):
            draw(result.where("mass < 0"))
        with pytest.raises(TypeError, match="draws a Result"):
            draw(result.table())
    with pytest.raises(ValueError, match="Did you mean 'metal'"):
        plots.matrix(result, color="metals")
    monkeypatch.setitem(sys.modules, "plotly.offline", None)
    with pytest.raises(ImportError, match=r'pip install "jmopso\[explore\]"'):
        plots.explore(result)


def test_a_matrix_has_a_panel_for_each_pair(result):
    table, figure = result.table(), plots.matrix(result, color="rate")
    for ax, pair in zip(
        figure.axes, [["mass", "life <b>"], ["mass", "cost"], ["life <b>", "cost"]], strict=False
    ):
        np.testing.assert_array_equal(ax.collections[0].get_offsets(), table[pair])
        np.testing.assert_array_equal(ax.collections[0].get_array(), table.rate)
    assert figure.axes[0].get_ylabel() == "life <b> (maximised)" and figure.axes[3].get_yscale() == "log"
    figure = plots.matrix(result, color="metal")
    assert [text.get_text() for text in figure.legends[0].get_texts()] == ["tin", HOSTILE, "=1+1"]
    assert len(figure.axes[0].collections[0].get_offsets()) == (table.metal == "tin").sum()
    pyplot.close("all")


def test_a_result_shows_a_picture_above_its_table(result):
    (picture,) = re.findall(r'^<img [^>]*base64,([^"]+)"><table>', result._repr_html_())
    svg = ElementTree.fromstring(base64.b64decode(picture))
    assert len(svg.findall(".//{*}polyline")) == result.mask.sum() and "life <b>" in "".join(svg.itertext())
    assert "<img" not in dataclasses.replace(result, mask=result.mask & False)._repr_html_()
