"""Climbers: annealed chains that breed in the place of dominated members.

A small front leaves most of the elite as near copies of it, all in one basin. A climber competes only with
its own children, on its own weighted sum, so each may find another. Only orders have them: on bits they
gain nothing over the additive model.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jmopso.core.points import Points, least_by
from jmopso.core.state import State
from jmopso.kernels import pairs
from jmopso.kernels.draws import Draws
from jmopso.kernels.pairs import indices
from jmopso.parts.decomposition import weights
from jmopso.parts.elite import Members
from jmopso.parts.reference_points import AUGMENTATION

_ROWS_FOR_EACH = 5  # of a step; a climber takes the best of its children
_HEAT = 0.5  # at first, as a share of a step's mean loss; it falls to 0
_LEAST_WEIGHT = 5 * AUGMENTATION  # so that a climber at an end does not drift in the other objectives


class Climbers(NamedTuple):
    members: Members
    owners: jax.Array  # of each breeder's place; -1 if a member keeps it
    lots: jax.Array  # exponential: the loss that each will accept, in units of the heat

    @classmethod
    def begin(cls, members: Members, breeders: int) -> "Climbers":
        count = max(breeders // _ROWS_FOR_EACH, 1)
        return cls(members.take(indices(count)), jnp.full(breeders, -1, jnp.int32), members.v[:count, 0])

    def placed(self, draws: Draws, breeders: Members) -> "Climbers":
        """With the places of the dominated breeders dealt out. A climber with no point yet takes one."""
        count, is_spare = len(self.lots), breeders.rank > 0
        members = _where(self.members.points.finite, self.members, breeders.take(indices(count)))
        turns = (is_spare.cumsum(dtype=jnp.int32) + draws.integers(1, (), count)[0]) % count
        return Climbers(members, jnp.where(is_spare, turns, -1), -jnp.log(1 - draws.uniform((count,))))

    def parents(self, breeders: Members) -> Members:
        own = self.members.take(self.owners.clip(min=0))._replace(rank=breeders.rank)
        return _where(self.owners >= 0, own, breeders)

    def learned(self, state: State, born: Members, is_bred: jax.Array, elite: Points) -> "Climbers":
        own, new, each, span = self.members.points, born.points, indices(len(self.lots)), elite.extent()[1]
        prices = (jnp.asarray(weights(len(each), span.size), span.dtype) + _LEAST_WEIGHT) / span
        losses = ((new.f[:, None] - own.f[None]) * prices[None]).sum(axis=-1)
        is_child = (is_bred & new.finite)[:, None] & (self.owners[: new.size, None] == each[None, :])
        best = least_by(*(jnp.where(is_child, key, jnp.inf) for key in (new.violation[:, None], losses)))
        loss, violation, has_child = losses[best, each], new.violation[best], is_child.any(axis=0)

        has_lost = has_child & (loss > 0)
        usual = jnp.where(has_lost, loss, 0).sum() / pairs.count(has_lost).clip(min=1).astype(loss.dtype)
        is_bearable = loss <= _HEAT * (1 - state.progress) * usual * self.lots
        moves = (violation < own.violation) | ((violation == own.violation) & is_bearable)
        return self._replace(members=_where(has_child & moves, born.take(best), self.members))


def _where(rows: jax.Array, a: Members, b: Members) -> Members:
    return jax.tree.map(lambda p, q: jnp.where(rows.reshape(-1, *[1] * (p.ndim - 1)), p, q), a, b)
