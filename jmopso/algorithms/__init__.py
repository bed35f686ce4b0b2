"""The built-in algorithms, and their names on the command line and in study files."""

from jmopso.algorithms.adaptive import memory
from jmopso.algorithms.adaptive_mopso import AdaptiveMOPSO
from jmopso.algorithms.archive_mopso import ArchiveMOPSO, ArchiveSwarm
from jmopso.algorithms.cmopso import CMOPSO, Competitors
from jmopso.algorithms.descent.archive import Measurements
from jmopso.algorithms.descent.tchebycheff import Tchebycheff
from jmopso.algorithms.diversity_mopso import DiversityMOPSO, DiversitySwarm
from jmopso.algorithms.fpo import FPO, FPOMOPSO, PredatorArchiveSwarm, PredatorSwarm
from jmopso.algorithms.frpso import FRPSO, FissionSwarm
from jmopso.algorithms.moead import MOEAD, Subproblems
from jmopso.algorithms.nsga2 import NSGA2, Population
from jmopso.algorithms.nsga3 import NSGA3, Niches
from jmopso.algorithms.pareto_descent import Descents, DescentSwarm, ParetoDescent
from jmopso.algorithms.protocol import Algorithm
from jmopso.algorithms.pso import PSO, Swarm
from jmopso.algorithms.smpso import SMPSO
from jmopso.algorithms.smsemoa import SMSEMOA
from jmopso.core import checks
from jmopso.parts import _frozen, tactics

BY_NAME: dict[str, type[Algorithm]] = {
    "adaptive-mopso": AdaptiveMOPSO,
    "diversity-mopso": DiversityMOPSO,
    "archive-mopso": ArchiveMOPSO,
    "fpo-mopso": FPOMOPSO,
    "smpso": SMPSO,
    "cmopso": CMOPSO,
    "nsga2": NSGA2,
    "nsga3": NSGA3,
    "smsemoa": SMSEMOA,
    "moead": MOEAD,
    "pso": PSO,
    "fpo": FPO,
    "frpso": FRPSO,
    "pareto-descent": ParetoDescent,
}

# The classes of the algorithms' memories. A saved memory is loaded as its class if its fields still match, so
# that ask and tell can continue from it. Their class and field names are therefore part of the file format.
MEMORIES = (
    *_frozen.STORED,
    *(getattr(tactics, name) for name in tactics.__all__ if name.istitle()),
    *memory.STORED,
    DiversitySwarm,
    ArchiveSwarm,
    PredatorArchiveSwarm,
    Population,
    Subproblems,
    Swarm,
    PredatorSwarm,
    FissionSwarm,
    Niches,
    Competitors,
    *(DescentSwarm, Descents, Measurements, Tchebycheff),
)


def by_name(name: str) -> type[Algorithm]:
    """Look up an algorithm's class. Case, hyphens and underscores are ignored, so class names work too."""
    spellings = {known.replace("-", ""): known for known in BY_NAME}
    name = spellings.get(str(name).lower().replace("-", "").replace("_", ""), name)
    return BY_NAME[checks.one_of("algorithm", name, BY_NAME)]
