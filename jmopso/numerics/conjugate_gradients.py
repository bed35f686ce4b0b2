"""Least squares without a matrix, for many problems at once."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax

Linear = Callable[[jax.Array], jax.Array]


def least_squares(apply: Linear, transpose: Linear, target: jax.Array, rounds: int) -> jax.Array:
    """For each row of `target`, a short `d` that brings `apply(d)` near it, by conjugate gradients (CGLS)."""

    def squared(rows: jax.Array) -> jax.Array:
        return jnp.sum(rows**2, axis=1, keepdims=True)

    def improve(_: jax.Array, carry: tuple) -> tuple:
        d, residual, direction, size = carry
        image = apply(direction)
        # Past rounding level the directions are noise, which dependent equations would blow up.
        goes_on = (size > floor) & (squared(image) > 0)
        length = jnp.where(goes_on, size / squared(image), 0)
        residual = residual - length * image
        slope = transpose(residual)
        turn = jnp.where(goes_on, squared(slope) / size, 0)
        return (
            d + length * direction,
            residual,
            slope + turn * direction,
            jnp.where(goes_on, squared(slope), 0),
        )

    slope = transpose(target)
    floor = 1e-9 * squared(slope)
    return lax.fori_loop(0, rounds, improve, (jnp.zeros_like(slope), target, slope, squared(slope)))[0]
