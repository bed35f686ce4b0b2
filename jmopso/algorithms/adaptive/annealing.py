"""Chains of simulated annealing, which breed in the place of dominated members.

A small front leaves most of the population as near copies of it, all in one basin. A chain competes only with
its own offspring, on its own weighted sum, so each may find another. Only permutations have them: on bits
they gain nothing over the additive model.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jmopso.core.points import Points, least_by
from jmopso.kernels import pairs
from jmopso.kernels.draws import Draws
from jmopso.kernels.pairs import indices
from jmopso.numerics.sqp import AUGMENTATION
from jmopso.parts.decomposition import weights
from jmopso.parts.elite import Members

_ROWS_FOR_EACH = 5  # of a step; a chain takes the best of its offspring
_TEMPERATURE = 0.5  # at first, as a share of a step's mean loss; it falls to 0
_LEAST_WEIGHT = 5 * AUGMENTATION  # so that a chain at an end does not drift in the other objectives


class Chains(NamedTuple):
    members: Members
    owners: jax.Array  # the chain that each offspring comes from, or -1
    lots: jax.Array  # exponential: the loss that each chain will accept, in units of the temperature

    @classmethod
    def begin(cls, members: Members) -> "Chains":
        size, count = members.points.size, max(members.points.size // _ROWS_FOR_EACH, 1)
        return cls(members.take(indices(count)), jnp.full(size, -1, jnp.int32), members.v[:count, 0])

    def among(
        self, draws: Draws, members: Members, breeders: Any, parents: jax.Array
    ) -> tuple[Members, "Chains"]:
        """The members with the dominated ones replaced. A chain that has no point yet takes a member's."""
        count, is_spare = len(self.lots), members.rank > 0
        own = _where(self.members.points.finite, self.members, members.take(indices(count) % breeders))
        # Where few breed, so do few chains, evenly over the weights.
        used = (breeders // _ROWS_FOR_EACH).clip(1, count)
        turns = (indices(len(is_spare)) + draws.integers(1, (), count)[0]) % used
        turns = turns * (count - 1) // (used - 1).clip(min=1)
        members = _where(is_spare, own.take(turns)._replace(rank=members.rank), members)
        owners = pairs.take(jnp.where(is_spare, turns, -1), parents)
        return members, Chains(own, owners, -jnp.log(1 - draws.uniform((count,))))

    def update(self, new: Members, is_offspring: jax.Array, members: Points, progress: Any) -> "Chains":
        own, points, each, span = (
            self.members.points,
            new.points,
            indices(len(self.lots)),
            members.extent()[1],
        )
        prices = (jnp.asarray(weights(len(each), span.size), span.dtype) + _LEAST_WEIGHT) / span
        losses = ((points.f[:, None] - own.f[None]) * prices[None]).sum(axis=-1)
        is_own = (is_offspring & points.finite)[:, None] & (self.owners[:, None] == each[None, :])
        best = least_by(*(jnp.where(is_own, key, jnp.inf) for key in (points.violation[:, None], losses)))
        loss, violation, has_offspring = losses[best, each], points.violation[best], is_own.any(axis=0)

        has_lost = has_offspring & (loss > 0)
        usual = jnp.where(has_lost, loss, 0).sum() / pairs.count(has_lost).clip(min=1).astype(loss.dtype)
        is_accepted = loss <= _TEMPERATURE * (1 - progress) * usual * self.lots
        moves = (violation < own.violation) | ((violation == own.violation) & is_accepted)
        taken = new.take(best)._replace(v=self.members.v, rank=self.members.rank)
        return self._replace(members=_where(has_offspring & moves, taken, self.members))


def _where(rows: jax.Array, a: Members, b: Members) -> Members:
    return jax.tree.map(lambda p, q: jnp.where(rows.reshape(-1, *[1] * (p.ndim - 1)), p, q), a, b)
