"""A second elite that ignores the constraints and is then pulled back, as in push and pull search."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jmopso._jax.compiler import either
from jmopso.core.state import State
from jmopso.parts import elite
from jmopso.parts.elite import Members

_PULL_FROM, _PULLED_BY = 0.25, 0.5  # shares of the budget
_PULL = 0.8  # of the worst violation, at each step


class Relaxed(NamedTuple):
    members: Members
    slack: jax.Array  # the violation that the next children may have; 0 if it is the other elite's turn

    @classmethod
    def begin(cls, members: Members) -> "Relaxed":
        return cls(members, jnp.zeros((), members.v.dtype))

    def parents(self, members: Members) -> Members:
        """Its own members on its turn, else those given."""
        return either(self.slack > 0, self.members, members)

    def learned(self, state: State, born: Members, kept: jax.Array) -> tuple["Relaxed", jax.Array]:
        """And which of the born the elite of their parents kept, given those that the other `kept`."""

        def select() -> tuple[Relaxed, jax.Array]:
            points = self.members.points
            worst = jnp.where(points.finite, points.violation, 0).max()
            slack = jnp.where(state.progress < _PULL_FROM, jnp.inf, _PULL * worst)
            members, also = elite.survivors(born, self.members, slack)
            relaxed = Relaxed(members, jnp.where(state.step % 2 == 0, slack, 0))
            return relaxed, jnp.where(self.slack > 0, also, kept)

        retired = self._replace(slack=jnp.zeros_like(self.slack))
        return jax.lax.cond(state.progress < _PULLED_BY, select, lambda: (retired, kept))
