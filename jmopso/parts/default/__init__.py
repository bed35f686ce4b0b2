"""The parts of the default algorithm. None of this is public: `chain.py` has the interface they share."""

from jmopso.core.request import Request
from jmopso.numerics.bfgs import Dense, Limited
from jmopso.numerics.sqp import SQP
from jmopso.parts.additive import Additive
from jmopso.parts.default.averages import Averages, Task
from jmopso.parts.default.breeding import Breeding, Relaxed
from jmopso.parts.default.chain import Batch, Late, Outcome, Part, Share
from jmopso.parts.default.climbers import Climbers
from jmopso.parts.default.discrete import Credit, Flips
from jmopso.parts.default.followers import Followers
from jmopso.parts.default.jumps import Jumps
from jmopso.parts.default.model import Model, Sample
from jmopso.parts.default.walkers import Walkers
from jmopso.parts.elite import Members
from jmopso.parts.spsa import SPSA
from jmopso.parts.tally import Tally

__all__ = [
    "Averages",
    "Batch",
    "Breeding",
    "Flips",
    "Followers",
    "Late",
    "Model",
    "Outcome",
    "Part",
    "Sample",
    "Walkers",
]

# What a stored run may hold.
STORED = (
    *(Members, Request, Share, Breeding, Jumps, Relaxed, Flips, Credit, Additive, Model, Sample),
    *(Averages, Task, SPSA, Tally, Walkers, SQP, Dense, Limited, Followers, Climbers),
)
