"""MOEA/D (Zhang and Li, 2007), a generation at a time. Step numbers are those of its usual outline."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jmopso.algorithms.genetic import Genetic
from jmopso.core.state import State
from jmopso.parts import Draws, Points, Space, archives, decomposition, variation
from jmopso.parts.settings import amount, choice, coefficient, switch


class Subproblems(NamedTuple):
    best: Points  # the external archive, or else the population
    population: Points  # one for each weight
    ideal: jax.Array


class MOEAD(Genetic[Subproblems]):
    """One scalar subproblem for each of `size` weights; neighbours breed and share their children.

    Args:
        neighbors: T, the size of a neighbourhood; by default 20, or `size` if that is less.
        replacements: The most members that one child replaces (Li and Zhang, 2009). `neighbors` or more
            lifts the limit, as in the 2007 paper.
        decomposition: "tchebycheff", "weighted-sum" or "pbi".
        theta: PBI's penalty on the distance from a weight's direction.
        archive: The result is the external archive, of at most `size` points; else the population.
        crossover_eta, crossover_rate, mutation_eta, mutation_rate: As for `NSGA2`.
        variation: As for `NSGA2`. Row i is a parent from neighbourhood i, which its child is offered to.
    """

    size: int = amount(100, most=20_000)
    neighbors: int | None = amount(None, most=1_000)
    replacements: int = amount(3)
    decomposition: str = choice("tchebycheff", decomposition.SCALARIZERS)
    theta: float = coefficient(5.0)
    archive: bool = switch(True)
    crossover_rate: float = coefficient(1.0, most=1)

    revision = 2  # the first had no limit on replacements

    def __post_init__(self) -> None:
        super().__post_init__()
        if (self.neighbors or 0) > self.size:
            raise ValueError(f"neighbors={self.neighbors} is more than size={self.size}: lower neighbors")

    @property
    def _neighbors(self) -> int:
        return self.neighbors or min(20, self.size)

    def begin(self, x: jax.Array, space: Space, draws: Draws) -> Subproblems:
        unseen = Points.empty(x, space.n_obj)
        return Subproblems(unseen, unseen, unseen.f[:1])

    def learn(self, state: State[Subproblems], new: Points, draws: Draws) -> Subproblems:
        best, population, ideal = state.memory
        ideal = jnp.minimum(ideal, new.f.min(axis=0, keepdims=True))  # step 2.3
        population = population.replaced(~population.finite, new)  # step 1.3
        improved = decomposition.improved(  # step 2.4
            population,
            new,
            ideal,
            neighbors=self._neighbors,
            scalarizer=self.decomposition,
            theta=self.theta,
            most=self.replacements,
            draws=draws,
        )
        population = population.replaced(jnp.full(self.size, state.step > 1), improved)
        best = archives.offer(best, new).points if self.archive else population  # step 2.5
        return Subproblems(best, population, ideal)

    def propose(self, state: State[Subproblems], draws: Draws) -> tuple[jax.Array, Subproblems]:
        nearest = jnp.asarray(
            decomposition.neighbors(self.size, state.space.n_obj, self._neighbors)
        )  # step 1.2
        picks = draws.two_of((self.size,), self._neighbors)  # step 2.1
        a, b = (state.memory.population.take(nearest[jnp.arange(self.size), pick]) for pick in picks)
        if self.variation is not None:
            return variation.by_function(draws, self.variation, a, state.space), state.memory
        return self._mutate(self._cross(a.x, b.x, draws)[0], state.space, draws), state.memory  # step 2.2
