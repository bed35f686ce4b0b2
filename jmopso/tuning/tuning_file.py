"""Reading the arguments of `tune` from a TOML file, which is laid out like a study's."""

from pathlib import Path
from typing import Any

from jmopso.core import checks
from jmopso.core.variables import Choice, Integer, Real
from jmopso.study.sources import find_algorithm
from jmopso.study.study_file import open_toml, read_entries, read_problems

_REQUIRED = {
    "algorithm": '"smpso"',
    "problems": '["zdt1"]',
    "evaluations": "10000",
    "settings": "{ inertia = { real = [0, 1] } }",
}
_KEYS = (*_REQUIRED, "validate", "runs", "indicator", "key")
_RANGES = {"real": Real, "integer": Integer}


def read_tuning(path: Path) -> dict[str, Any]:
    """Return the arguments for `tune` that a TOML file gives."""
    with open_toml(path, _KEYS) as content:
        for key, example in _REQUIRED.items():
            if key not in content:
                raise ValueError(f"{key} is missing: write, say, {key} = {example} above any [table]")
        ((name, _, fixed),) = read_entries({"algorithm": [content["algorithm"]]}, "algorithm")
        if not isinstance(content["settings"], dict):
            raise ValueError(f"settings must be a table, such as settings = {_REQUIRED['settings']}")
        return content | {
            "algorithm": find_algorithm(name, fixed, path.parent, also=("name",)),
            "settings": {name: _read_range(name, entry) for name, entry in content["settings"].items()},
            "problems": read_problems(content, "problems", path.parent),
            "validate": read_problems(content, "validate", path.parent) if content.get("validate") else (),
        }


def _read_range(name: str, entry: Any) -> Any:
    """Read a table such as `{ real = [0.01, 1], log = true }`, or a list of options."""
    if isinstance(entry, list):
        return Choice([tuple(option) if isinstance(option, list) else option for option in entry])
    kinds = [kind for kind in _RANGES if isinstance(entry, dict) and kind in entry]
    if len(kinds) != 1 or not isinstance(bounds := entry[kinds[0]], list) or len(bounds) != 2:
        raise ValueError(
            f"the setting {name} must be {{ real = [lower, upper] }}, {{ integer = [lower, upper] }} "
            f"or a list of options, not {entry!r}"
        )
    options = {
        checks.one_of(f"key of {name}", key, ("log", "step", "shape")): value
        for key, value in entry.items()
        if key != kinds[0]
    }
    return _RANGES[kinds[0]](*bounds, **options)
