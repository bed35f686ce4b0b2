"""The direction of steepest ascent of each descent: from gradients, or estimated from mirrored samples."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jmopso.algorithms.descent.tchebycheff import Tchebycheff
from jmopso.core.points import Points, ahead
from jmopso.kernels.draws import Draws

PAIRS = 6  # of mirrored samples, for each descent and step
_PENALTY = 2.0  # above 1, so that an infeasible point moves toward the feasible region


class Directions(NamedTuple):
    """A row for each descent. It has length 1, so that no unit matters, or is 0 where it is not known."""

    vectors: jax.Array
    is_known: jax.Array


def normalise(vectors: jax.Array) -> Directions:
    lengths = jnp.sqrt((vectors * vectors).sum(axis=1))
    is_known = (lengths > 0) & (lengths < jnp.inf)
    return Directions(jnp.where(is_known[:, None], vectors * (1 / lengths)[:, None], 0), is_known)


def from_gradients(gradients: jax.Array) -> Directions:
    """Combine the gradients of the scalarisation and, if there is one, of the violation: an exact penalty."""
    if len(gradients) == 1:
        return normalise(gradients[0])
    objective, violation = map(normalise, gradients)
    return Directions(
        objective.vectors + _PENALTY * violation.vectors, objective.is_known | violation.is_known
    )


def sample_mirrored(draws: Draws, x: jax.Array, radius: jax.Array) -> jax.Array:
    """Return the centres `x`, then `PAIRS` samples around each, and then their mirror images."""
    # Uniform steps of variance 1 serve as well as Gaussian ones, and are much cheaper to draw.
    steps = radius[None] * 12**0.5 * (draws.uniform((PAIRS, *x.shape)) - 0.5)
    return jnp.concatenate([x[None], x[None] + steps, x[None] - steps]).reshape(-1, x.shape[1])


def from_samples(new: Points, scalarisation: Tchebycheff, scale: jax.Array) -> Directions:
    """Estimate the direction from the ranks of the evaluated samples, as an evolution strategy does."""
    descents = len(scalarisation.weights)
    x, f, violation = (column[descents:].reshape(2 * PAIRS, descents, *column.shape[1:]) for column in new)
    values = jnp.where(violation < jnp.inf, jax.vmap(scalarisation.__call__)(f), jnp.inf)
    ranks = (
        ahead(violation[:, None], values[:, None], violation[None], values[None]).sum(axis=0).astype(x.dtype)
    )
    # The differences of the evaluated points already allow for clipping and repair.
    gains, differences = ranks[:PAIRS] - ranks[PAIRS:], x[:PAIRS] - x[PAIRS:]
    return normalise(sum(gains[pair, :, None] * differences[pair] for pair in range(PAIRS)) / scale)
