"""Positions as the numbers that a model is fitted to."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from jmopso.core.space import Space


def features(x: Any, space: Space, *, squares: bool = False, xp: Any = jnp) -> Any:
    """The ordered variables about 0, perhaps their squares, the bits, and a flag for each option."""
    options = space.layout.options()
    u = (x - space.lower) / xp.where(space.width > 0, space.width, 1) - 0.5
    ordered = u[:, columns(options == 0)]
    blocks = [ordered, *[ordered**2] * squares, 2 * u[:, columns(options == 2)]]
    for count in np.unique(options[options > 2]):
        flags = x[:, options == count, None] == np.arange(count, dtype=x.dtype)[None, None, :]
        blocks.append(flags.reshape(len(x), flags.shape[1] * count).astype(x.dtype))
    return xp.concatenate(blocks, axis=1)


def columns(flags: np.ndarray) -> slice | np.ndarray:
    """An index for the flagged columns: a slice if they are neighbours, since a gather transposes."""
    at = np.flatnonzero(flags)
    return slice(int(at[0]), int(at[-1]) + 1) if len(at) and np.ptp(at) < len(at) else at


def feature_count(space: Space, *, squares: bool = False) -> int:
    options = space.layout.options()
    return int((1 + squares) * (options == 0).sum() + (options == 2).sum() + options[options > 2].sum())
