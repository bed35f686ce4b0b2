"""What only `tactics` and stored states still need. Its fields stay as they were released."""

from jmopso.numerics.bfgs import Dense, Limited
from jmopso.numerics.sqp import SQP
from jmopso.parts._frozen.averages import Averages, Task
from jmopso.parts._frozen.chain import Chain
from jmopso.parts._frozen.model import Model, Sample
from jmopso.parts._frozen.rows import Share
from jmopso.parts._frozen.walkers import Walkers
from jmopso.parts.additive import Additive
from jmopso.parts.elite import Members
from jmopso.parts.spsa import SPSA
from jmopso.parts.tally import Tally

# What a stored state of the earlier default, or of an algorithm that is built on `tactics`, may hold.
STORED = (
    *(Chain, Members, Share, Additive, Model, Sample, Averages, Task),
    *(SPSA, Tally, Walkers, SQP, Dense, Limited),
)
