"""Neighbours along each objective, and the crowding distance between them."""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jmopso._jax.compiler import one_kernel
from jmopso.kernels import pairs, ranking
from jmopso.kernels.pairs import columns, indices, take, total


class Chain(NamedTuple):
    """Each row's neighbours in one objective. A row at an end of its group is its own neighbour."""

    below: jax.Array
    above: jax.Array


def chains(f: jax.Array, group: jax.Array, *, fronts: bool = False) -> list[Chain]:
    """A chain for each objective. `fronts` promises that no row dominates another of its group.

    On a front of two objectives f2 falls as f1 rises, so one chain serves both.
    """
    return [_chain(column, group) for column in columns(f)[: 1 if fronts and f.shape[1] == 2 else None]]


def _chain(values: jax.Array, group: jax.Array) -> Chain:
    n = len(values)
    order, position = pairs.order_and_positions(group, values)
    beside = (take(order, jnp.clip(position + step, 0, n - 1)) for step in (-1, 1))
    return Chain(*(jnp.where(take(group, row) == group, row, indices(n)) for row in beside))


@one_kernel
def gaps(f: jax.Array, links: list[Chain], spans: list[jax.Array]) -> jax.Array:
    """The gap between each row's neighbours over each objective's span, summed; infinite at the ends."""
    own = indices(len(f))

    def gap(values: jax.Array, chain: Chain, span: jax.Array) -> jax.Array:
        at_end = (chain.below == own) | (chain.above == own)
        share = jnp.where(at_end, jnp.inf, abs(take(values, chain.above) - take(values, chain.below)) / span)
        return jnp.where((span > 0) & (span < jnp.inf), share, 0)

    return total(map(gap, columns(f), itertools.cycle(links), spans))


def distance(f: jax.Array, group: jax.Array, *, fronts: bool = False) -> jax.Array:
    """Crowding distance within each group. Groups are numbered from 0 to at most `len(f)`."""
    links, groups = chains(f, group, fronts=fronts), len(f) + 1
    slot = group.astype(jnp.uint32)
    high = jnp.full((groups, f.shape[1]), -jnp.inf, f.dtype).at[slot].max(f, mode="promise_in_bounds")
    low = jnp.full((groups, f.shape[1]), jnp.inf, f.dtype).at[slot].min(f, mode="promise_in_bounds")
    alone = links[0].below == links[0].above
    return jnp.where(alone, jnp.inf, gaps(f, links, columns(take(high - low, group))))


def fittest(f: jax.Array, violation: jax.Array, size: int) -> jax.Array:
    """The indices of the best `size` rows, best first: by rank, then by larger crowding distance."""
    rank = ranking.ranks(f, violation, needed=size)
    return pairs.order(rank, -distance(f, rank, fronts=True))[:size]
