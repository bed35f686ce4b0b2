"""Spending a small budget: a model of recent points screens hundreds of children for each few evaluated."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jmopso._jax.compiler import either, when
from jmopso.core.space import Space
from jmopso.core.state import State
from jmopso.kernels import pairs
from jmopso.kernels.draws import Draws
from jmopso.kernels.pairs import count, indices
from jmopso.numerics import rbf
from jmopso.parts import screening
from jmopso.parts.default.chain import Batch, Late, Outcome, Share
from jmopso.parts.elite import Members, survivors
from jmopso.parts.surrogate import POINTS_KEPT, Training

_SCREENED = 0.8  # of a step's rows; the rest show whether the elite would do better


class Sample(NamedTuple):
    """The initial points, handed out a step's rows at a time."""

    x: jax.Array

    def proposed(self, batch: Batch, members: Members, state: State, draws: Draws) -> tuple[Batch, "Sample"]:
        place = state.step * len(batch.x) + indices(len(batch.x))
        is_due = place < len(self.x)
        batch = batch.taken(is_due, self.x[place.clip(max=len(self.x) - 1)], movable=False)
        return batch._replace(is_closed=batch.is_closed | is_due.any()), self

    def learned(self, outcome: Outcome, state: State) -> tuple[Outcome, "Sample"]:
        return outcome, self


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

    def proposed(self, batch: Batch, members: Members, state: State, draws: Draws) -> tuple[Batch, "Model"]:
        rows, series = len(batch.x), draws.series()
        # It fades out as a step grows to the whole elite, so that no budget is a cliff.
        is_due, share = self.share.waited(most=1 - rows / members.points.size)
        # The first rows are left to the jumps. The best picks come next, since the last may be given away.
        place = indices(rows) - ((1 - _SCREENED) * rows + draws.uniform(())).astype(jnp.int32)
        x = when(is_due, lambda: self.picks(series(0), members, rows, batch.seen, state.space), batch.x)
        is_own = is_due & (place >= 0)
        return batch.taken(is_own, x[place.clip(min=0)]), self._replace(is_own=is_own, share=share)

    def learned(self, outcome: Outcome, state: State) -> tuple[Outcome, "Model"]:
        own = self.is_own & outcome.born.points.finite
        share = either(own.any(), self.share.judged(outcome, own, count(own)), self.share)
        return outcome, self.knowing(outcome.born, state.space, outcome.has_failed)._replace(share=share)

    def informed(self, late: Late, members: Members, state: State) -> tuple[Members, "Model"]:
        return members, self.knowing(late.born, state.space, late.has_failed)

    def hoping(self, members: Members, x: jax.Array, count: jax.Array, space: Space) -> Members:
        """As if the first `count` rows had the values that it expects, so that it picks elsewhere."""
        outputs = rbf.fitted(self.x, self.outputs, space)(x).mean
        is_hoped = (indices(len(x)) < count) & jnp.isfinite(outputs).all(axis=1)
        values = None if members.values is None else outputs[:, space.n_obj :]
        points = screening.candidates(x, outputs, space).only(is_hoped)
        return survivors(Members(points, jnp.zeros_like(x), 0 * indices(len(x)), values), members)[0]

    def knowing(self, born: Members, space: Space, has_failed: Any = False) -> "Model":
        return self._replace(**Training(self.x, self.outputs).record(born, has_failed, space)._asdict())

    def picks(self, draws: Draws, members: Members, rows: int, seen: Any, space: Space) -> jax.Array:
        members = members.take(pairs.order(members.rank))
        return Training(self.x, self.outputs).screen(draws, members, rows, rows, seen, space)[:rows]
