"""A few walkers, as a part: where they aim, and which rows measure their slopes and mend their points."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jmopso._jax.compiler import each, either, when
from jmopso.core.functions import summed_excess
from jmopso.core.points import divisor
from jmopso.core.request import Request
from jmopso.core.space import Space
from jmopso.core.state import State
from jmopso.kernels import pairs
from jmopso.kernels.draws import Draws
from jmopso.kernels.pairs import indices, take
from jmopso.numerics.bfgs import MOST_DENSE
from jmopso.numerics.projection import project
from jmopso.numerics.sqp import LINE, NEGLIGIBLE, SQP, nearest, reals
from jmopso.parts import reference_points, screening
from jmopso.parts.default.chain import Batch, Outcome, Share
from jmopso.parts.default.rounds import Round
from jmopso.parts.elite import Members

_ENOUGH_ROUNDS = 100  # a budget that pays for fewer leaves walkers little time to learn their curvature
_FIRST_SHARE, _ALL_FROM = 0.2, 0.4  # of the steps, and of the budget: the elite must look around first
_PATIENCE = 3.0  # rounds in which a walker must catch up with the members, at its present pace
_NEAR_MISS = 0.002  # the lead over the front that makes an infeasible point worth mending
_STALLED = 1000.0  # the elite has stalled if a walker gains on itself at this many times its rate


class Walkers(NamedTuple):
    walkers: SQP  # stacked
    offsets: jax.Array  # of each one's aim from the front's best values, as shares of its span
    is_free: jax.Array  # it was sent out by the relaxed elite, and ignores the limits
    turn: jax.Array  # how many aims have been handed out
    stencils: Any  # None if the problem's side gives slopes
    measured: jax.Array  # the values at each place of the round
    stage: jax.Array  # the step of the round, or -1 between rounds
    is_out: jax.Array  # its rows are being evaluated
    near_misses: Any  # `Members`: infeasible points that would advance the front
    share: Share
    rate: jax.Array  # the elite's, when the round began

    @classmethod
    def begin(cls, members: Members, rows: int, space: Space, count: int | None = None) -> "Walkers":
        plan, x, columns = Round.of(rows, space, count), members.points.x, members.outputs.shape[1]
        walkers = jax.tree.map(lambda leaf: jnp.stack([leaf] * plan.walkers), SQP.begin(columns, space))
        stencils = jnp.zeros(walkers.hessian.stencil_shape, x.dtype)
        return cls(
            walkers=walkers,
            offsets=walkers.reference,
            is_free=jnp.zeros(plan.walkers, bool),
            turn=jnp.int32(0),
            stencils=stencils if plan.probes else None,
            measured=jnp.zeros((plan.length, columns), x.dtype),
            stage=jnp.int32(-1),
            is_out=jnp.bool_(False),
            near_misses=members.take(indices(plan.mending)) if plan.mending else None,
            share=Share.begin(x.dtype),
            rate=jnp.zeros((), x.dtype),
        )

    @staticmethod
    def workspace(n_var: int) -> int:
        return 8 * min(n_var, MOST_DENSE) ** 2 + 100 * n_var

    def asked(self, request: Request, space: Space) -> Request:
        """With the slopes that the problem's side is to give, in the last step of a round."""
        if self.stencils is not None:
            return request
        is_last = self.is_out & (
            self.stage == Round.of(len(request.movable), space, len(self.offsets)).steps - 1
        )
        return request.for_slopes(self.walkers.target, is_last, space)

    def proposed(self, batch: Batch, members: Members, state: State, draws: Draws) -> tuple[Batch, "Walkers"]:
        space, rows, series = state.space, len(batch.x), draws.series()
        plan, is_open = Round.of(rows, space, len(self.offsets)), ~jnp.asarray(batch.is_closed)
        is_due, waited = self.share.waited(*_claim(state, rows, plan.cost))
        is_resting = is_open & (self.stage < 0)
        part = self._replace(share=either(is_resting, waited, self.share))
        starts = is_resting & is_due & members.points.finite.any()
        part = when(starts, lambda: part._started(batch, members, space), part)
        part = part._replace(is_out=is_open & (part.stage >= 0))

        def laid_out() -> tuple:
            x, is_own = part._points(plan, space), jnp.ones(plan.rows, bool)
            is_movable = ~is_own
            if part.near_misses:
                x = jnp.concatenate([part._mended(series(jnp.int32(0)), space), x])
                is_own = jnp.concatenate([part.near_misses.points.finite, is_own])
                is_movable = indices(len(x)) < plan.mending
            return _last(x, rows), _last(is_own, rows), _last(is_movable, rows)

        none = jnp.zeros(rows, bool)
        x, is_own, is_movable = when(part.is_out, laid_out, (batch.x, none, none))
        batch = batch.taken(is_own, x, movable=is_movable)
        return batch._replace(request=part.asked(batch.request, space), walkers=part.walkers), part

    def learned(self, outcome: Outcome, state: State) -> tuple[Outcome, "Walkers"]:
        born, rows = outcome.born, outcome.born.points.size
        plan = Round.of(rows, state.space, len(self.offsets))
        places = plan.places(self.stage)
        # Probes are near copies of one point, which would crowd the elite.
        kept = outcome.without(self.is_out & _last(places < plan.first_line, rows))

        def noted() -> Walkers:
            values = jnp.where(born.points.finite[:, None], born.outputs, jnp.nan)[-plan.rows :]
            part = self._replace(measured=self.measured.at[places].set(values), stage=self.stage + 1)
            if self.near_misses:
                part = part._replace(near_misses=_near_misses(kept, plan.mending))
            return when(part.stage == plan.steps, lambda: part._finished(kept, plan, state.space), part)

        return kept, when(self.is_out, noted, self)

    def _started(self, batch: Batch, members: Members, space: Space) -> "Walkers":
        """Each walker with its next step. One that has arrived, lags or idles goes on to a new aim."""
        low, span = members.scale
        # A free walker that had passed its aim in one objective would no longer better it.
        lows = jnp.where(self.is_free[:, None], jnp.fmin(low, self.walkers.values[:, : space.n_obj]), low)
        walkers = jax.vmap(SQP.with_reference, (0, 0, None))(
            self.walkers, lows + self.offsets * span, span[0]
        )
        walkers = each(lambda one: when(~one.has_converged, lambda: one.with_step(space), one), walkers)

        is_sent = walkers.has_converged | (walkers.pace * _PATIENCE < _lags(walkers, members))
        is_sent |= self.share.is_waning
        tour = jnp.asarray(reference_points.tour(space.n_obj), low.dtype)
        turns = self.turn + jnp.cumsum(is_sent, dtype=jnp.int32) - 1
        offsets = jnp.where(is_sent[:, None], tour[turns % len(tour)], self.offsets)
        is_free = jnp.asarray(batch.slack == jnp.inf)
        starts = reference_points.nearest_members(either(is_free, batch.elite, members), offsets).x
        walkers = walkers._replace(
            reference=lows + offsets * span,
            target=jnp.where(is_sent[:, None], starts, walkers.target),
            is_restart=is_sent,
        )
        return self._replace(
            walkers=walkers,
            offsets=offsets,
            is_free=jnp.where(is_sent, is_free, self.is_free),
            turn=self.turn + pairs.count(is_sent),
            stencils=None if self.stencils is None else each(lambda one: one.stencil(space), walkers),
            stage=jnp.int32(0),
            rate=jnp.asarray(batch.rate, low.dtype),
        )

    def _points(self, plan: Round, space: Space) -> jax.Array:
        walkers, places = self.walkers, plan.places(self.stage)
        lines = jax.vmap(lambda one: one.along(jnp.asarray(LINE, one.x.dtype), space))(walkers).reshape(
            -1, space.n_var
        )
        x = lines[(places - plan.first_line).clip(min=0)]
        if not plan.probes:
            return x
        owners = (places // plan.probes).clip(max=plan.walkers - 1)
        steps = walkers.hessian.steps(self.stencils, owners, places % plan.probes)
        probes = walkers.target[owners].at[:, reals(space)].add(steps)
        return jnp.where((places < plan.first_line)[:, None], probes, x)

    def _finished(self, outcome: Outcome, plan: Round, space: Space) -> "Walkers":
        """Each walker at the best point of its line, and the round judged."""
        columns, width = indices(self.measured.shape[1]), divisor(space.width[:, reals(space)])
        probed = self.measured[: plan.first_line].reshape(plan.walkers, plan.probes, len(columns))
        lines = self.measured[plan.first_line :].reshape(plan.walkers, -1, len(columns))
        first_equality = space.n_obj + space.traits.n_constraints
        met = -(columns < first_equality).astype(lines.dtype)

        def move(walker: SQP, line: jax.Array, is_free: jax.Array, stencil: Any, found: Any) -> SQP:
            if plan.probes:
                slopes = walker.hessian.jacobian(stencil / width, found - line[:1])
            else:
                slopes = found[:, reals(space)] * width
            is_ignored = is_free & (columns >= space.n_obj)
            line = jnp.where(is_ignored[None, :], met[None, :], line)
            return walker.updated(line, jnp.where(is_ignored[:, None], 0, slopes), space)

        found = probed if plan.probes else outcome.request.slopes
        walkers = each(lambda own: move(*own), (self.walkers, lines, self.is_free, self.stencils, found))
        is_own = ~outcome.is_bred & _last(jnp.ones(plan.rows + plan.mending, bool), len(outcome.is_bred))
        # On a concave front a walker gains on itself by merely sliding along. So that counts only outside
        # the limits, once the elite has stalled, or where there is no front to slide along.
        _, constraints, equalities = jnp.split(walkers.values, [space.n_obj, first_equality], axis=1)
        is_hidden = self.is_free | (summed_excess(constraints, equalities, space.tolerance) > 0)
        counts = is_hidden | (walkers.gain > _STALLED * self.rate * plan.cost) | (space.n_obj == 1)
        unseen = jnp.where(counts, walkers.gain, 0).max()
        judged = self.share.judged(outcome, is_own, plan.cost, NEGLIGIBLE, unseen)
        share = either(self.walkers.is_restart.all(), self.share.outdone(), judged)
        return self._replace(walkers=walkers, stage=jnp.int32(-1), share=share)

    def _mended(self, draws: Draws, space: Space) -> jax.Array:
        """The near misses, moved onto the limits by the slopes that the nearest walker measured."""
        x, real, width = space.snap(self.near_misses.points.x), reals(space), divisor(space.width)
        slopes = self.walkers.jacobian[nearest(self.walkers, x, space), space.n_obj :]

        def limits(y: jax.Array) -> jax.Array:
            return self.near_misses.values + (slopes * ((y - x) / width)[:, None, real]).sum(axis=-1)

        return project(draws, limits, x, space)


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


def _lags(walkers: SQP, members: Members) -> jax.Array:
    """How far each walker is behind the members, in every objective."""
    f, points = walkers.values[:, : walkers.span.shape[1]], members.points
    lag = ((f[None] - points.f[:, None]) / members.scale[1][None]).min(axis=2)
    return jnp.where((points.violation == 0)[:, None], lag, 0).max(axis=0)


def _near_misses(outcome: Outcome, count: int) -> Members:
    """The least infeasible of the rows that would advance the front. Unused rows are empty."""
    new, members = outcome.born.points, outcome.members
    as_feasible = new._replace(violation=jnp.zeros_like(new.violation))
    lead = screening.gains(as_feasible, members.points, members.scale[1])
    new = new.only(new.finite & (new.violation > 0) & (lead > _NEAR_MISS))
    return take(outcome.born._replace(points=new), pairs.order(new.violation)[:count])
