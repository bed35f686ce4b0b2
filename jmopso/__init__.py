"""Multi-objective optimisation on JAX, with particle swarms and evolutionary algorithms.

Describe what to optimise as a `Problem`, or take a benchmark from `problems`. `minimize` runs an algorithm on
it and returns a `Result`, whose `front()` and `table()` give the Pareto front. Without an algorithm, it uses
the default, `AdaptiveMOPSO`.

- `Real`, `Integer`, `Choice`, `Binary` and `Permutation` declare mixed variables.
- `sweep` runs many seeds and settings at once, `Study` compares algorithms over several problems, and `tune`
  searches for an algorithm's best settings.
- `Campaign`, or an algorithm's `ask` and `tell`, lets you evaluate the points yourself.
- `indicators`, `pareto`, `choose` and `plots` measure, sort, pick from and draw a front.
- `Algorithm` and `parts` are for writing your own algorithm.

Examples:
    >>> import jmopso
    >>> problem = jmopso.problems.get("zdt1")  # or jmopso.Problem(objectives, lower, upper)
    >>> result = jmopso.minimize(problem, jmopso.NSGA2(size=20), steps=5)
    >>> x, f = result.front()  # the non-dominated points and their objectives
    >>> x.shape[1], f.shape[1], int(result.evaluations)
    (30, 2, 100)
"""

import importlib
from typing import TYPE_CHECKING, Any

from jmopso import indicators, pareto, parts, problems
from jmopso.algorithms.adaptive_mopso import AdaptiveMOPSO
from jmopso.algorithms.archive_mopso import ArchiveMOPSO
from jmopso.algorithms.cmopso import CMOPSO
from jmopso.algorithms.diversity_mopso import DiversityMOPSO
from jmopso.algorithms.fpo import FPO, FPOMOPSO
from jmopso.algorithms.frpso import FRPSO
from jmopso.algorithms.moead import MOEAD
from jmopso.algorithms.nsga2 import NSGA2
from jmopso.algorithms.nsga3 import NSGA3
from jmopso.algorithms.pareto_descent import ParetoDescent
from jmopso.algorithms.protocol import Algorithm
from jmopso.algorithms.pso import PSO
from jmopso.algorithms.smpso import SMPSO
from jmopso.algorithms.smsemoa import SMSEMOA
from jmopso.core.problem import Problem
from jmopso.core.result import Result
from jmopso.core.state import State
from jmopso.core.variables import Binary, Choice, Integer, Permutation, Real
from jmopso.fronts import choose
from jmopso.problems.pymoo_adapter import from_pymoo, to_pymoo
from jmopso.run.api import minimize, sweep
from jmopso.run.options import Checkpoint, Hypervolume, Record, Stagnation, Target, TimeLimit
from jmopso.storage.files import load, save

if TYPE_CHECKING:
    from jmopso import plots
    from jmopso.algorithms.contract import check_algorithm
    from jmopso.fronts.front_files import read_fronts
    from jmopso.host.campaign import Campaign
    from jmopso.papers.periodic import periodic_points
    from jmopso.refine.optimum import optimum
    from jmopso.refine.polish import polish
    from jmopso.study.study import Study
    from jmopso.tuning.tuner import tune

__version__ = "0.4.0"

__all__ = [
    "CMOPSO",
    "FPO",
    "FPOMOPSO",
    "FRPSO",
    "MOEAD",
    "NSGA2",
    "NSGA3",
    "PSO",
    "SMPSO",
    "SMSEMOA",
    "AdaptiveMOPSO",
    "Algorithm",
    "ArchiveMOPSO",
    "Binary",
    "Campaign",
    "Checkpoint",
    "Choice",
    "DiversityMOPSO",
    "Hypervolume",
    "Integer",
    "ParetoDescent",
    "Permutation",
    "Problem",
    "Real",
    "Record",
    "Result",
    "Stagnation",
    "State",
    "Study",
    "Target",
    "TimeLimit",
    "check_algorithm",
    "choose",
    "from_pymoo",
    "indicators",
    "load",
    "minimize",
    "optimum",
    "pareto",
    "parts",
    "periodic_points",
    "plots",
    "polish",
    "problems",
    "read_fronts",
    "save",
    "sweep",
    "to_pymoo",
    "tune",
]


# These are imported when first used, so a plain run does not wait for them, nor for pandas or matplotlib.
_LAZY_MODULES = {
    "Campaign": "host.campaign",
    "Study": "study.study",
    "check_algorithm": "algorithms.contract",
    "optimum": "refine.optimum",
    "periodic_points": "papers.periodic",
    "polish": "refine.polish",
    "read_fronts": "fronts.front_files",
    "tune": "tuning.tuner",
}


def __getattr__(name: str) -> Any:
    if name == "plots":
        return importlib.import_module("jmopso.plots")
    if name in _LAZY_MODULES:
        return getattr(importlib.import_module(f"jmopso.{_LAZY_MODULES[name]}"), name)
    raise AttributeError(f"module 'jmopso' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
