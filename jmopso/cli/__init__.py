"""The `jmopso` command: parse, call, print."""

import argparse
import sys
import traceback
from collections.abc import Sequence
from pathlib import Path
from typing import NoReturn

import jax

import jmopso
from jmopso.cli import reproduce, run, score, study, time


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: {message} (see {self.prog} --help)\n")


def main(argv: Sequence[str] | None = None) -> int:
    parser = _Parser(prog="jmopso", description=jmopso.__doc__)
    parser.add_argument("--version", action="version", version=jmopso.__version__)
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for module in (run, study, score, reproduce, time):
        command = commands.add_parser(
            module.__name__.rpartition(".")[2], help=module.__doc__, description=module.__doc__
        )
        module.add_arguments(command)
        command.add_argument("--debug", action="store_true", help="show a traceback for an error")
        command.set_defaults(execute=module.execute)
    arguments = parser.parse_args(argv)
    if hasattr(sys.stdout, "reconfigure"):  # a name that the terminal cannot show must not end a finished run
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        return arguments.execute(arguments)
    except KeyboardInterrupt:
        print("jmopso: interrupted", file=sys.stderr)
        return 130
    except Exception as error:
        if arguments.debug:
            raise
        print(f"jmopso: {_one_line(error)}", file=sys.stderr)
        return 1


def _one_line(error: BaseException) -> str:
    """The message, with the place in the user's own code if it was raised there."""
    library = (
        str(Path(jmopso.__file__).parent),
        sys.prefix,
        sys.base_prefix,
        str(Path(jax.__file__).parents[1]),
        "<",
    )
    frames = [frame for e in (error, error.__cause__) if e for frame in traceback.extract_tb(e.__traceback__)]
    own = [frame for frame in frames if not frame.filename.startswith(library)]
    place = f"{own[-1].filename}, line {own[-1].lineno}: " if own else ""
    kind = (
        ""
        if type(error) in (ValueError, TypeError) or isinstance(error, OSError)
        else f"{type(error).__name__}: "
    )
    notes = [note for note in getattr(error, "__notes__", ()) if "JAX has removed" not in note]
    return " ".join(f"{place}{kind}{'. '.join([str(error), *notes])}".split())
