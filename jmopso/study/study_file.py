"""Reading a study from a TOML file, and expanding grids of settings."""

import contextlib
import dataclasses
import itertools
import math
import tomllib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from jmopso.algorithms.base import list_settings
from jmopso.algorithms.naming import index_by_label
from jmopso.algorithms.protocol import Algorithm
from jmopso.core import checks
from jmopso.core.problem import Problem
from jmopso.study.external import SavedFronts
from jmopso.study.sources import find_algorithm, find_problems, make_label

_MAX_CELLS = 100_000
_KEYS = ("problems", "algorithms", "seeds", "steps", "evaluations", "indicator", "record")


@contextlib.contextmanager
def open_toml(path: Path, keys: Sequence[str]) -> Iterator[dict[str, Any]]:
    """Yield the content of a TOML file with these keys. An error in the block gets the file's name."""
    data = path.read_bytes()
    try:
        content = tomllib.loads(
            data.decode("utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
        )
        for key in content:
            checks.one_of("key", key, keys)
        yield content
    except UnicodeDecodeError as error:
        line = data[: error.start].count(b"\n") + 1
        raise ValueError(
            f"{path}: line {line} is not UTF-8, which TOML must be: save the file as UTF-8"
        ) from None
    except (ValueError, TypeError) as error:
        raise ValueError(f"{path}: {error}") from error


def read_study(path: Path) -> dict[str, Any]:
    """Return the arguments for `Study` that a TOML file gives."""
    with open_toml(path, _KEYS) as content:
        problems, named = read_problems(content, "problems", path.parent), list[tuple[str, Any]]()
        for name, label, settings in read_entries(content, "algorithms"):
            if "fronts" in settings:
                named.append((label or name, SavedFronts(path.parent / settings["fronts"])))
                continue
            grid = settings.pop("grid", {})
            algorithm = find_algorithm(name, settings, path.parent, also=("name", "label", "grid", "fronts"))
            named += expand_grid(label or make_label(name, settings), algorithm, grid)
            check_cell_count(len(problems) * len(named))
        return content | {"problems": problems, "algorithms": index_by_label("algorithms", named)}


def read_problems(content: dict[str, Any], key: str, folder: Path) -> dict[str, Problem]:
    """Return the problems that are listed under `key`, by label."""
    problems = []
    for name, label, sizes in read_entries(content, key):
        for size in sizes if ".py" not in name else ():
            checks.one_of(f"key of problem {name}", size, ("name", "label", "n_var", "n_obj", "k", "period"))
        problems += find_problems(name, label, sizes, folder)
    return index_by_label(key, problems)


def read_entries(content: dict[str, Any], key: str) -> list[tuple[str, str, dict[str, Any]]]:
    """Return the name, the label ("" if there is none) and the other settings of each entry under `key`."""
    if not isinstance(content.get(key), list):
        raise ValueError(f'{key} must be a list, such as {key} = ["name", {{ name = "other" }}]')
    entries = []
    for entry in content[key]:
        entry = dict(entry) if isinstance(entry, dict) else {"name": entry}
        if not isinstance(entry.get("name"), str):
            raise ValueError(f"each of {key} needs a 'name', and {entry} has none")
        entries.append((entry.pop("name"), str(entry.pop("label", "")), entry))
    return entries


def check_cell_count(count: int) -> None:
    """Raise a `ValueError` if a study would have too many cells."""
    if count > _MAX_CELLS:
        raise ValueError(f"{count:,} cells is over a study's limit of {_MAX_CELLS:,}: use a coarser grid")


def expand_grid(label: str, algorithm: Algorithm, grid: Any) -> list[tuple[str, Algorithm]]:
    """Return a labelled copy of the algorithm for each combination of the grid's values."""
    if not isinstance(grid, dict) or not all(
        isinstance(values, list | tuple) and values for values in grid.values()
    ):
        raise ValueError(f"a grid must map each setting to a list of values, not {grid!r}")
    if not grid:
        return [(label, algorithm)]
    check_cell_count(math.prod(map(len, grid.values())))
    for setting in grid:
        checks.one_of(f"setting of {label}", setting, list_settings(algorithm))
    combinations = (dict(zip(grid, values, strict=True)) for values in itertools.product(*grid.values()))
    return [
        (make_label(label, settings), dataclasses.replace(algorithm, **settings)) for settings in combinations
    ]
