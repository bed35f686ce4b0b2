"""Multi-objective particle swarm optimisation on JAX."""

from jmopso import indicators, pareto, problems
from jmopso.algorithms.adaptive_mopso import AdaptiveMOPSO
from jmopso.algorithms.archive_mopso import ArchiveMOPSO
from jmopso.algorithms.diversity_mopso import DiversityMOPSO
from jmopso.algorithms.fpo import FPO, FPOMOPSO
from jmopso.algorithms.frpso import FRPSO
from jmopso.algorithms.moead import MOEAD
from jmopso.algorithms.nsga2 import NSGA2
from jmopso.algorithms.protocol import Algorithm
from jmopso.algorithms.pso import PSO
from jmopso.algorithms.smpso import SMPSO
from jmopso.problem import Problem
from jmopso.problems.pymoo_adapter import from_pymoo
from jmopso.result import Result
from jmopso.run.api import minimize, sweep
from jmopso.run.options import Checkpoint, Hypervolume, Record, Stagnation, Target, TimeLimit
from jmopso.run.polish import polish
from jmopso.run.storage import load, save
from jmopso.state import State
