"""Budget arithmetic: converts the steps and evaluations that a user asks for into a run's `Budget`."""

import math
from typing import NamedTuple, Self, TypeVar

import numpy as np

from jmopso._jax.tracing import has_tracer
from jmopso.algorithms.base import SearchMethod, has_phases
from jmopso.algorithms.start import Start
from jmopso.core import checks
from jmopso.core.problem import Problem
from jmopso.core.state import UNLIMITED, Budget

DEFAULT_STEPS = 250  # the length of a run with no budget, and the period of schedules in an unlimited run

Method = TypeVar("Method", bound=SearchMethod)


class RequestedBudget(NamedTuple):
    """The budget as the user gave it, with None for an argument that was left out.

    `steps` is `UNLIMITED` for a run that only a stop rule ends.
    """

    steps: int | None
    evaluations: int | None

    @classmethod
    def read(cls, steps: float | None, evaluations: float | None, has_stop: bool) -> Self:
        """Validate the two arguments. Either may be `math.inf`, if the other or a stop rule ends the run."""
        arguments = steps, evaluations
        is_infinite = [isinstance(value, float) and value == math.inf for value in arguments]
        budget = cls._make(
            None if value is None or infinite else checks.whole_number(name, value, most=UNLIMITED - 1)
            for name, value, infinite in zip(cls._fields, arguments, is_infinite, strict=True)
        )
        if any(budget) or not any(is_infinite):
            return budget
        if not has_stop:
            raise ValueError("a run with no limit on steps or evaluations needs stop=, such as a TimeLimit")
        return cls(UNLIMITED, None)

    def fit(self, algorithm: Method, problem: Problem, start: Start | None) -> tuple[Method, Budget]:
        """Adapt the algorithm to this budget and to the starting points. Return it with its `Budget`."""
        given = 0
        if start is not None:
            given = algorithm._initial_size if has_tracer(start.given) else int(start.given.sum())
        fitted = algorithm.fitted(problem, None if self.steps else self.evaluations, given)
        budget = self.resolve(fitted, problem)
        return algorithm._move_sizes_to_budget(fitted, budget) if has_phases(algorithm) else (fitted, budget)

    def resolve(self, algorithm: SearchMethod, problem: Problem) -> Budget:
        """Return the `Budget` that the loop checks. It counts evaluations only if steps differ in cost."""
        steps, evaluations = self if any(self) else _get_default(algorithm)
        first_cost, min_mean_cost = algorithm.costs
        if steps == UNLIMITED:
            return _make_budget(UNLIMITED, UNLIMITED, horizon=DEFAULT_STEPS)
        if evaluations is None:
            assert steps is not None
            if steps * first_cost >= UNLIMITED:
                raise ValueError(
                    f"steps={steps:,} with size={first_cost:,} passes the limit of {UNLIMITED:,} evaluations"
                )
            return make_step_budget(steps)
        if evaluations < first_cost:
            raise ValueError(
                f"evaluations={evaluations} does not pay for the first {first_cost} points: "
                "raise it, or lower " + ("descents" if algorithm._reuses_start else "size")
            )
        horizon = min(steps or UNLIMITED, evaluations // first_cost)
        if not min_mean_cost and problem.traits.differentiable:  # gradients make some steps cost more
            min_mean_cost = first_cost
        if not min_mean_cost:
            return make_step_budget(horizon)
        max_steps = min(steps or UNLIMITED, math.ceil(evaluations / min_mean_cost))
        return _make_budget(max_steps, evaluations, horizon)

    def count_calls(self, algorithm: SearchMethod, batch: int) -> int:
        """Return how many single evaluations the budget allows, if a step counts as `batch` of them."""
        steps, evaluations = self if any(self) else _get_default(algorithm)
        return min(evaluations or UNLIMITED, (steps or UNLIMITED) * batch)

    def deduct(self, spent: int, free: int, algorithm: SearchMethod, problem: Problem) -> Self | None:
        """Return the budget that is left after `spent` earlier evaluations, or None if it allows no step.

        `free` points of the initial population already have known values, so their cost is added back.
        """
        (steps, evaluations), size = self, algorithm.size
        is_spent = False
        if steps is not None and steps != UNLIMITED:
            is_spent = spent + size > steps * size + min(free, size - 1)
            steps += (free - spent) // size
        if evaluations is not None:
            is_spent |= spent >= evaluations
            evaluations += free - spent
            is_spent = is_spent or evaluations < algorithm.fitted(problem, evaluations, free).costs[0]
        return None if spent and is_spent else self._replace(steps=steps, evaluations=evaluations)

    def describe(self, algorithm: SearchMethod, problem: Problem) -> tuple[Budget, int | None]:
        """Return the budget in the form that checkpoints and ledgers record.

        The second value is the requested number of evaluations if it changes the cost of a step, else None.
        """
        is_below_one_step = self.evaluations is not None and self.evaluations < algorithm.costs[0]
        budget = (ONE_STEP if is_below_one_step else self).resolve(algorithm, problem)
        fitted = algorithm.fitted(problem, None if self.steps else self.evaluations, 0)
        return budget, self.evaluations if fitted.costs != algorithm.costs else None


ONE_STEP = RequestedBudget(1, None)


def _get_default(algorithm: SearchMethod) -> RequestedBudget:
    evaluations = algorithm._default_evaluations
    return RequestedBudget(None if evaluations else DEFAULT_STEPS, evaluations)


def make_step_budget(steps: int) -> Budget:
    """Return a budget that limits the number of steps alone."""
    return _make_budget(steps, UNLIMITED, horizon=steps)


def _make_budget(steps: int, evaluations: int, horizon: int) -> Budget:
    return Budget(np.int32(steps), np.int32(evaluations), np.int32(horizon))
