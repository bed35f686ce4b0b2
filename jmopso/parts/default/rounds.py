"""How the walkers' rounds are laid out in the rows of a step."""

import math
from typing import NamedTuple

import jax
import numpy as np

from jmopso.core.request import pass_cost
from jmopso.core.space import Space
from jmopso.kernels.pairs import indices
from jmopso.numerics.sqp import LINE, n_reals

_MOST_WALKERS = 8  # more would each get too few rounds to learn their curvature
_LEFT_TO_OTHERS = 0.15  # of a step's rows, so that jumps go on and there is a gain to compare with
_MENDING = 0.1  # of a step's rows, and as many again if they are spare


class Round(NamedTuple):
    """Every walker's probes, then every walker's line, in the last rows of as many steps as that takes."""

    walkers: int
    probes: int  # for each walker; none if the problem's side gives slopes
    steps: int
    rows: int  # of each step
    mending: int  # rows before those
    cost: int  # in evaluations

    @classmethod
    def of(cls, rows: int, space: Space, walkers: int | None = None) -> "Round":
        """By default with as many walkers as one step pays for."""
        traits = space.traits
        mending = math.ceil(_MENDING * (rows - 1)) * bool(traits.n_constraints + traits.n_equalities)
        room = max(rows - math.ceil(_LEFT_TO_OTHERS * rows) - mending, 1)
        probes = 0 if traits.differentiable else n_reals(space)
        places = probes + len(LINE)
        cost = places if probes else places + pass_cost(space)
        walkers = walkers or int(np.clip(room // cost if probes else round(room / cost), 1, _MOST_WALKERS))
        steps = math.ceil(walkers * places / room)
        taken = math.ceil(walkers * places / steps)
        return cls(walkers, probes, steps, taken, mending + min(mending, room - taken), walkers * cost)

    @property
    def first_line(self) -> int:
        return self.walkers * self.probes

    @property
    def length(self) -> int:
        return self.walkers * (self.probes + len(LINE))

    def places(self, stage: jax.Array) -> jax.Array:
        """Of that step's rows. Rows to spare repeat the first, so that the lines are in the last step."""
        return (self.length - (self.steps - stage) * self.rows + indices(self.rows)).clip(min=0)
