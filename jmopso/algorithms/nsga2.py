"""NSGA-II (Deb, Pratap, Agarwal and Meyarivan, 2002)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jmopso.algorithms.genetic import Genetic
from jmopso.core.state import State
from jmopso.parts import Draws, Points, Space, orders, survival, variation


class Population(NamedTuple):
    best: Points  # the parents, best first


class NSGA2(Genetic[Population]):
    """Binary tournaments, SBX and polynomial mutation; survival by rank, then by crowding distance.

    A permutation gets one of the moves for orders, at random, in place of crossover and mutation.

    Args:
        crossover_eta, mutation_eta: Distribution indices: the larger, the nearer a child to its parent.
        crossover_rate: The chance that a pair mates.
        mutation_rate: The chance that a variable mutates; by default `1 / n_var`.
        variation: A JAX function `(key, x, f, lower, upper) -> children`, in place of crossover and
            mutation. It gets the flat positions and minimised objectives of `size` tournament winners.
    """

    def begin(self, x: jax.Array, space: Space, draws: Draws) -> Population:
        return Population(Points.empty(x, space.n_obj))

    def learn(self, state: State[Population], new: Points, draws: Draws) -> Population:
        pool = state.memory.best.joined(new)
        return Population(pool.take(survival.by_crowding(pool, self.size)))

    def propose(self, state: State[Population], draws: Draws) -> tuple[jax.Array, Population]:
        parents = state.memory.best
        # The parents are sorted, so the lower index wins a tournament.
        a, b, c, d = draws.integers(4, ((self.size + 1) // 2,), self.size)
        mothers, fathers = jnp.minimum(a, b), jnp.minimum(c, d)
        if self.variation is not None:
            winners = parents.take(jnp.concatenate([mothers, fathers])[: self.size])
            return variation.by_function(draws, self.variation, winners, state.space), state.memory
        children = self._cross(parents.take(mothers).x, parents.take(fathers).x, draws)
        x, space = self._mutate(jnp.concatenate(children)[: self.size], state.space, draws), state.space
        if space.layout.orders:
            couples = jnp.concatenate([mothers, fathers]), jnp.concatenate([fathers, mothers])
            own, mates = (space.snap(parents.x)[rows[: self.size]] for rows in couples)
            (move,) = draws.integers(1, (self.size,), len(orders.MOVES))
            x = jnp.where(
                space.layout.is_order()[None, :], orders.reordered(draws, own, mates, move, space), x
            )
        return x, state.memory
