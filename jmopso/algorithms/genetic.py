"""The settings and the breeding that the genetic algorithms share."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from jmopso._jax.compiler import one_kernel
from jmopso.algorithms.protocol import Algorithm
from jmopso.core.state import Memory
from jmopso.parts import Draws, Points, Space, variation
from jmopso.parts.settings import coefficient, rule


class Genetic(Algorithm[Memory]):
    crossover_eta: float = coefficient(20.0)
    crossover_rate: float = coefficient(0.9, most=1)
    mutation_eta: float = coefficient(20.0)
    mutation_rate: float | None = coefficient(None, most=1)
    variation: Callable[..., jax.Array] | None = rule(None)

    @one_kernel
    def _cross(self, a: jax.Array, b: jax.Array, draws: Draws) -> tuple[jax.Array, jax.Array]:
        return variation.sbx(draws, a, b, eta=self.crossover_eta, rate=self.crossover_rate)

    def _mutate(self, children: jax.Array, space: Space, draws: Draws) -> jax.Array:
        return variation.mutate(draws, children, space, eta=self.mutation_eta, rate=self.mutation_rate)

    def _breed_at_random(self, members: Points, space: Space, draws: Draws) -> jax.Array:
        (parents,) = draws.integers(1, (self.size + self.size % 2,), self.size)
        if self.variation is not None:
            return variation.by_function(draws, self.variation, members.take(parents[: self.size]), space)
        mothers, fathers = (members.take(rows).x for rows in jnp.split(parents, 2))
        return self._mutate(jnp.concatenate(self._cross(mothers, fathers, draws))[: self.size], space, draws)
