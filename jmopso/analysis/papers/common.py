"""What the experiments share."""

from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, TypeVar

import jax

from jmopso.algorithms.protocol import Algorithm
from jmopso.analysis import tables
from jmopso.problem import Problem
from jmopso.result import Result
from jmopso.run.api import sweep
from jmopso.run.progress import bar

Key = TypeVar("Key")


def sweep_all(jobs: Mapping[Key, tuple[Problem, Algorithm, dict[str, Any]]], seeds: int) -> dict[Key, Result]:
    """Two sweeps at a time: compiling takes longer than running here, and uses little more than one core."""
    pool, results = ThreadPoolExecutor(2), {}
    try:
        futures = {key: pool.submit(sweep, *job[:2], seeds=seeds, **job[2]) for key, job in jobs.items()}
        with bar(len(jobs), "sweeps", 2.0) as shown:
            for key, future in futures.items():
                results[key] = jax.device_get(future.result())
                shown.update()
    finally:
        pool.shutdown(cancel_futures=True)
    return results


def write_table(out: Path, name: str, rows: list[list[Any]], caption: str) -> str:
    text = f"{caption}\n\n{tables.markdown(rows)}"
    (out / f"{name}.md").write_text(text, encoding="utf-8")
    (out / f"{name}.csv").write_text(tables.comma_separated(rows), encoding="utf-8")
    return text
