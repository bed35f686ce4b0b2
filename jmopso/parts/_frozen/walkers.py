"""One local search by SQP on finite differences, without constraints. Its arrays have a leading axis of 1."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jmopso._jax.compiler import either, when
from jmopso.core.points import divisor
from jmopso.core.space import Space
from jmopso.core.state import State
from jmopso.numerics.sqp import LINE, NEGLIGIBLE, SQP, reals, widened
from jmopso.parts import reference_points
from jmopso.parts._frozen.rounds import Round
from jmopso.parts._frozen.rows import Batch, Outcome, Share
from jmopso.parts.elite import Members

_ENOUGH_ROUNDS = 100  # a budget that pays for fewer leaves walkers little time to learn their curvature
_FIRST_SHARE, _ALL_FROM = 0.2, 0.4  # of the steps, and of the budget: the elite must look around first
_PATIENCE = 3.0  # rounds in which the search must catch up with the members, at its present pace


class Walkers(NamedTuple):
    walkers: SQP
    offsets: jax.Array  # of its reference point from the front's best values, as shares of the span
    is_free: jax.Array  # unused
    turn: jax.Array  # how many reference points have been handed out
    stencils: Any
    measured: jax.Array  # the values at each place of the round
    stage: jax.Array  # the step of the round, or -1 between rounds
    is_out: jax.Array  # its rows are being evaluated
    near_misses: Any  # unused
    share: Share
    rate: jax.Array  # unused

    @classmethod
    def begin(cls, x: jax.Array, space: Space) -> "Walkers":
        walkers = jax.tree.map(
            lambda leaf: jnp.asarray(leaf)[None], SQP.begin(space.n_obj, space)._replace(x=x[0], target=x[0])
        )
        return cls(
            walkers=walkers,
            offsets=walkers.reference,
            is_free=jnp.zeros(1, bool),
            turn=jnp.int32(0),
            stencils=jnp.zeros(walkers.hessian.stencil_shape, x.dtype),
            measured=jnp.zeros((Round.of(len(x), space).length, space.n_obj), x.dtype),
            stage=jnp.int32(-1),
            is_out=jnp.bool_(False),
            near_misses=None,
            share=Share.begin(x.dtype),
            rate=jnp.zeros((), x.dtype),
        )

    def proposed(self, batch: Batch, members: Members, state: State) -> tuple[Batch, "Walkers"]:
        space, rows = state.space, len(batch.x)
        plan, is_resting = Round.of(rows, space), self.stage < 0
        is_due, waited = self.share.waited(*_claim(state, rows, plan.length))
        part = self._replace(share=either(is_resting, waited, self.share))
        starts = is_resting & is_due & members.points.finite.any()
        part = when(starts, lambda: part._started(members, space), part)
        part = part._replace(is_out=part.stage >= 0)
        is_own = _last(jnp.full(plan.rows, part.is_out), rows)
        return batch.taken(is_own, _last(part._points(plan, space), rows)), part

    def learned(self, outcome: Outcome, space: Space) -> "Walkers":
        new, plan = outcome.born.points, Round.of(outcome.born.points.size, space)
        places = plan.places(self.stage)

        def noted() -> Walkers:
            values = jnp.where(new.finite[:, None], new.f, jnp.nan)[-plan.rows :]
            part = self._replace(measured=self.measured.at[places].set(values), stage=self.stage + 1)
            lines = outcome.without(_last(places < plan.probes, new.size))
            return when(part.stage == plan.steps, lambda: part._finished(lines, plan, space), part)

        return when(self.is_out, noted, self)

    @property
    def _own(self) -> SQP:
        return jax.tree.map(lambda leaf: jnp.asarray(leaf)[0], self.walkers)

    def _with(self, sqp: SQP, **changes: Any) -> "Walkers":
        return self._replace(walkers=jax.tree.map(lambda leaf: jnp.asarray(leaf)[None], sqp), **changes)

    def _started(self, members: Members, space: Space) -> "Walkers":
        """With its next step. If it has converged, lags or idles, it restarts toward another reference."""
        (low, span), points = members.scale, members.points
        sqp = self._own.with_reference((low + self.offsets * span)[0], span[0])
        sqp = sqp.with_step(space)
        lag = jnp.where(points.violation == 0, ((sqp.values[None] - points.f) / span).min(axis=1), 0).max()
        restarts = sqp.has_converged | (sqp.pace * _PATIENCE < lag) | self.share.is_waning
        tour = jnp.asarray(reference_points.tour(space.n_obj), low.dtype)
        offsets = jnp.where(restarts, tour[self.turn % len(tour)][None], self.offsets)
        target = jnp.where(restarts, reference_points.nearest_members(members, offsets).x[0], sqp.target)
        sqp = sqp._replace(reference=(low + offsets * span)[0], target=target, is_restart=restarts)
        turn = self.turn + restarts.astype(jnp.int32)
        return self._with(
            sqp, offsets=offsets, turn=turn, stencils=sqp.stencil(space)[None], stage=jnp.int32(0)
        )

    def _points(self, plan: Round, space: Space) -> jax.Array:
        sqp, places = self._own, plan.places(self.stage)
        line = sqp.along(jnp.asarray(LINE, sqp.x.dtype)[(places - plan.probes).clip(0, len(LINE) - 1)], space)
        steps = sqp.hessian.steps(self.stencils, 0 * places, places % plan.probes)
        return jnp.where((places < plan.probes)[:, None], sqp.target[None] + widened(steps, space), line)

    def _finished(self, outcome: Outcome, plan: Round, space: Space) -> "Walkers":
        """At the best point of its line, and the round judged."""
        (probed, line), sqp = jnp.split(self.measured, [plan.probes]), self._own
        stencil = self.stencils[0] / divisor(space.width[:, reals(space)])
        after = sqp.updated(line, sqp.hessian.jacobian(stencil, probed - line[:1]), space)
        is_own = _last(jnp.ones(plan.rows, bool), outcome.born.points.size)
        judged = self.share.judged(outcome, is_own, plan.length, NEGLIGIBLE, after.gain.clip(min=0))
        return self._with(
            after, stage=jnp.int32(-1), share=either(sqp.is_restart, self.share.outdone(), judged)
        )


def _claim(state: State, rows: int, cost: int) -> tuple[jax.Array, jax.Array]:
    """The odds that the budget gives the walkers, and the largest share of the steps that they may take."""
    evaluations, horizon = (
        limit.astype(state.x.dtype) for limit in (state.budget.evaluations, state.budget.horizon)
    )
    rounds = jnp.minimum(evaluations, horizon * rows) / cost
    most = _FIRST_SHARE + (1 - _FIRST_SHARE) * (state.progress / _ALL_FROM).clip(max=1)
    return (rounds / _ENOUGH_ROUNDS).clip(max=1) ** 3, most


def _last(values: jax.Array, rows: int) -> jax.Array:
    """As the last of that many rows."""
    return jnp.pad(values, [(rows - len(values), 0)] + [(0, 0)] * (values.ndim - 1))
