"""`focus=` beside constraints written by hand and pymoo's R-NSGA-III, and the picture of the explorer."""

import io
import shutil
import tempfile
from pathlib import Path

import jax.numpy as jnp
import numpy as np

import jmopso
from benchmarks.common.machine import describe_machine
from benchmarks.common.tables import DOCS, Table
from benchmarks.common.timing import time_call
from benchmarks.problems.heat_sink import make_heat_sink

EVALUATIONS, SEEDS, N_OBJ = 25_000, 5, 5
REGIONS = {"three objectives": [0.3, 0.5, 0.4, None, None], "all five": [0.4, 0.5, 0.5, 0.6, 0.7]}
NADIR = 1.1  # bounds the hypervolume where the focus does not
DIRECTIONS = 126  # around R-NSGA-III's reference point. It must be a lattice's size, and the one below is 70


def run_rnsga3(limits: np.ndarray, seed: int, mu: float) -> np.ndarray:
    """Aim at the middle of the region's part of the true front, which a real user would not know."""
    from pymoo.algorithms.moo.rnsga3 import RNSGA3
    from pymoo.optimize import minimize
    from pymoo.problems import get_problem

    sphere = abs(np.random.default_rng(0).normal(size=(100_000, N_OBJ)))
    sphere /= np.linalg.norm(sphere, axis=1, keepdims=True)
    middle = sphere[(sphere <= limits).all(axis=1)].mean(axis=0)
    algorithm = RNSGA3(ref_points=middle[None], pop_per_ref_point=DIRECTIONS, mu=mu)
    problem = get_problem("dtlz2", n_var=N_OBJ + 9, n_obj=N_OBJ)
    return minimize(problem, algorithm, ("n_eval", EVALUATIONS), seed=seed).pop.get("F")


def measure_focus() -> Table:
    dtlz2 = jmopso.problems.get("dtlz2", n_obj=N_OBJ, n_var=N_OBJ + 9)
    rows = [["Limits on", "Method", "Points inside", "Hypervolume inside, times 1,000", "Seconds"]]

    def with_constraints(x, limits):
        f = jnp.stack(dtlz2.objectives(x))
        return f, f - limits

    def run(problem, seed, **options):
        return jmopso.minimize(problem, key=seed, evaluations=EVALUATIONS, **options).front()[1]

    for name, focus in REGIONS.items():
        limits = np.array([NADIR if limit is None else limit for limit in focus])
        by_hand = jmopso.Problem(with_constraints, dtlz2.lower, dtlz2.upper, constraints=True, args=limits)
        methods = {
            "The default, with no focus": lambda seed: run(dtlz2, seed),
            "The default, with `focus=`": lambda seed, focus=focus: run(dtlz2, seed, focus=focus),
            "The default, with constraints by hand": lambda seed, problem=by_hand: run(problem, seed),
            **{
                f"pymoo's R-NSGA-III, `mu={mu}`": lambda seed, mu=mu, limits=limits: run_rnsga3(
                    limits, seed, mu
                )
                for mu in (0.1, 0.3)
            },
        }
        for index, (label, method) in enumerate(methods.items()):
            fronts, seconds = zip(*(time_call(method, seed) for seed in range(SEEDS)), strict=True)
            inside = np.median([(f <= limits.astype(f.dtype)).all(axis=1).sum() for f in fronts])
            volume = np.median([jmopso.indicators.hypervolume(f, limits) for f in fronts])
            count = f"{inside:.0f} of {np.median(list(map(len, fronts))):.0f}"
            rows.append(
                ["" if index else name, label, count, f"{1000 * volume:.3g}", f"{np.median(seconds):.2f}"]
            )
    return Table(rows, f"Medians of {SEEDS} seeds, and so of warm times. {describe_machine('pymoo')}")


def draw_explorer() -> None:
    from PIL import Image
    from playwright.sync_api import sync_playwright

    result = jmopso.minimize(make_heat_sink(), jmopso.AdaptiveMOPSO(size=300), focus={"temperature": 80})
    with tempfile.TemporaryDirectory() as folder, sync_playwright() as playwright:
        jmopso.plots.explore(result, path := Path(folder) / "page.html")
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        page = browser.new_page(viewport={"width": 1280, "height": 860})
        page.goto(path.as_uri())
        page.wait_for_selector("body[data-ready]")
        for axis, (bottom, top) in {1: (0.01, 0.25), 3: (0.01, 0.5)}.items():
            box = page.locator(".axis-brush .background").nth(axis).bounding_box()
            page.mouse.move(box["x"] + box["width"] / 2, box["y"] + (1 - top) * box["height"])
            page.mouse.down()
            page.mouse.move(box["x"] + box["width"] / 2, box["y"] + (1 - bottom) * box["height"], steps=5)
            page.mouse.up()
        page.wait_for_timeout(1000)
        Image.open(io.BytesIO(page.screenshot())).convert("RGB").quantize(128).save(
            DOCS / "explorer.png", optimize=True
        )
