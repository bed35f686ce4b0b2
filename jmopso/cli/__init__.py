"""The `jmopso` command line.

Each subcommand is a module with `add_arguments(parser)` and `execute(arguments)`, which returns the exit
status. The module's name is the subcommand's, and its docstring is the help text.
"""

import argparse
import sys
import traceback
from collections.abc import Sequence
from pathlib import Path
from typing import NoReturn

import jax

import jmopso
from jmopso.cli import reproduce, run, score, study, time, tune


class _Parser(argparse.ArgumentParser):
    """An argument parser that reports a mistake in one line, without the usage text."""

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: {message} (see {self.prog} --help)\n")


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command with these arguments, or with the process's own, and return the exit status."""
    parser = _Parser(prog="jmopso", description=jmopso.__doc__)
    parser.add_argument("--version", action="version", version=jmopso.__version__)
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for module in (run, study, tune, score, reproduce, time):
        command = commands.add_parser(
            module.__name__.rpartition(".")[2], help=module.__doc__, description=module.__doc__
        )
        module.add_arguments(command)
        command.add_argument("--debug", action="store_true", help="show a traceback for an error")
        command.set_defaults(execute=module.execute)
    arguments = parser.parse_args(argv)
    if hasattr(sys.stdout, "reconfigure"):  # a name that the terminal cannot show must not crash the output
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        return arguments.execute(arguments)
    except KeyboardInterrupt:
        print("jmopso: interrupted", file=sys.stderr)
        return 130
    except Exception as error:
        if arguments.debug:
            raise
        print(f"jmopso: {_format_error(error)}", file=sys.stderr)
        return 1


def _format_error(error: BaseException) -> str:
    """Return an error's message as one line, with its file and line if it was raised in the user's code."""
    library_paths = (
        str(Path(jmopso.__file__).parent),
        sys.prefix,
        sys.base_prefix,
        str(Path(jax.__file__).parents[1]),
        "<",
    )
    frames = [
        frame
        for each in (error, error.__cause__)
        if each
        for frame in traceback.extract_tb(each.__traceback__)
    ]
    user_frames = [frame for frame in frames if not frame.filename.startswith(library_paths)]
    location = f"{user_frames[-1].filename}, line {user_frames[-1].lineno}: " if user_frames else ""
    kind = (
        ""
        if type(error) in (ValueError, TypeError) or isinstance(error, OSError)
        else f"{type(error).__name__}: "
    )
    notes = [note for note in getattr(error, "__notes__", ()) if "JAX has removed" not in note]
    return " ".join(f"{location}{kind}{'. '.join([str(error), *notes])}".split())
