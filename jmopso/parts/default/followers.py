"""Reals that follow their whole numbers.

A change such as opening a depot only pays once the reals have moved too. So a few rows try other whole
numbers, and then take one step of the walkers' subproblem, by the slopes that the nearest walker measured.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jmopso._jax.compiler import each, when
from jmopso.core.space import Space
from jmopso.core.state import State
from jmopso.kernels.draws import Draws, below
from jmopso.kernels.pairs import indices, take
from jmopso.numerics.bfgs import Level
from jmopso.numerics.sqp import NEGLIGIBLE, SQP, nearest
from jmopso.parts import discrete_moves, reference_points
from jmopso.parts.default.chain import Batch, Outcome
from jmopso.parts.default.rounds import Round
from jmopso.parts.elite import Members

_ROWS_FOR_EACH = 20  # of a step; a follower takes two
_CHANGED = 0.75  # the others keep their whole numbers, and show what those can reach
_SHORTEST = 0.1  # of the radii, which are drawn on a log scale: the slopes may not hold far


class Followers(NamedTuple):
    tried: Members  # in the last step; a row is empty if there was no try
    offsets: jax.Array  # of each one's aim, as for a walker
    is_trying: jax.Array

    @classmethod
    def begin(cls, members: Members, rows: int) -> "Followers":
        tried = members.take(indices(max(rows // _ROWS_FOR_EACH, 1)))
        return cls(tried, jnp.zeros_like(tried.points.f), tried.points.finite)

    def proposed(
        self, batch: Batch, members: Members, state: State, draws: Draws
    ) -> tuple[Batch, "Followers"]:
        space, rows, count, series = state.space, len(batch.x), len(self.offsets), draws.series()
        tour = jnp.asarray(reference_points.tour(space.n_obj), batch.x.dtype)
        offsets = tour[below(len(tour), draws.uniform((count,)))]
        starts = reference_points.nearest_members(members, offsets).x
        tries = jnp.where(
            draws.uniform((count, 1)) < _CHANGED, discrete_moves.neighbours(draws, starts, space), starts
        )
        # Once in the time of a walkers' round, so that a large subproblem is seldom solved.
        is_due = batch.walkers.jacobian.any() & (state.step % Round.of(rows, space).steps == 0)
        is_following = self.tried.points.finite
        followed = when(
            is_following.any(),
            lambda: self._followed(batch.walkers, members, space, series(jnp.int32(0))),
            self.tried.points.x,
        )
        first = indices(rows).clip(max=2 * count - 1)
        is_own = jnp.concatenate([jnp.full(count, is_due), is_following])[first]
        is_own &= batch.is_bred & (indices(rows) < 2 * count)
        batch = batch.taken(is_own, jnp.concatenate([tries, followed])[first])
        return batch, self._replace(offsets=offsets, is_trying=is_own[:count])

    def learned(self, outcome: Outcome, state: State) -> tuple[Outcome, "Followers"]:
        tried = outcome.born.take(indices(len(self.offsets)))
        return outcome, self._replace(tried=tried._replace(points=tried.points.only(self.is_trying)))

    def _followed(self, walkers: SQP, members: Members, space: Space, draws: Draws) -> jax.Array:
        (low, span), x = members.scale, self.tried.points.x
        flat: Any = Level(jnp.full_like(walkers.radius, NEGLIGIBLE))
        guides = take(walkers._replace(hessian=flat), nearest(walkers, x, space))
        followers = guides._replace(
            x=x,
            values=self.tried.outputs,
            reference=low + self.offsets * span,
            span=jnp.broadcast_to(span, self.offsets.shape),
            radius=_SHORTEST ** draws.uniform((len(x),)),
        )
        targets = each(lambda one: one.with_step(space).target, followers)
        return jnp.where(jnp.isfinite(targets), targets, x)
