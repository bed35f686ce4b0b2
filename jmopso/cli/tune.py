"""Tune an algorithm's settings, as a TOML file describes."""

import argparse
from pathlib import Path

import jmopso


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", type=Path)
    parser.add_argument("--out", type=Path, metavar="DIR", help="default: FILE-results, beside the file")


def execute(arguments: argparse.Namespace) -> int:
    # These import pandas, which the other commands need not wait for.
    from jmopso.storage.disk import check_writable
    from jmopso.tuning.tuned import Tuned, write_tuned
    from jmopso.tuning.tuning_file import read_tuning

    given = read_tuning(arguments.file)
    out = (arguments.out or arguments.file.with_name(f"{arguments.file.stem}-results")).absolute()
    check_writable(out)

    def report(tuned: Tuned) -> None:
        print(f"{tuned}\n")
        if earlier := write_tuned(out, tuned):
            print(f"Moved the files of an earlier tuning to {earlier}")
        print(f"Wrote the tables and the map of settings to {out}")

    try:
        tuned = jmopso.tune(**given, progress=1.0)
    except BaseException as error:  # Ctrl-C and other errors carry the best settings so far
        if isinstance(partial := getattr(error, "result", None), Tuned):
            report(partial)
        raise
    report(tuned)
    return 0
