"""Feasibility restoration: infeasible points that would advance the front are moved onto the constraints.

In a black box the constraints are linearised by the Jacobian of the nearest local search. Where they are free
to call, the points are only proposed again, for the problem's side to project. That cannot move an integer,
so with wide integers they are always linearised, and every offspring is restored before it is evaluated.
"""

import jax
import jax.numpy as jnp

from jmopso.algorithms.adaptive import integers
from jmopso.algorithms.adaptive.population import RankedPopulation
from jmopso.algorithms.adaptive.proposal import (
    PROBE,
    RESTORED,
    Proposal,
    Stream,
    inner_box,
    light_piece,
    piece,
)
from jmopso.algorithms.adaptive.rounds import Round
from jmopso.core.state import State
from jmopso.kernels.pairs import indices, take
from jmopso.numerics.sqp import SQP, nearest
from jmopso.parts import screening
from jmopso.parts.elite import Members

_LEAST_LEAD = 0.002  # over the front, that makes an infeasible point worth restoring


@light_piece
def tell(new: Members, origin: jax.Array, population: RankedPopulation, before: Members) -> Members:
    """The least infeasible of the candidates that would advance the front. Unused rows are empty."""
    points = new.points
    as_feasible = points._replace(violation=jnp.zeros_like(points.violation))
    lead = screening.gains(as_feasible, population.members.points, population.scale[1:])
    points = points.only(points.finite & (points.violation > 0) & (lead > _LEAST_LEAD) & (origin != PROBE))
    return take(new._replace(points=points), jax.lax.top_k(-points.violation, before.points.size)[1])


@light_piece
def ask(state: State, proposal: Proposal, infeasible: Members, searches: SQP, plan: Round) -> Proposal:
    """With the restored points in the rows before those of the local search."""
    x = infeasible.points.x
    is_free = state.space.traits.has_free_constraints and not state.space.wide_integers
    restored = x if is_free else _restored(state, x, infeasible, searches)
    place = plan.batch - plan.rows - 1 - indices(len(proposal.x))
    restored, is_used = take((restored, infeasible.points.finite), place.clip(0, len(x) - 1))
    return proposal.with_rows(is_used & (place >= 0) & (place < plan.restored), restored, RESTORED)


@piece
def round_offspring(state: State, proposal: Proposal, parents: Members, searches: SQP) -> Proposal:
    """With whole numbers that meet the constraints, as those are linearised about each one's parent."""
    is_own = (proposal.origin >= 0) & proposal.movable & parents.points.finite
    parents = parents._replace(values=jnp.where(is_own[:, None], parents.values, jnp.nan))
    x = _restored(state, proposal.x, parents, searches)
    return proposal._replace(x=jnp.where(is_own[:, None], x, proposal.x))


def _restored(state: State, x: jax.Array, known: Members, searches: SQP) -> jax.Array:
    space = inner_box(state)
    at = space.snap(known.points.x)
    closest = nearest(searches._replace(x=searches.x[:, : space.n_var]), at, space)
    x = jnp.where(space.is_wide()[None, :], x, space.snap(x))
    jacobians = searches.jacobian[closest, space.n_obj :]
    return integers.restored(Stream.RESTORATION.draws(state), x, at, known.values, jacobians, space)
