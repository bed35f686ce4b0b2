"""The default algorithm: an elite, and a chain of the parts that a problem calls for."""

import dataclasses
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp

from jmopso.algorithms.protocol import Algorithm
from jmopso.core.problem import Problem
from jmopso.core.request import Request
from jmopso.core.state import State
from jmopso.parts import Draws, Points, Space, elite, survival
from jmopso.parts.default import (
    Averages,
    Batch,
    Breeding,
    Flips,
    Followers,
    Late,
    Model,
    Outcome,
    Part,
    Sample,
    Walkers,
)
from jmopso.parts.elite import Members
from jmopso.parts.settings import amount

_FEWEST_STEPS = 10  # of a whole elite, however large
_FEWEST_SMALL_STEPS = 40  # so that the model is fitted often enough
_FULL_BUDGET = 10_000  # evaluations that pay for steps of 100 points
_GROWTH = 0.75  # below that, a step's rows go as this power of the budget, and the steps as the rest


class Chain(NamedTuple):
    members: Members
    parts: tuple[Part, ...]
    request: Request
    is_bred: jax.Array  # which of the rows being evaluated are the elite's children
    rows: jax.Array  # how many of them the budget pays for
    late: Late | None = None

    @property
    def best(self) -> Points:
        return self.members.points

    def informed(self, state: State) -> "Chain":
        """After the parts that can do so have learned from the late points."""
        members, parts = self.members, list(self.parts)
        for index, part in enumerate(self.parts if self.late else ()):
            if hasattr(part, "informed"):
                members, parts[index] = part.informed(self.late, members, state)
        return self._replace(members=members, parts=tuple(parts))


