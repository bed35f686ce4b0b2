"""What is left of a run once a ledger's earlier rows are counted."""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np

from jmopso.algorithms.budget import Limits
from jmopso.algorithms.protocol import Algorithm
from jmopso.algorithms.start import Start, best_known, with_known
from jmopso.algorithms.stepping import informed
from jmopso.core import checks
from jmopso.core.points import Points
from jmopso.core.problem import Problem
from jmopso.core.result import Result
from jmopso.core.state import UNLIMITED
from jmopso.run import loop
from jmopso.storage.ledger import Ledger


class Remainder(NamedTuple):
    limits: Limits
    start: Start | None
    carried: int = 0  # evaluations that count toward the result's, and that the run will not see
    last_points: Points | None = None  # if the budget pays for no step: the best of the ledger

    def after(self, ledger: Ledger, algorithm: Algorithm, problem: Problem, seeds: int) -> "Remainder":
        """With a start from the best earlier rows, which are free."""
        (steps, evaluations), size, spent = self.limits, algorithm.size, ledger.spent // seeds
        start, free = with_known(self.start, *ledger.earlier, problem, size)
        is_spent = False
        if steps not in (None, UNLIMITED):
            assert steps is not None
            is_spent, steps = (
                spent + size > steps * size + min(free, size - 1),
                steps + (free - spent) // size,
            )
        if evaluations is not None:
            is_spent |= spent >= evaluations
            evaluations += free - spent
            is_spent = is_spent or evaluations < algorithm.fitted(problem, evaluations, free).costs[0]
        if not (spent and is_spent):
            return Remainder(Limits(steps, evaluations), start, spent - free)
        checks.warn(
            f"the budget is spent: the ledger {ledger.file.path} has {spent:,} evaluations made with this "
            "key, so the result is its best rows and no call was made. Raise the budget, or change the key"
        )
        return Remainder(Limits(1, None), None, spent, best_known(*ledger.earlier, problem, size))


def without_a_step(plan: loop.Plan, keys: np.ndarray, known: Points) -> Result:
    """Every seed's result from known points alone."""
    plan = dataclasses.replace(plan, budget=dataclasses.replace(plan.budget, steps=np.int32(0)))

    def result(key: np.ndarray) -> Result:
        carry = loop.begin(plan, key)
        return loop.finish(plan, carry._replace(state=informed(plan.algorithm, carry.state, known)))

    return jax.tree.map(lambda *leaves: np.stack(leaves), *map(result, keys))
