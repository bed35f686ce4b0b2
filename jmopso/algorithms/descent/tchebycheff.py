"""The smooth Tchebycheff scalarisation, and the weight vectors that each descent visits in turn."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jmopso.parts.decomposition import sample_farthest_points

_SMOOTHING = 0.03  # a larger value could not reach the concave parts of a front
_UTOPIA = 0.1  # the utopian point lies this fraction of the range beyond the ideal point
_MIN_WEIGHT = 0.01  # so that no descent gives up much of one objective for almost nothing in another
_SKEW = 1.5  # the targets are uniform numbers to this power, which puts more of them near the front's edges
_POOL_PER_WEIGHT = 4  # weight vectors are picked from a random pool this much larger


class Tchebycheff(NamedTuple):
    """Scalarisations, one for each row of `weights`, of objectives that are scaled to the swarm's range."""

    weights: jax.Array
    ideal: jax.Array
    span: jax.Array

    def weigh(self, f: jax.Array) -> jax.Array:
        return self.weights * ((f - self.ideal) / self.span + _UTOPIA)

    def __call__(self, f: jax.Array) -> jax.Array:
        """Return the smooth maximum of the weighted objectives, along the last axis."""
        return _SMOOTHING * jax.nn.logsumexp(self.weigh(f) / _SMOOTHING, axis=-1)

    def of_all_pairs(self, f: jax.Array) -> jax.Array:
        """Return the plain maximum for each point (a row) and each weight vector (a column)."""
        weighted = Tchebycheff(self.weights[None], self.ideal[None], self.span[None]).weigh(f[:, None])
        values = functools.reduce(jnp.maximum, jnp.unstack(weighted, axis=-1))
        return jnp.where(values < jnp.inf, values, jnp.inf)


@functools.lru_cache(maxsize=32)
def plan_tours(descents: int, legs: int, n_obj: int) -> np.ndarray:
    """Return well-spread weight vectors of shape `(legs, descents, n_obj)`.

    The descents begin far apart, the first ones at the ends of the front. Each then moves to the nearest
    weight vector that no descent has yet visited.
    """
    count = descents * legs
    if n_obj <= 2:  # each descent has a stretch of the line, and walks it toward the middle
        pool = np.linspace(np.eye(n_obj)[0], np.eye(n_obj)[-1], count)
        stretches = np.arange(count).reshape(descents, legs)
        tours = np.where(np.arange(descents)[:, None] < descents / 2, stretches, stretches[:, ::-1]).T
    else:
        # Weights point at random targets in the scaled box. A lattice of weights would mostly give corners.
        targets = np.random.default_rng(0).random((_POOL_PER_WEIGHT * count, n_obj)) ** _SKEW + _UTOPIA
        targets /= np.linalg.norm(targets, axis=1, keepdims=True)
        pool = 1 / targets[sample_farthest_points(targets, count)]
        pool /= pool.max(axis=1, keepdims=True)
        # Ignoring one objective finds its worst value, and ignoring all others its best.
        ends = np.vstack([1 - np.eye(n_obj), np.eye(n_obj)])[:count]
        pool[: len(ends)] = ends
        places = 1 / (pool + _UTOPIA)
        places /= np.linalg.norm(places, axis=1, keepdims=True)
        visited = sample_farthest_points(places, descents, range(n_obj)).tolist()
        while len(visited) < count:
            distances = np.linalg.norm(places - places[visited[-descents]], axis=1)
            distances[visited] = np.inf
            visited.append(int(distances.argmin()))
        tours = np.reshape(visited, (legs, descents))
    weights = pool[tours].clip(min=_MIN_WEIGHT)
    return weights / weights.max(axis=-1, keepdims=True)


def find_range(f: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Return the ideal point and each objective's range, or its magnitude if all finite points coincide."""
    low, high = f.min(axis=0, keepdims=True), jnp.where(f < jnp.inf, f, -jnp.inf).max(axis=0, keepdims=True)
    low = jnp.where(low < jnp.inf, low, 0)
    return low, jnp.where(high > low, high - low, jnp.where(low != 0, abs(low), 1))
