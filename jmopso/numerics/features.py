"""Positions as the numbers that a model is fitted to."""

import jax
import jax.numpy as jnp
import numpy as np

from jmopso.core.points import divisor
from jmopso.core.space import Space


def features(x: jax.Array, space: Space, *, squares: bool = False) -> jax.Array:
    """The ordered variables about 0, perhaps their squares, the bits, and a flag for each option."""
    options = space.layout.options()
    u = (x - space.lower) / divisor(space.width) - 0.5
    ordered = u[:, columns(options == 0)]
    blocks = [ordered, *[ordered**2] * squares, 2 * u[:, columns(options == 2)]]
    for count in np.unique(options[options > 2]):
        flags = x[:, options == count, None] == np.arange(count, dtype=x.dtype)[None, None, :]
        blocks.append(flags.reshape(len(x), -1).astype(x.dtype))
    return jnp.concatenate(blocks, axis=1)


def columns(flags: np.ndarray) -> slice | np.ndarray:
    """An index for the flagged columns: a slice if they are neighbours, since a gather transposes."""
    at = np.flatnonzero(flags)
    return slice(int(at[0]), int(at[-1]) + 1) if len(at) and np.ptp(at) < len(at) else at


def feature_count(space: Space, *, squares: bool = False) -> int:
    options = space.layout.options()
    return int((1 + squares) * (options == 0).sum() + (options == 2).sum() + options[options > 2].sum())
