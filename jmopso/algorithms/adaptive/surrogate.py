"""Spending a small budget: the initial sample in small steps, and then offspring screened by a surrogate."""

from typing import Any

import jax
import jax.numpy as jnp

from jmopso._jax.compiler import either
from jmopso.algorithms.adaptive.population import RankedPopulation
from jmopso.algorithms.adaptive.proposal import (
    ABSENT,
    PROBE,
    SAMPLE,
    SCREENED,
    Proposal,
    Stream,
    inner_box,
    light_piece,
    piece,
)
from jmopso.algorithms.adaptive.schedule import Allocation, Sizes
from jmopso.core.space import Space
from jmopso.core.state import State
from jmopso.kernels import pairs
from jmopso.kernels.pairs import indices, take
from jmopso.numerics import rbf
from jmopso.parts import screening
from jmopso.parts.elite import Members
from jmopso.parts.surrogate import POINTS_KEPT, Training

_SCREENED = 0.8  # of a step; the rest show whether plain offspring would do better


@light_piece
def sample(step: jax.Array, proposal: Proposal, x: jax.Array, sizes: Sizes) -> Proposal:
    """With this step's part of the initial sample `x`."""
    place = step * sizes.batch + indices(len(x))
    return proposal.with_rows(
        place < sizes.sample, take(x, place.clip(max=len(x) - 1)), SAMPLE, movable=False
    )


@piece
def ask(
    state: State, proposal: Proposal, training: Training, population: RankedPopulation, seen: Any, batch: Any
) -> Proposal:
    """The first rows are left to the mutations. The best picks come next, since the last may be taken."""
    draws, space = Stream.SURROGATE.draws(state), inner_box(state)
    first = ((1 - _SCREENED) * batch.astype(proposal.x.dtype) + draws.uniform(())).astype(jnp.int32)
    most = min(len(proposal.x), max(len(training.x) // 2, POINTS_KEPT // 2))
    count, place = (batch - first).clip(max=most), indices(len(proposal.x)) - first
    picks = training.screen(draws, population.members, population.scale[1:], most, count, seen, space)
    x = take(picks, place.clip(0, most - 1))
    return proposal.with_rows((place >= 0) & (place < count), x, SCREENED)


@light_piece
def tell(
    space: Space,
    new: Members,
    origin: Any,
    is_evaluated: Any,
    training: Training,
    allocation: Allocation,
    population: RankedPopulation,
) -> tuple[Training, Allocation]:
    """The population is as the candidates found it. Probes would teach it nothing new."""
    own = (origin == SCREENED) & new.points.finite
    (cost,) = pairs.folds((jnp.add, own.astype(jnp.int32)))
    allocation = either(cost > 0, allocation.update(new.points, own, population, cost), allocation)
    useful = new._replace(points=new.points.only(origin != PROBE))
    return training.record(useful, is_evaluated & ~new.points.finite, space), allocation


@piece
def predict(space: Space, training: Training, x: jax.Array, count: jax.Array) -> Members:
    """The first `count` rows as candidates with their predicted values."""
    outputs = rbf.fitted(training.x, training.outputs, space)(x).mean
    is_predicted = (indices(len(x)) < count) & jnp.isfinite(outputs).all(axis=1)
    values = outputs[:, space.n_obj :] if outputs.shape[1] > space.n_obj else None
    return Members(screening.candidates(x, outputs, space).only(is_predicted), ABSENT, ABSENT, values)
