"""Everything about the files of earlier releases: their old names, and the values that they did not record.

The rest of `storage` deals with the current format, and calls this module wherever an older file may differ.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jmopso.algorithms import MOEAD, AdaptiveMOPSO
from jmopso.algorithms.protocol import Algorithm
from jmopso.algorithms.stepping import absorb_points
from jmopso.core.points import Points
from jmopso.core.problem import Problem, Traits
from jmopso.core.result import Result
from jmopso.core.state import State

# The current name of each stored class whose name or field names have changed. The fields keep their order.
RENAMED_CLASSES = {
    "Walker": "SQP",
    "Walkers": "SQPSearch",
    "Clouds": "SPSA",
    "Pack": "PredatorSwarm",
    "HuntingSwarm": "PredatorArchiveSwarm",
    "Colony": "FissionSwarm",
    **{name: name for name in ("Additive", "Limited", "Newton", "Probes", "SPSA", "SQP", "Tally", "Trend")},
}

# Format version 1 did not have these settings. At these values they are left out of a job's description, so
# that the digests in the names of its files still match.
_LATER_SETTINGS: dict[str, dict[str, Any]] = {
    "NSGA2": {"variation": None},
    "MOEAD": {"variation": None, "replacements": 3},
    "SMPSO": {"leader": "crowding"},
    "FPOMOPSO": {"leader": "crowding"},
    "AdaptiveMOPSO": {"batch": None, "sample": None, "local_search": True, "surrogate": None},
}
_LATER_PROBLEM_SETTINGS = {"problem's variables": None, "problem's differentiable": None, "focus": None}


def get_later_settings(algorithm: object) -> dict[str, Any]:
    """Return the settings that an algorithm has gained since version 1, at the values that files omit."""
    return _LATER_SETTINGS.get(type(algorithm).__name__, {})


def infer_format_version(stored: dict[str, Any]) -> int:
    """Return the format version of a checkpoint or a study's cell. Only version 1 lacks `evidence`."""
    return 2 if "evidence" in stored else 1


def infer_settings(algorithm: object, version: int) -> dict[str, str]:
    """Return the value that each setting has when a file of that format version omits it."""
    implied = {
        name: repr(value) for name, value in (_LATER_PROBLEM_SETTINGS | get_later_settings(algorithm)).items()
    }
    if version == 1 and type(algorithm) is MOEAD:  # it had no limit on replacements
        neighbors = algorithm.neighbors or min(20, algorithm.size)
        implied["replacements"] = repr(max(algorithm.replacements, neighbors))
    return implied


def is_unrecorded(setting: str, stored_value: str) -> bool:
    """Return whether a stored setting holds no information, and so matches any value.

    Earlier releases of the default algorithm adapted to fewer budgets, and stored None for the others.
    """
    return (setting, stored_value) == ("budget", "None")  # "steps" still tells such budgets apart


def infer_revision(algorithm: object, stored: dict[str, Any], result: Result) -> str:
    """Infer the algorithm's revision for a file from before revisions were stored."""
    if isinstance(algorithm, AdaptiveMOPSO) and type(result.state.memory).__name__ == "Chain":
        return "3"
    return "2" if isinstance(algorithm, AdaptiveMOPSO | MOEAD) and infer_format_version(stored) == 2 else "1"


def has_other_warning(algorithm: object, stored: dict[str, Any]) -> bool:
    """Return whether a warning about a changed default or inner state covers this file's old revision."""
    return "revision" not in stored and isinstance(algorithm, AdaptiveMOPSO | MOEAD)


def get_unnamed_revision(algorithm: object) -> str:
    """Return the revision that a ledger's call label stands for when it includes none."""
    return "2" if isinstance(algorithm, MOEAD) else "1"


def matches_version_1(stored: dict[str, Any], problem: Problem, agrees: Callable[[Any], bool]) -> bool:
    """Check the evidence that format version 1 kept. A later file always passes.

    Version 1 kept the name of a host function, or the values of a JAX function, which `agrees` checks.
    """
    if "functions" not in stored or problem.host:
        return isinstance(stored.get("functions", ""), str)
    return not isinstance(stored["functions"], str) and agrees(stored["functions"])


def read_traits(result: Result, problem: Problem) -> Traits:
    """Return the traits stored in a checkpoint, or the problem's own for version 1, which stored none."""
    traits = result.state.space.traits
    if traits.n_focus:
        traits = dataclasses.replace(traits, n_constraints=traits.n_own_constraints, n_focus=0)
    return problem.traits if traits == Traits() else traits


def rebuild_states(algorithm: Algorithm, fresh: State, result: Result) -> State:
    """Offer each seed's stored points to its fresh state, for a checkpoint whose memory no longer fits."""
    space, dtype = result.state.space, fresh.x.dtype
    f = np.where(space.maximize, -result.f, result.f)
    columns: list[Any] = [space.layout.flatten(result.x, xp=np), f, result.violation]
    known = Points(*(column.astype(dtype) for column in columns))
    states = [
        absorb_points(algorithm, *jax.tree.map(lambda leaf, seed=seed: leaf[seed], (fresh, known)))
        for seed in range(len(f))
    ]
    return jax.tree.map(lambda *leaves: np.stack(leaves), *states)
