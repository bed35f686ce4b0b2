"""How a round of local search is dealt out over the rows of one step or several."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jmopso.algorithms.adaptive.padding import PADDING
from jmopso.core.request import jacobian_cost
from jmopso.core.space import Space
from jmopso.numerics.sqp import LINE, n_reals

_MOST_SEARCHES = 8  # more would each get too few iterations to learn a Hessian
_PERCENT_LEFT = 15  # of a step stay offspring, so that mutation goes on and there is a gain to compare with
_PERCENT_RESTORED = 10  # of a step are for feasibility restoration, and as many again if they are spare


class Round(NamedTuple):
    """Each search's probes and then its line, with the last point in the last step's last row."""

    searches: Any  # that take part
    probes: Any  # of each
    steps: Any
    rows: Any  # of each step
    restored: Any  # rows before those
    cost: Any  # in evaluations
    jacobian_cost: Any  # of each search, where JAX gives its Jacobian
    batch: Any

    @classmethod
    def of(cls, batch: Any, space: Space, xp: Any) -> "Round":
        """With as many searches as one step pays for. `batch` may be traced, if `xp` is JAX's."""
        traits = space.traits
        n_constraints, is_automatic = traits.n_constraints + traits.n_equalities, traits.differentiable
        restored = most_restored(batch, space) // 2
        room = xp.maximum((100 - _PERCENT_LEFT) * batch // 100 - restored, 1)
        probes = n_reals(space) * (not is_automatic)
        points, extra = (
            probes + len(LINE),
            jacobian_cost(space.n_obj + n_constraints, space.n_var) * is_automatic,
        )
        searches = xp.clip(
            (room + (points + extra) // 2 * int(is_automatic)) // (points + extra), 1, _MOST_SEARCHES
        )
        steps = -(-searches * points // room)
        rows = -(-searches * points // steps)
        restored += xp.minimum(restored, room - rows)
        numbers = searches, probes, steps, rows, restored, searches * (points + extra), extra, batch
        return cls(*(xp.asarray(number, np.int32) for number in numbers))

    def shift(self, stage: jax.Array) -> jax.Array:
        """From a row of that step to its point of the round."""
        return self.searches * (self.probes + len(LINE)) - (self.steps - 1 - stage) * self.rows - self.batch

    def holds(self, row: jax.Array) -> jax.Array:
        return (row >= self.batch - self.rows) & (row < self.batch)


def most_restored(batch: Any, space: Space) -> Any:
    is_constrained = space.traits.n_constraints + space.traits.n_equalities > 0
    return 2 * -(-_PERCENT_RESTORED * (batch - 1) // 100) * int(is_constrained)


def most_probes(box: Space) -> int:
    return 0 if box.traits.differentiable else n_reals(box)


def most_searches(size: int, box: Space) -> int:
    """That a step could pay for, in any problem that is padded to this box."""
    fewest = max(n_reals(box) - PADDING + 1, 1)
    cost = len(LINE) + (jacobian_cost(box.n_obj, fewest) // 2 if box.traits.differentiable else fewest)
    return int(np.clip((100 - _PERCENT_LEFT) * size // 100 // cost, 1, _MOST_SEARCHES))
