"""Run an algorithm on a problem for many seeds."""

import argparse
import sys
import time
import tomllib
from pathlib import Path
from typing import Any

import numpy as np

import jmopso
from jmopso import algorithms
from jmopso.storage import disk
from jmopso.study import export
from jmopso.study.sources import find_algorithm, find_problem


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "problem", help=f"my_file.py:problem, or one of: {', '.join(jmopso.problems.names())}"
    )
    parser.add_argument(
        "--algorithm",
        default="adaptive-mopso",
        help=f"my_file.py:MySwarm, or one of: {', '.join(algorithms.BY_NAME)}",
    )
    parser.add_argument("--seeds", type=int, default=8, help="how many runs (default: 8)")
    parser.add_argument("--steps", type=int, help="default: 250")
    parser.add_argument("--evaluations", type=int, help="the most for each run")
    parser.add_argument("--size", type=int, help="the number of particles")
    parser.add_argument(
        "--set", action="append", default=[], metavar="NAME=VALUE", help="a setting of the algorithm"
    )
    parser.add_argument("--n-var", type=int, help="for a built-in problem")
    parser.add_argument("--n-obj", type=int, help="for a built-in problem")
    parser.add_argument("--time-limit", type=float, metavar="SECONDS")
    parser.add_argument(
        "--checkpoint", type=Path, metavar="FILE", help="save as it goes, and carry on from this file"
    )
    parser.add_argument(
        "--ledger", type=Path, metavar="FILE", help="a CSV file of a host problem's evaluations"
    )
    parser.add_argument("--out", type=Path, default=Path("results"), metavar="DIR", help="default: results")


def execute(arguments: argparse.Namespace) -> int:
    sizes = {name: value for name in ("n_var", "n_obj") if (value := getattr(arguments, name)) is not None}
    settings = dict(map(_parse_setting, arguments.set))
    if arguments.size is not None:
        settings["size"] = arguments.size
    algorithm = find_algorithm(arguments.algorithm, settings)
    problem = find_problem(arguments.problem, sizes)
    outputs = ((arguments.out / name).resolve() for name in export.FILES)
    if arguments.checkpoint and arguments.checkpoint.resolve() in outputs:
        raise ValueError(f"--checkpoint {arguments.checkpoint} is a file that the run writes: give another")
    disk.check_writable(out := arguments.out.absolute())  # a host function may change the working directory
    began = time.perf_counter()

    def report(result: jmopso.Result) -> None:
        earlier = export.write_run(out, problem, result)
        print(export.summarise(problem, result))
        if earlier:
            print(f"Moved the files of an earlier run to {earlier}")
        page = ", explore.html" if export.write_page(out, result) else ""
        print(
            f"Wrote fronts.csv, variables.csv, front.png, front.pdf{page} and result.npz to {arguments.out}"
        )

    try:
        result = jmopso.sweep(
            problem,
            algorithm,
            seeds=arguments.seeds,
            steps=arguments.steps,
            evaluations=arguments.evaluations,
            stop=None if arguments.time_limit is None else jmopso.TimeLimit(arguments.time_limit),
            checkpoint=arguments.checkpoint,
            progress=1.0,
            ledger=arguments.ledger,
        )
    except BaseException as error:  # Ctrl-C and some errors carry the result so far
        partial = getattr(error, "result", None)
        if isinstance(partial, jmopso.Result) and partial.evaluations.any():
            print("Stopped early. What was done so far:")
            report(partial)
        raise
    seconds = time.perf_counter() - began
    print(f"{type(algorithm).__name__} on {arguments.problem}: {len(result)} seeds in {seconds:.1f} s\n")
    report(result)
    empty = np.flatnonzero(~np.asarray(result.mask).any(axis=1))
    if len(empty):
        print(
            f"jmopso: {len(empty)} of the fronts are empty: {result[empty[0]].why_empty()}", file=sys.stderr
        )
    return 0


def _parse_setting(text: str) -> tuple[str, Any]:
    """Parse `NAME=VALUE`. The value is read as TOML if it is valid TOML, and otherwise as text."""
    name, equals, value = text.partition("=")
    if not equals:
        raise ValueError(f"--set takes NAME=VALUE, such as c1=1.5 or inertia=[0.9,0.4], not {text!r}")
    try:
        return name.strip(), tomllib.loads(f"value = {value.lower()}")["value"]
    except tomllib.TOMLDecodeError:
        return name.strip(), value.strip()
