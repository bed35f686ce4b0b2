"""The population, to which every evaluated point is offered."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jmopso._jax.compiler import one_kernel
from jmopso.algorithms.adaptive.proposal import ABSENT, piece
from jmopso.algorithms.adaptive.selection import EMPTY, GROUPS, select
from jmopso.core.points import Points
from jmopso.kernels.pairs import take
from jmopso.parts.elite import Members


class Offspring(NamedTuple):
    """How the candidates of a step were made."""

    origin: Any
    parents: Members  # without velocities or ranks


class RankedPopulation(NamedTuple):
    """The members go by rank. The other fields are those of the last `Selection`."""

    members: Members
    neighbours: Any
    breeders: Any
    scale: Any
    success: Any

    @classmethod
    def begin(cls, x: Any, n_obj: int, n_constraints: int) -> "RankedPopulation":
        """Without a member. All but `x` are NumPy arrays."""
        size, dtype = len(x), x.dtype
        points: Any = x, np.full((size, n_obj), np.inf, dtype), np.full(size, np.inf, dtype)
        values = np.zeros((size, n_constraints), dtype) if n_constraints else None
        members: Any = Points(*points), np.zeros(x.shape, dtype), np.full(size, EMPTY, np.int32), values
        scale, success = np.ones((2, n_obj), dtype), np.zeros((3, size), dtype)
        return cls(Members(*members), np.zeros((GROUPS, size), np.int32), np.int32(1), scale, success)

    @property
    def standing(self) -> "RankedPopulation":
        """Only what lies in objective space, for a piece that is to serve any number of variables."""
        members = Members(self.members.points._replace(x=ABSENT), ABSENT, self.members.rank)
        return RankedPopulation(members, None, None, self.scale, self.success)

    def offer(
        self, new: Members, offspring: Offspring, slack: Any, fewest: Any, progress: Any
    ) -> "RankedPopulation":
        """After selection among the members and the new candidates. `select` explains the arguments."""
        origin, parents = offspring
        standings = (each.points._replace(x=ABSENT) for each in (new, parents, self.members))
        candidates, their_parents, members = standings
        rows, rank, *rest = select(candidates, origin, their_parents, members, slack, fewest, progress)
        points, velocity, values = _survivors(rows, rank, new, origin, parents.points.x, self.members)
        return RankedPopulation(Members(points, velocity, rank, values), *rest)


@piece
@one_kernel
def _survivors(
    rows: jax.Array, rank: jax.Array, new: Members, origin: jax.Array, parents: jax.Array, members: Members
) -> tuple[Points, jax.Array, Any]:
    """Their points, velocities and constraint values. An offspring's velocity is the step that led to it."""
    size = len(rows)
    is_new, row = rows < size, jnp.where(rows < size, rows, rows - size)

    def pick(of_new: jax.Array, of_members: jax.Array) -> jax.Array:
        flags = is_new.reshape(-1, *[1] * (of_new.ndim - 1))
        return jnp.where(flags, take(of_new, row), take(of_members, row))

    points, values = jax.tree.map(pick, (new.points, new.values), (members.points, members.values))
    step = jnp.where((origin >= 0)[:, None], new.points.x - parents, 0)
    return points.only(rank < EMPTY), pick(step, members.v), values
