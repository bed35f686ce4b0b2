"""Finding the problems and algorithms that a command or a study names, built in or in a user's file."""

import dataclasses
import runpy
import sys
from pathlib import Path
from typing import Any

from jmopso import algorithms, problems
from jmopso.algorithms.base import list_settings
from jmopso.algorithms.naming import index_by_label, list_entries
from jmopso.algorithms.protocol import Algorithm
from jmopso.core import checks
from jmopso.core.problem import Problem


def make_label(name: str, settings: dict[str, Any]) -> str:
    """Return a label such as "smpso inertia=0.1"."""
    return " ".join([name, *(f"{key}={value}" for key, value in settings.items())])


def _load_from_file(source: str, folder: Path, kind: type) -> Any:
    """Run the file in `file.py:name` and return that object, or return None if `source` names no file.

    A bare `file.py` stands for the object named `problem` or `algorithm`, as `kind` says.
    """
    what = kind.__name__.lower()
    file, _, name = (f"{source}:{what}" if source.endswith(".py") else source).rpartition(":")
    if not file:
        return None
    path = folder / file
    if not path.is_file():
        raise FileNotFoundError(f"there is no file {path}")
    if str(path.resolve().parent) not in sys.path:  # so that the file can import its neighbours
        sys.path.append(str(path.resolve().parent))
    defined = runpy.run_path(str(path))
    if defined.get(name) is None:
        candidates = [
            key for key, value in defined.items() if isinstance(value, kind) or _is_subclass(value, kind)
        ]
        if not candidates:
            raise ValueError(f"{path} defines no {name!r}, and no other jmopso.{kind.__name__}")
        checks.one_of(f"{what} in {path}", name, candidates)
    return defined[name]


def _is_subclass(value: object, kind: type) -> bool:
    return isinstance(value, type) and issubclass(value, kind) and value is not kind


def find_algorithm(
    source: str, settings: dict[str, Any], folder: Path = Path(), also: tuple[str, ...] = ()
) -> Any:
    """Return the algorithm that `source` names, with the given settings.

    `source` is a built-in name, or the `file.py:name` of an algorithm, an algorithm's class or a `solve`
    function. A file's path is relative to `folder`. `also` lists other valid keys, to suggest for a misspelt
    setting.
    """
    found = _load_from_file(source, folder, Algorithm) or algorithms.by_name(source)
    if not isinstance(found, Algorithm) and not _is_subclass(found, Algorithm):
        if settings or not callable(found):
            raise TypeError(f"{source} must be a jmopso.Algorithm, or a solve function with no settings")
        return found
    known = list_settings(found)
    for setting in settings:
        checks.one_of(f"setting of {source}", setting, [*known, *also])
    return found(**settings) if isinstance(found, type) else dataclasses.replace(found, **settings)


def find_problems(
    source: str, label: str | None, sizes: dict[str, Any], folder: Path = Path()
) -> list[tuple[str, Problem]]:
    """Return the labelled problems that `source` names: one problem, or every problem of a suite."""
    if names := problems.SUITES.get(source.lower()):
        return [(make_label(name, sizes), problems.get(name, **sizes)) for name in names]
    return [(label or make_label(source, sizes), find_problem(source, sizes, folder))]


def find_problem(source: str, sizes: dict[str, Any], folder: Path = Path()) -> Problem:
    """Return the problem that `source` names, with sizes such as `n_var`.

    `source` is a built-in name, or the `file.py:name` of a `Problem` or of a function that makes one.
    """
    if (found := _load_from_file(source, folder, Problem)) is None:
        return problems.get(source, **sizes)
    if isinstance(found, Problem) and sizes:
        raise ValueError(f"{source} is a finished Problem, so {', '.join(sizes)} cannot be set")
    try:
        problem = found(**sizes) if callable(found) else found
    except TypeError as error:
        raise TypeError(
            f"{source} must be a jmopso.Problem, or a function that returns one: {error}"
        ) from error
    if not isinstance(problem, Problem):
        raise TypeError(f"{source} must be a jmopso.Problem, or a function that returns one, not {problem!r}")
    return problem


def resolve_problems(given: Any, kind: str = "problems") -> dict[str, Problem]:
    """Resolve a list or a dict of problems or names to problems by label."""
    named = []
    for label, entry in list_entries(kind, given):
        if not isinstance(entry, str | Problem):
            raise TypeError(f"each of {kind} must be a name or a Problem, not {entry!r}")
        if isinstance(entry, Problem):
            named.append((entry.name or "Problem" if label is None else label, entry))
        else:
            named += find_problems(entry, label, {})
    return index_by_label(kind, named)
