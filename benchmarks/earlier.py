"""The standard job in this checkout and at an earlier commit, timed in turns.

python benchmarks/earlier.py 5594d9f
"""

import argparse
import io
import multiprocessing
import subprocess
import sys
import tarfile
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
from common import built_in, hypervolumes, publish, setup
from suite import CASES

ROOT = Path(__file__).parents[1]
ALGORITHMS = ("AdaptiveMOPSO", "NSGA2", "MOEAD", "SMPSO", "DiversityMOPSO")


def import_from(folder: Path) -> None:
    sys.path.insert(0, str(folder))
    import jmopso

    assert Path(jmopso.__file__).is_relative_to(folder)


def sweep(algorithm: str, name: str, scored: bool = False) -> float:
    """The seconds of 64 seeds, or their median hypervolume."""
    import jax

    import jmopso

    problem, began = built_in(CASES[name]), time.perf_counter()
    result = jax.block_until_ready(jmopso.sweep(problem, getattr(jmopso, algorithm)(), seeds=64))
    return np.median(hypervolumes(result, CASES[name])) if scored else time.perf_counter() - began


def row(sides: list[ProcessPoolExecutor], algorithm: str, name: str, seconds: float) -> list:
    quality = [side.submit(sweep, algorithm, name, scored=True) for side in sides]  # and both compile
    quality, pairs = [f"{each.result():.4f}" for each in quality], []
    while len(pairs) < 6 or np.sum(pairs) < seconds:
        order = (-1) ** len(pairs)  # each goes first in turn
        pairs.append([side.submit(sweep, algorithm, name).result() for side in sides[::order]][::order])
    now, then = np.transpose(pairs)
    low, middle, high = np.percentile(now / then, [25, 50, 75])
    times = (f"{1e3 * np.median(side):.0f}" for side in (now, then))
    return [name, algorithm, *times, f"{middle:.2f} ({low:.2f} to {high:.2f})", *quality]


def main(commit: str, algorithms: list[str], problems: list[str], seconds: float, write: bool) -> None:
    archive = subprocess.run(["git", "archive", commit, "jmopso"], cwd=ROOT, capture_output=True, check=True)
    with tempfile.TemporaryDirectory() as folder:
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
            files.extractall(folder, filter="data")
        spawn = multiprocessing.get_context("spawn")
        here, there = (ProcessPoolExecutor(1, spawn, import_from, (Path(path),)) for path in (ROOT, folder))
        with here, there:
            rows = [row([here, there], each, name, seconds) for name in problems for each in algorithms]
    header = ["problem", "algorithm", "ms", f"ms at {commit}", "ratio (quartiles)", "HV", f"HV at {commit}"]
    publish("performance.md", "earlier", [header, *rows], setup(), write)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("commit")
    parser.add_argument("--algorithms", nargs="+", default=ALGORITHMS)
    parser.add_argument("--problems", nargs="+", choices=CASES, default=["zdt1", "dtlz2"], metavar="NAME")
    parser.add_argument("--seconds", type=float, default=15, help="to spend on each row")
    parser.add_argument("--write", action="store_true", help="update docs/performance.md")
    main(**vars(parser.parse_args()))
