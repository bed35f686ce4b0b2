"""Orders as keys, one for each item along the last axis: the items go in the order of their keys."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jmopso._jax.compiler import when


def items(keys: Any) -> Any:
    """The items, first to last."""
    return np.argsort(keys, axis=-1, kind="stable") if isinstance(keys, np.ndarray) else _items(keys)


@jax.jit
def _items(keys: jax.Array) -> jax.Array:
    """Keys that are already places need no sort, so a step of moves for orders takes linear time."""
    keys = jax.lax.stop_gradient(keys)
    guess = inverse(keys.astype(jnp.int32))
    is_right = jnp.take_along_axis(keys, guess, axis=-1) == _places(keys).astype(keys.dtype)
    return when(~is_right.all(), lambda: jnp.argsort(keys, axis=-1).astype(jnp.int32), guess)


def inverse(order: jax.Array) -> jax.Array:
    """Each item's place from the items in order, or the other way about."""
    places = _places(order)
    return jnp.put_along_axis(jnp.zeros_like(places), order, places, axis=-1, inplace=False, mode="clip")


def keys_of(order: Any) -> Any:
    """Each item's place; NaN throughout a row that is no permutation."""
    xp: Any = np if isinstance(order, np.ndarray) else jnp
    keys = xp.argsort(order, axis=-1)
    places = xp.broadcast_to(xp.arange(order.shape[-1], dtype=order.dtype), order.shape)
    is_sound = (xp.take_along_axis(order, keys, axis=-1) == places).all(axis=-1, keepdims=True)
    return xp.where(is_sound, keys.astype(order.dtype), np.nan)


def _places(like: jax.Array) -> jax.Array:
    return jax.lax.broadcasted_iota(jnp.int32, like.shape, like.ndim - 1)
