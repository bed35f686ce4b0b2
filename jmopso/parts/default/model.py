"""Spending a small budget: a model of recent points screens hundreds of children for each few evaluated."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jmopso._jax.compiler import either, when
from jmopso.core.space import Space
from jmopso.core.state import State
from jmopso.kernels import pairs
from jmopso.kernels.draws import Draws, below
from jmopso.kernels.pairs import count, indices, take
from jmopso.numerics import rbf
from jmopso.parts.default import discrete, flips, screening
from jmopso.parts.default.chain import Batch, Late, Outcome, Share
from jmopso.parts.elite import Members, one_variable, survivors

_POINTS_KEPT = 250
_CHILDREN, _GENERATIONS = 400, 2
_SURVIVORS = 20  # of a generation of children, to breed the next
_FEWEST_PARENTS, _FEWEST_RIVALS = 4, 12  # where the first front is smaller
_SCREENED = 0.8  # of a step's rows; the rest show whether the elite would do better
_APART = 1e-3  # a child this near a known point teaches nothing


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
        x, kept = members.points.x, max(_POINTS_KEPT, 2 * min(rows, _POINTS_KEPT))
        outputs = jnp.full((kept, members.outputs.shape[1]), jnp.inf, x.dtype)
        return cls(x[indices(kept) % len(x)], outputs, jnp.zeros(rows, bool), Share.begin(x.dtype))

    def proposed(self, batch: Batch, members: Members, state: State, draws: Draws) -> tuple[Batch, "Model"]:
        rows, series = len(batch.x), draws.series()
        # It fades out as a step grows to the whole elite, so that no budget is a cliff.
        is_due, share = self.share.waited(most=1 - rows / members.points.size)
        # The first rows are left to the jumps. The best picks come next, since the last may be given away.
        place = indices(rows) - ((1 - _SCREENED) * rows + draws.uniform(())).astype(jnp.int32)
        x = when(is_due, lambda: self.picks(series, members, rows, batch.seen, state.space), batch.x)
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
        x = jnp.concatenate([space.snap(born.points.x), self.x])
        outputs = jnp.where(jnp.reshape(has_failed, (-1, 1)), jnp.nan, born.outputs)
        outputs = jnp.concatenate([outputs, self.outputs])
        x, outputs = take((x, outputs), pairs.rows_of(outputs[:, 0] != jnp.inf)[: len(self.x)])
        return self._replace(x=x, outputs=outputs)

    def picks(self, series: Any, members: Members, rows: int, seen: Any, space: Space) -> jax.Array:
        """The children that it expects most of, best first; then those that might gain, given its doubt."""
        believed, span = rbf.fitted(self.x, self.outputs, space), members.scale[1]
        size = max(_CHILDREN, 4 * rows)
        parents, a, b = members.points.x[_leading(series(_GENERATIONS), members, size)]

        def generation(index: jax.Array, parents: jax.Array) -> jax.Array:
            x = _brood(series(index), parents, a, b, space)
            belief, hashes = believed(x), discrete.hashed(x)
            is_known = (belief.nearest < _APART) | (seen is not None and discrete.is_among(hashes, seen))
            children = screening.candidates(x, belief.mean, space)
            lucky = children._replace(f=children.f - belief.spread[:, : space.n_obj])
            gain, hope = (screening.gains(each, members.points, span) for each in (children, lucky))
            score = jnp.where((gain > 0) | (children.violation > 0), gain, (hope - 1) / 2)
            score = jnp.where(is_known | belief.may_fail, score - screening.PASSED_OVER, score)
            best = screening.best_set(children, score, span, hashes, max(rows, _SURVIVORS))
            return x[best[indices(size) % len(best)]]

        return jax.lax.fori_loop(0, _GENERATIONS, generation, parents)[:rows]


def _leading(draws: Draws, members: Members, rows: int) -> jax.Array:
    """`(3, rows)` members: a parent from the first front or the best few, and two rivals from more."""
    finite, best = count(members.points.finite), count(members.points.finite & (members.rank == 0))
    fewest = jnp.array([[_FEWEST_PARENTS], [_FEWEST_RIVALS], [_FEWEST_RIVALS]], jnp.int32)
    return take(
        pairs.order(members.rank), below(fewest.clip(min=best).clip(max=finite), draws.uniform((3, rows)))
    )


def _brood(draws: Draws, x: jax.Array, a: jax.Array, b: jax.Array, space: Space) -> jax.Array:
    """A child of each row: toward a rival or along the rivals' difference, plus a step of any scale."""
    kind, pull, share, scale, boldness = draws.uniforms(5, (len(x), 1))
    chance, u, v = draws.uniforms(3, x.shape)
    drift = jnp.where(kind < 0.3, pull * (a - x), jnp.where(kind < 0.5, pull * (a - b), 0))
    changes = (chance < share**2) | one_variable(draws.uniform((len(x),)), space.n_var)
    step = 0.5 * 0.02**scale * (u + v - 1) * space.width
    child = space.clip(x + drift + jnp.where(changes, step, 0))
    return flips.varied(draws, child, x, a, space, boldness**6) if space.layout.integer else child
