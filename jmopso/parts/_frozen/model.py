"""Spending a small budget: a model of recent points screens hundreds of children for each few evaluated."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jmopso.core.space import Space
from jmopso.core.state import State
from jmopso.kernels import pairs
from jmopso.kernels.draws import Draws
from jmopso.kernels.pairs import indices
from jmopso.parts._frozen.rows import Batch, Share
from jmopso.parts.elite import Members
from jmopso.parts.surrogate import POINTS_KEPT, Training


class Sample(NamedTuple):
    """The initial points, handed out a step's rows at a time."""

    x: jax.Array

    def proposed(self, batch: Batch, members: Members, state: State, draws: Draws) -> tuple[Batch, "Sample"]:
        place = state.step * len(batch.x) + indices(len(batch.x))
        is_due = place < len(self.x)
        return batch.taken(is_due, self.x[place.clip(max=len(self.x) - 1)]), self


class Model(NamedTuple):
    x: jax.Array  # newest first
    outputs: jax.Array  # infinite in an unused row, and NaN in one that failed
    is_own: jax.Array  # which of the rows being evaluated it picked
    share: Share

    @classmethod
    def begin(cls, members: Members, rows: int) -> "Model":
        x, kept = members.points.x, max(POINTS_KEPT, 2 * min(rows, POINTS_KEPT))
        outputs = jnp.full((kept, members.outputs.shape[1]), jnp.inf, x.dtype)
        return cls(x[indices(kept) % len(x)], outputs, jnp.zeros(rows, bool), Share.begin(x.dtype))

    def knowing(self, born: Members, space: Space, has_failed: Any = False) -> "Model":
        return self._replace(**Training(self.x, self.outputs).record(born, has_failed, space)._asdict())

    def picks(self, draws: Draws, members: Members, rows: int, seen: Any, space: Space) -> jax.Array:
        members = members.take(pairs.order(members.rank))
        return Training(self.x, self.outputs).screen(
            draws, members, members.scale[1], rows, rows, seen, space
        )[:rows]
