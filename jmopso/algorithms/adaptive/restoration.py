"""Feasibility restoration: infeasible points that would advance the front are moved onto the constraints.

In a black box the constraints are linearised by the Jacobian of the nearest local search. Where they are free
to call, the points are only proposed again, for the problem's side to project.
"""

import jax
import jax.numpy as jnp

from jmopso.algorithms.adaptive.population import RankedPopulation
from jmopso.algorithms.adaptive.proposal import PROBE, RESTORED, Proposal, Stream, inner_box, light_piece
from jmopso.algorithms.adaptive.rounds import Round
from jmopso.core.points import divisor
from jmopso.core.state import State
from jmopso.kernels.pairs import indices, take
from jmopso.numerics.projection import project
from jmopso.numerics.sqp import SQP, n_reals, nearest, reals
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
    restored = x if state.space.traits.has_free_constraints else _projected(state, infeasible, searches)
    place = plan.batch - plan.rows - 1 - indices(len(proposal.x))
    restored, is_used = take((restored, infeasible.points.finite), place.clip(0, len(x) - 1))
    return proposal.with_rows(is_used & (place >= 0) & (place < plan.restored), restored, RESTORED)


def _projected(state: State, infeasible: Members, searches: SQP) -> jax.Array:
    space = inner_box(state)
    x, real, width = space.snap(infeasible.points.x), reals(space), divisor(space.width)
    closest = nearest(searches._replace(x=searches.x[:, : space.n_var]), x, space)
    jacobians = searches.jacobian[closest, space.n_obj :, : n_reals(space)]

    def linearized(y: jax.Array) -> jax.Array:
        return infeasible.values + (jacobians * ((y - x) / width)[:, None, real]).sum(axis=-1)

    return project(Stream.RESTORATION.draws(state), linearized, x, space)