class AdaptiveMOPSO(Algorithm[Chain]):
    """Each step, a particle leaves every member of an elite set by one of a few moves, and the best stay.

    A few walkers follow slopes to the front and along it, for as long as that gains more than the moves do.
    What the problem declares adds further parts. Units do not matter, and there is nothing to tune.

    Args:
        batch: Evaluate only this many children a step, picked by a model. A small budget sets it.
        sample: With `batch`, how many points to begin with.
    """

    size: int = amount(100, most=5_000)
    batch: int | None = amount(None, most=5_000)
    sample: int | None = amount(None, most=5_000)

    revision = 3

    def __post_init__(self) -> None:
        super().__post_init__()
        if max(self.batch or 0, self.sample or 0) > self.size:
            raise ValueError(f"batch and sample must not exceed size={self.size}: raise size")

    def fitted(self, problem: Problem, evaluations: int | None, given: int) -> Self:
        budget = evaluations or _FEWEST_SMALL_STEPS * (self.batch or self.size)
        rows = max(round(100 * (budget / _FULL_BUDGET) ** _GROWTH), 2)
        is_small = evaluations and (rows < min(self.size, 100) or budget < _FEWEST_STEPS * self.size)
        if not (is_small or self.batch):
            return self
        batch = min(self.batch or min(rows, max(budget // _FEWEST_SMALL_STEPS, 2)), self.size, budget)
        sample = self.sample or max(min(2 * problem.n_var + 2, budget // 4), budget // 20, 1)
        return dataclasses.replace(self, batch=batch, sample=min(max(sample, given), self.size))

    def _parts(self, members: Members, space: Space) -> list[Part]:
        rows, traits, x = self.batch or self.size, space.traits, members.points.x
        has_reals = len(space.layout.integer) < space.n_var
        parts: list[Part] = [Breeding.begin(members, rows, space)]
        if space.layout.integer:
            parts.append(Flips.begin(members, rows, space))
        if self.batch:
            parts += [Model.begin(members, rows), Sample(x[: self.sample])]
        if traits.noisy:
            parts.append(Averages.begin(x[:rows], space, with_clouds=has_reals and rows >= 16))
        # Noise drowns the objectives' differences, but the limits may have none.
        if has_reals and (not traits.noisy or traits.differentiable or members.values is not None):
            parts.append(Walkers.begin(members, rows, space))
            if space.layout.integer and rows > 1:
                parts.append(Followers.begin(members, rows))
        return parts

    def begin(self, x: jax.Array, space: Space, draws: Draws) -> Chain:
        members, rows = Members.empty(x, space), self.batch or self.size
        parts, none = tuple(self._parts(members, space)), jnp.zeros(rows, bool)
        request = Request(none)
        for part in parts:
            request = part.asked(request, space) if hasattr(part, "asked") else request
        return Chain(members, parts, request, none, jnp.int32(rows))

    @jax.default_matmul_precision("highest")
    def learn(self, state: State[Chain], new: Points, draws: Draws) -> Chain:
        chain, context, parts = state.memory, state.context, []
        values = (
            None if chain.members.values is None else jnp.hstack([context.constraints, context.equalities])
        )
        if state.space.layout.orders:  # the moves for orders take each item's place
            new = new._replace(
                x=jnp.where(state.space.layout.is_order()[None, :], state.space.snap(new.x), new.x)
            )
        born = Members(new, jnp.zeros_like(new.x), jnp.zeros(new.size, jnp.int32), values)
        outcome = Outcome(born, chain.members, chain.request, chain.is_bred, state.active & ~new.finite)
        for part in reversed(chain.parts):
            outcome, part = part.learned(outcome, state)
            parts.append(part)
        return chain._replace(members=outcome.members, parts=tuple(reversed(parts))).informed(state)

    @jax.default_matmul_precision("highest")
    def propose(self, state: State[Chain], draws: Draws) -> tuple[jax.Array, Chain]:
        state = dataclasses.replace(state, space=elite.inset(state.space, state.progress))
        chain, parts = state.memory, []
        batch = Batch(state.x, chain.request, jnp.ones_like(chain.is_bred))
        for part in chain.parts:
            batch, part = part.proposed(batch, chain.members, state, draws)
            parts.append(part)
        left = state.budget.evaluations - state.evaluations - batch.request.cost
        asked = {"request": batch.request, "is_bred": batch.is_bred, "rows": left.clip(min=1)}
        return batch.x, chain._replace(parts=tuple(parts), **asked)

    def init(self, key: Any, problem: Problem, *, steps: int = 250, start: Any = None) -> State[Chain]:
        state = super().init(key, problem, steps=steps, start=start)
        return self._carried_over(state) if problem.traits.differentiable else state

    def _migrated(self, state: State) -> State[Chain]:
        return state if isinstance(state.memory, Chain) else self._carried_over(state)

    def _carried_over(self, state: State) -> State[Chain]:
        """For ask and tell, where slopes come from differences: new parts around any release's members."""
        traits = dataclasses.replace(state.space.traits, differentiable=False)
        tolerance = Problem.tolerance if state.space.tolerance is None else state.space.tolerance
        space = dataclasses.replace(
            state.space, traits=traits, tolerance=jnp.asarray(tolerance, state.x.dtype)
        )
        old, rows = state.memory, len(state.x)
        sized = self if rows == (self.batch or self.size) else dataclasses.replace(self, batch=rows, sample=1)
        chain = sized.begin(jnp.asarray(old.best.x), space, Draws(jnp.asarray(state.key), 0))
        values = getattr(old, "values", chain.members.values)
        members = chain.members._replace(points=old.best, rank=survival.ranks(old.best), values=values)
        return dataclasses.replace(state, space=space, memory=chain._replace(members=members))

    # With `batch` or gradients, a step does not cost `size` evaluations.

    @property
    def costs(self) -> tuple[int, float | None]:
        return self.batch or self.size, self.batch

    def first_rows(self, x: jax.Array) -> jax.Array:
        return x[: self.batch]

    def due(self, memory: Chain) -> jax.Array | None:
        return jnp.arange(self.batch, dtype=jnp.int32) < memory.rows if self.batch else None

    def own_evaluations(self, memory: Chain) -> Any:
        return memory.request.cost

    def workspace(self, n_var: int, n_obj: int) -> int:
        return 2 * self.size**2 + Walkers.workspace(n_var)
