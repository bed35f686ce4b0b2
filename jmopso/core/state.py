"""What a search carries from one step to the next."""

import dataclasses
from dataclasses import field
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp

from jmopso.core.problem import Problem
from jmopso.core.pytree import STATIC
from jmopso.core.space import Space

Memory = TypeVar("Memory")
UNLIMITED = 2**31 - 1


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Budget:
    """A run ends at `steps` or before it would pass `evaluations`. Schedules span `horizon` steps."""

    steps: Any
    evaluations: Any
    horizon: Any
    # For an algorithm that takes them as numbers: a step's evaluations, and the initial sample's.
    batch: Any = None
    sample: Any = None


class Context(NamedTuple):
    """What an algorithm may also use within a step. No state keeps it."""

    problem: Problem | None  # None on the host, and in ask and tell
    constraints: jax.Array  # of the new points: `(rows, traits.n_constraints)`, 0 where unknown
    equalities: jax.Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class State(Generic[Memory]):
    """A search between steps: a pytree of fixed shapes. Only these attributes are public.

    Attributes:
        step: How many times `tell` has been called.
        active: Which rows of the last `ask` count. The others need no evaluation.
        progress: The share of the budget spent.
        space, x, memory, context: For an algorithm's own methods: the box, the last proposal, what it
            remembers, and a `Context`.
    """

    step: jax.Array
    active: jax.Array
    key: jax.Array
    evaluations: jax.Array
    failures: jax.Array
    budget: Budget
    space: Space
    x: jax.Array  # what the next ask hands out
    due: jax.Array  # and which of those rows will count
    memory: Memory
    seeks_all: bool = field(metadata=STATIC)  # solutions, rather than a Pareto front
    context: Any = None
    seed: Any = None  # the last word of the key that the run was given

    @property
    def progress(self) -> jax.Array:
        """The share of the budget spent, in steps or in evaluations, whichever is further on."""
        dtype, budget = self.space.lower.dtype, self.budget
        is_endless = budget.steps == UNLIMITED  # then schedules repeat
        by_steps = self.step.astype(dtype) / jnp.where(is_endless, budget.horizon, budget.steps).astype(dtype)
        by_evaluations = self.evaluations.astype(dtype) / budget.evaluations.astype(dtype)
        otherwise = jnp.where(budget.evaluations < UNLIMITED, by_evaluations, 0)
        return jnp.where(
            is_endless, by_steps - jnp.floor(by_steps), jnp.maximum(by_steps, otherwise).clip(max=1)
        )

    def __repr__(self) -> str:
        return f"State(step={self.step})"
