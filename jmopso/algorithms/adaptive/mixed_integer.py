"""Real variables that follow a change of the discrete ones.

A change such as opening a depot only pays once the reals have moved too. So a few rows try other discrete
values, and in the next step take one SQP step, by the Jacobian of the nearest local search.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jmopso._jax.compiler import each, when
from jmopso.algorithms.adaptive import integers
from jmopso.algorithms.adaptive.proposal import OTHER, Proposal, Stream, inner_box, light_piece
from jmopso.algorithms.adaptive.rounds import Round
from jmopso.core.space import Space
from jmopso.core.state import State
from jmopso.kernels.draws import below
from jmopso.kernels.pairs import indices, take
from jmopso.numerics.bfgs import Level
from jmopso.numerics.sqp import NEGLIGIBLE, SQP, nearest, reals
from jmopso.parts import discrete_moves, reference_points
from jmopso.parts.elite import Members

ROWS_FOR_EACH = 20  # of a step; a trial and the step that follows it take two
_CHANGED = 0.75  # the others keep their discrete values, and show what those can reach
_SHORTEST = 0.1  # of the trust radii, which are drawn on a log scale: the Jacobian may not hold far


class Trials(NamedTuple):
    evaluated: Members  # in the last step; a row is empty if there was no trial
    offsets: Any  # of each one's reference point
    is_pending: jax.Array


@light_piece
def ask(
    state: State, proposal: Proposal, trials: Trials, searches: SQP, plan: Round, members: Members
) -> tuple[Proposal, Trials]:
    """With new trials in the first even rows, and the steps from the last trials in the odd rows between."""
    space, draws, count = inner_box(state), Stream.MIXED_INTEGER.draws(state), len(trials.offsets)
    tour, (place, changing, radius) = reference_points.tour(space.n_obj), draws.uniforms(3, (count,))
    offsets = take(tour.astype(place.dtype), below(len(tour), place))
    starts = reference_points.nearest_members(members, offsets).x
    tried = jnp.where(changing[:, None] < _CHANGED, discrete_moves.neighbours(draws, starts, space), starts)
    # Once in the time of a round of local search, so that a large quadratic program is seldom solved.
    is_due = searches.jacobian.any() & (state.step % plan.steps == 0)
    is_due &= indices(count) < (plan.batch // ROWS_FOR_EACH).clip(min=1)
    is_due &= plan.batch > 1
    has_step, x = trials.evaluated.points.finite, trials.evaluated.points.x
    stepped = when(has_step.any(), lambda: _stepped(trials, searches, members, _SHORTEST**radius, space), x)

    def interleaved(even: jax.Array, odd: jax.Array) -> jax.Array:
        both = jnp.stack([even, odd], axis=1).reshape(2 * count, *even.shape[1:])
        return jnp.pad(both, [(0, len(proposal.x) - 2 * count)] + [(0, 0)] * (even.ndim - 1))

    is_own = interleaved(is_due, has_step) & (proposal.origin >= 0)
    trials = trials._replace(offsets=offsets, is_pending=is_own[: 2 * count : 2])
    return proposal.with_rows(is_own, interleaved(tried, stepped), OTHER), trials


@light_piece
def tell(new: Members, trials: Trials) -> Trials:
    evaluated = new.take(2 * indices(len(trials.offsets)))
    return trials._replace(evaluated=evaluated._replace(points=evaluated.points.only(trials.is_pending)))


def _stepped(trials: Trials, searches: SQP, members: Members, radius: jax.Array, space: Space) -> jax.Array:
    (low, span), points = members.scale, trials.evaluated.points
    if space.wide_integers:  # a trial has set them
        is_real = ~space.is_wide()[reals(integers.as_reals(space))]
        x, jacobian = searches.x[:, : space.n_var], searches.jacobian[..., np.flatnonzero(is_real)]
        searches = searches._replace(x=x, jacobian=jacobian)
    flat: Any = Level(jnp.full_like(searches.radius, NEGLIGIBLE))
    starts = take(searches._replace(hessian=flat), nearest(searches, points.x, space))._replace(
        x=points.x,
        values=trials.evaluated.outputs,
        reference=low + trials.offsets * span,
        span=jnp.broadcast_to(span, trials.offsets.shape),
        radius=radius,
    )

    def step(pair: tuple[jax.Array, SQP]) -> jax.Array:
        return when(pair[0], lambda: pair[1].with_step(space).target, pair[1].x)

    targets = each(step, (points.finite, starts))
    return jnp.where(jnp.isfinite(targets), targets, points.x)
