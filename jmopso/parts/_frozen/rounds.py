"""How the walkers' rounds are laid out in the rows of a step."""

import math
from typing import NamedTuple

import jax

from jmopso.core.space import Space
from jmopso.kernels.pairs import indices
from jmopso.numerics.sqp import LINE, n_reals

_LEFT_TO_OTHERS = 0.15  # of a step's rows, so that jumps go on and there is a gain to compare with


class Round(NamedTuple):
    """A local search's probes and then its line, in the last rows of as many steps as that takes."""

    probes: int
    length: int
    steps: int
    rows: int  # of each step

    @classmethod
    def of(cls, rows: int, space: Space) -> "Round":
        length = n_reals(space) + len(LINE)
        steps = math.ceil(length / max(rows - math.ceil(_LEFT_TO_OTHERS * rows), 1))
        return cls(n_reals(space), length, steps, math.ceil(length / steps))

    def places(self, stage: jax.Array) -> jax.Array:
        """Of that step's rows. Rows to spare repeat the first, so that the lines are in the last step."""
        return (self.length - (self.steps - stage) * self.rows + indices(self.rows)).clip(min=0)
