"""What the search knows of discrete variables: the points seen, an additive model, and which moves pay."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jmopso.algorithms.adaptive.annealing import Chains
from jmopso.algorithms.adaptive.population import Offspring, RankedPopulation
from jmopso.algorithms.adaptive.proposal import PROBE, light_piece, piece
from jmopso.core.points import Points
from jmopso.core.space import Space
from jmopso.core.state import State
from jmopso.kernels.draws import Draws
from jmopso.kernels.pairs import indices
from jmopso.parts import discrete, discrete_moves, elite, reference_points, screening
from jmopso.parts.additive import Additive
from jmopso.parts.elite import Members

_AT_ENDS = 0.4  # of the parents, at first: discrete variables carry an end outward one change at a time
_MEMORY = 0.98  # of a move's credit, from step to step: late in a run, gains are rare


class Permutations(NamedTuple):
    """How their moves have fared: nobody says whether neighbours, places or precedence matter."""

    credit: jax.Array
    tries: jax.Array
    move: jax.Array  # of each offspring
    chains: Chains


class Knowledge(NamedTuple):
    seen: jax.Array  # hashes of evaluated points
    model: Additive | None  # of variables other than permutations
    permutations: Permutations | None


@light_piece
def begin(members: Members, space: Space) -> Knowledge:
    even, none = jnp.ones(discrete_moves.move_count(space), members.v.dtype), jnp.full_like(members.rank, -1)
    return Knowledge(
        jnp.zeros(discrete.SLOTS, jnp.uint32),
        Additive.begin(members, space) if discrete_moves.has_flips(space) else None,
        Permutations(even, even, none, Chains.begin(members)) if space.layout.orders else None,
    )


def choose_parents(
    draws: Draws, self: Knowledge, pool: RankedPopulation, parents: jax.Array, progress: jax.Array
) -> tuple[RankedPopulation, jax.Array, Knowledge]:
    """The pool with the chains of annealing in it, and the parents with the front's ends more often."""
    points = pool.members.points
    ends = reference_points.ends(points)[indices(len(parents)) % points.f.shape[1]]
    is_drawn = draws.uniform(parents.shape) < _AT_ENDS * (1 - progress**4)  # at last the middle needs filling
    parents = jnp.where(is_drawn & (ends < pool.breeders), ends, parents)
    if self.permutations is None:
        return pool, parents, self
    members, chains = self.permutations.chains.among(draws, pool.members, pool.breeders, parents)
    permutations = self.permutations._replace(chains=chains)
    return pool._replace(members=members), parents, self._replace(permutations=permutations)


def vary(
    draws: Draws,
    self: Knowledge,
    x: jax.Array,
    parents: Members,
    partners: jax.Array,
    members: Points,
    slack: Any,
    space: Space,
) -> tuple[jax.Array, Knowledge]:
    """The offspring `x` with new discrete variables."""
    move = None
    if (moves := self.permutations) is not None:
        move = elite.drawn_moves(draws, elite.odds(moves.credit, moves.tries, False), len(x))
        self = self._replace(permutations=moves._replace(move=move))
    members = members._replace(
        violation=jnp.where(members.finite & (members.violation <= slack), 0, members.violation)
    )
    return discrete.likeliest(
        draws, x, parents, partners, members, slack, self.seen, self.model, space, move
    ), self


@piece
def tell(
    state: State,
    new: Members,
    is_evaluated: jax.Array,
    offspring: Offspring,
    self: Knowledge,
    members: Members,
) -> Knowledge:
    """The `members` are as the candidates found them."""
    seen = discrete.record(self.seen, new.points.x, is_evaluated, state.space)
    useful = new._replace(points=new.points.only(offspring.origin != PROBE))
    model, moves = self.model and self.model.learned(state, useful, offspring.parents), self.permutations
    if moves is not None:
        is_offspring = (offspring.origin >= 0) & is_evaluated
        gains = jnp.sign(screening.front_gains(new.points, members, members.scale[1]))
        credit, tries = elite.credited(
            0 * moves.credit, 0 * moves.tries, jnp.where(is_offspring, moves.move, -1), gains
        )
        chains = moves.chains.update(new, is_offspring, members.points, state.progress)
        moves = Permutations(
            _MEMORY * moves.credit + credit, _MEMORY * moves.tries + tries, moves.move, chains
        )
    return Knowledge(seen, model, moves)


record = piece(discrete.record)
