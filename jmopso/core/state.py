"""The state that a search carries from one step to the next, and its budget."""

import dataclasses
from dataclasses import field
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp

from jmopso.core.problem import Problem
from jmopso.core.pytree import STATIC
from jmopso.core.space import Space

Memory = TypeVar("Memory")
UNLIMITED = 2**31 - 1  # the largest int32, which stands for no limit in a `Budget`


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Budget:
    """When a run ends. Each field is an integer scalar, which may be traced.

    Attributes:
        steps: The run ends after this many steps. `UNLIMITED` means that there is no such limit.
        evaluations: The run ends before it would exceed this many evaluations. It too may be `UNLIMITED`.
        horizon: The number of steps that schedules span.
        batch: The evaluations of one step, for an algorithm that takes this as a number and not as a shape.
        sample: The evaluations of the initial sample, for such an algorithm.
    """

    steps: Any
    evaluations: Any
    horizon: Any
    batch: Any = None
    sample: Any = None

    def measure_progress(self, step: jax.Array, evaluations: jax.Array, dtype: Any) -> jax.Array:
        """Return `State.progress` for these counts."""
        is_endless = self.steps == UNLIMITED
        by_steps = step.astype(dtype) / jnp.where(is_endless, self.horizon, self.steps).astype(dtype)
        by_evaluations = evaluations.astype(dtype) / self.evaluations.astype(dtype)
        by_evaluations = jnp.where(self.evaluations < UNLIMITED, by_evaluations, 0)
        return jnp.where(
            is_endless, by_steps - jnp.floor(by_steps), jnp.maximum(by_steps, by_evaluations).clip(max=1)
        )


class Context(NamedTuple):
    """What an algorithm may use within a step, as `state.context`. It is not kept between steps.

    Attributes:
        problem: The problem. It is None for a host problem, and in ask and tell.
        constraints: The `(n, traits.n_constraints)` constraint values of the new points, 0 where unknown.
        equalities: Their `(n, traits.n_equalities)` equality values, likewise.
    """

    problem: Problem | None
    constraints: jax.Array
    equalities: jax.Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class State(Generic[Memory]):
    """The state of a search between two steps.

    An algorithm's `init` makes one, and `ask` and `tell` each return the next. Every `Result` holds its last
    state, from which the search can be continued. A state is an immutable pytree whose shapes never change,
    so it can be the carry of `jax.lax.scan`. Only the attributes below are public, and the last four are
    meant for an algorithm's own methods.

    Attributes:
        step: The number of steps so far, which is how many times `tell` has been called.
        active: A mask of the rows of the last `ask` that count. The others need not be evaluated.
        progress: The fraction of the budget that is spent, from 0 to 1.
        space: The search space, a `Space` with the flat bounds of the positions.
        x: The flat positions that were last proposed, a row for each candidate.
        memory: The algorithm's own pytree, such as its population, velocities and archive.
        context: Within a step, the new points' `constraints` and `equalities`, and the `problem` if it is
            written in JAX and the run is not driven by ask and tell. Between steps it is None.

    Examples:
        >>> import jmopso
        >>> result = jmopso.minimize(jmopso.problems.get("zdt1"), jmopso.NSGA2(size=20), steps=5)
        >>> state = result.state
        >>> int(state.step), state.x.shape, state.space.n_obj
        (5, (20, 30), 2)
    """

    step: jax.Array
    active: jax.Array
    key: jax.Array
    evaluations: jax.Array
    failures: jax.Array
    budget: Budget
    space: Space
    x: jax.Array  # the candidates that the next `ask` returns
    due: jax.Array  # a mask of the candidates that need evaluating, which `ask` copies to `active`
    memory: Memory
    # Whether the result is every feasible point that the algorithm kept, and not only their Pareto front.
    seeks_all: bool = field(metadata=STATIC)
    context: Any = None
    seed: Any = None  # the last word of the key that the run was given
    focus: Any = None  # a `Focus`, if the run has one
    constraint_log: Any = None  # a `ConstraintLog`, if the problem has constraints

    @property
    def progress(self) -> jax.Array:
        """The fraction of the budget that is spent, in steps or in evaluations, whichever is greater.

        With no limit on the steps, it returns to 0 after each horizon, so that schedules repeat.
        """
        return self.budget.measure_progress(self.step, self.evaluations, self.space.lower.dtype)

    def __repr__(self) -> str:
        return f"State(step={self.step})"
