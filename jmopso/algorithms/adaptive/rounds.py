"""The layout of a round of local search: which rows of which steps evaluate its points.

In a round, every SQP search makes one iteration. Its points are its finite-difference probes followed by the
trial points of its line search. The points of all searches form one list, which is cut into equal parts, one
for each step. A step is laid out as follows, and the list ends in the last row of the round's last step.

    | offspring ... | `n_restored` restored points | `n_rows` points of the round |    `batch` rows in all
"""

from types import ModuleType
from typing import NamedTuple, TypeVar

import jax
import numpy as np

from jmopso.algorithms.adaptive.padding import PADDING
from jmopso.core.request import jacobian_cost
from jmopso.core.space import Space
from jmopso.numerics.sqp import STEP_LENGTHS, n_reals

_MAX_SEARCHES = 8  # with more, each would get too few iterations to learn a Hessian
_OFFSPRING_PERCENT = 15  # of a step stay offspring, so mutation goes on and there is a gain to compare with
_RESTORED_PERCENT = 10  # of a step are for feasibility restoration, and as many again if they are spare

_Count = TypeVar("_Count", int, jax.Array)


class Round(NamedTuple):
    """The counts that lay out a round. They are the same for every round of a run."""

    n_searches: jax.Array  # the searches that take part
    n_probes: jax.Array  # the finite-difference probes of each search
    n_steps: jax.Array  # the steps that the round takes
    n_rows: jax.Array  # the rows that it takes in each of those steps
    n_restored: jax.Array  # the rows before those, for feasibility restoration
    cost: jax.Array  # the evaluations of the whole round
    jacobian_cost: jax.Array  # the evaluations of one Jacobian by automatic differentiation, or 0
    batch: jax.Array  # the evaluations of a step

    @classmethod
    def of(cls, batch: jax.Array, space: Space, xp: ModuleType) -> "Round":
        """Plan a round of as many searches as one step pays for. A traced `batch` needs `xp=jax.numpy`."""
        traits, uses_autodiff = space.traits, space.traits.differentiable
        n_values = space.n_obj + traits.n_own_constraints + traits.n_equalities
        n_probes = 0 if uses_autodiff else n_reals(space)
        n_points = n_probes + len(STEP_LENGTHS)
        autodiff_cost = jacobian_cost(n_values, space.n_var) if uses_autodiff else 0
        search_cost = n_points + autodiff_cost

        n_restored = max_restored(batch, space) // 2
        free_rows = xp.maximum((100 - _OFFSPRING_PERCENT) * batch // 100 - n_restored, 1)
        # Automatic differentiation takes no rows, so there the count is rounded to the nearest and not down.
        rounding = search_cost // 2 if uses_autodiff else 0
        n_searches = xp.clip((free_rows + rounding) // search_cost, 1, _MAX_SEARCHES)
        n_steps = -(-n_searches * n_points // free_rows)
        n_rows = -(-n_searches * n_points // n_steps)
        n_restored += xp.minimum(n_restored, free_rows - n_rows)
        counts = (
            n_searches,
            n_probes,
            n_steps,
            n_rows,
            n_restored,
            n_searches * search_cost,
            autodiff_cost,
            batch,
        )
        return cls(*(xp.asarray(count, np.int32) for count in counts))

    def offset(self, stage: jax.Array) -> jax.Array:
        """Return what to add to a row of the round's step `stage`, to get its index in the list of points."""
        n_points = self.n_searches * (self.n_probes + len(STEP_LENGTHS))
        return n_points - (self.n_steps - 1 - stage) * self.n_rows - self.batch

    def is_search_row(self, row: jax.Array) -> jax.Array:
        """Return whether the row is one of those that the round takes in a step."""
        return (row >= self.batch - self.n_rows) & (row < self.batch)


def max_restored(batch: _Count, space: Space) -> _Count:
    """Return the largest number of rows that feasibility restoration may take in a step."""
    is_constrained = space.traits.n_constraints + space.traits.n_equalities > 0
    return 2 * -(-_RESTORED_PERCENT * (batch - 1) // 100) * int(is_constrained)


def max_probes(box: Space) -> int:
    """Return the largest number of probes that a search needs, in any problem that is padded to `box`."""
    return 0 if box.traits.differentiable else n_reals(box)


def max_searches(size: int, box: Space) -> int:
    """Return the largest number of searches that a step pays for, in any problem that is padded to `box`."""
    min_reals = max(n_reals(box) - PADDING + 1, 1)
    cost = len(STEP_LENGTHS) + (
        jacobian_cost(box.n_obj, min_reals) // 2 if box.traits.differentiable else min_reals
    )
    return int(np.clip((100 - _OFFSPRING_PERCENT) * size // 100 // cost, 1, _MAX_SEARCHES))
