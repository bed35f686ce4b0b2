"""Moves for bits, choices and integers."""

import jax
import jax.numpy as jnp
import numpy as np

from jmopso.core.points import divisor
from jmopso.core.space import Space
from jmopso.kernels import pairs
from jmopso.kernels.draws import Draws, below

_FLIPS = 6


def varied(
    draws: Draws, x: jax.Array, own: jax.Array, mate: jax.Array, space: Space, boldness: jax.Array
) -> jax.Array:
    """`x` with new discrete variables: a cross of `own` and `mate`, a swap, and a few changes at random.

    Half the rows keep the ordered integers that `x` has. A `boldness` of 0 to 1 adds and widens changes.
    """
    options, is_discrete = space.layout.options()[None, :], space.layout.is_integer()[None, :]
    own, mate, rows, count = space.snap(own), space.snap(mate), (len(x), 1), int(is_discrete.sum())
    crossing, swapping, keeping, busy = draws.uniforms(4, rows)
    cross, chance, value, lot = draws.uniforms(4, x.shape)

    y = jnp.where(cross < jnp.where(crossing < 0.4, crossing * 1.25, 0), mate, own)
    y = jnp.where((options == 0) & (keeping < 0.5), space.snap(x), y)
    changes = is_discrete & (chance * count < 2 * busy**2 + 4 * boldness)
    changes |= (
        ~(changes | (is_discrete & (y != own))).any(axis=1, keepdims=True)
        & (busy < count / space.n_var + 0.1)
        & _least(lot, is_discrete)
    )
    if (options == 2).sum() > 1:  # one bit on and another off, which keeps to a limit on their number
        is_bit = options == 2
        changes |= (swapping < 0.5) & (_least(lot, is_bit & (y > 0)) | _least(lot, is_bit & (y < 1)))

    other = (y + 1 + below(options - 1, value).astype(x.dtype)) % np.maximum(options, 1).astype(x.dtype)
    unit = jnp.where(space.layout.is_log()[None, :], jnp.exp(-y.clip(0, 30)), 1)
    length = unit + (0.02 + boldness) * (abs(2 * value - 1) ** 3) * space.width
    stepped = y + jnp.where(value < 0.5, -length, length)
    return jnp.where(
        is_discrete, space.snap(space.clip(jnp.where(changes, jnp.where(options > 0, other, stepped), y))), x
    )


def _least(lot: jax.Array, allowed: jax.Array | np.ndarray) -> jax.Array:
    """Flags for the allowed entry with the least lot in each row."""
    keys = jnp.where(allowed, pairs.bits(lot), pairs.bits(jnp.ones_like(lot)))
    return allowed & (keys == keys.min(axis=1, keepdims=True))


def greedy(
    x: jax.Array, fixed: jax.Array, values: jax.Array, costs: jax.Array, effects: jax.Array, space: Space
) -> jax.Array:
    """Flip bits one at a time: the cheapest cure while a limit is broken, then the best gain within them.

    `values` are the rows' limits. Setting a bit adds its `costs` (rows, bits) and `effects` (limits, bits).
    """
    is_bit = space.layout.options() == 2
    is_equality = (np.arange(len(effects)) >= space.traits.n_constraints)[:, None, None]
    unit = divisor(abs(effects).max(axis=1))
    effects = effects / unit[:, None]

    def excess(values: jax.Array) -> jax.Array:
        """Of `(limits, rows, bits)` values, in units of the largest effect and less the model's error."""
        return (jnp.where(is_equality, abs(values), values) - 0.005).clip(min=0).sum(axis=0)

    def flip(_: jax.Array, carry: tuple) -> tuple:
        bits, fixed, values = carry
        way = 1 - 2 * bits
        now, after = excess(values[:, :, None]), excess(values[:, :, None] + way[None] * effects[:, None, :])
        cost, cured = way * costs, now - after
        used = divisor((way[None] * effects[:, None, :]).clip(min=0).sum(axis=0))
        price = jnp.where(
            now > 0,
            jnp.where(cured > 0.005, cost / cured, jnp.inf),
            jnp.where((after == 0) & (cost < 0), cost / used, jnp.inf),
        )
        price = jnp.where(fixed, jnp.inf, price)
        bit = price.argmin(axis=1).astype(jnp.int32)
        flips = (pairs.indices(bits.shape[1])[None, :] == bit[:, None]) & (price < jnp.inf)
        return jnp.where(flips, 1 - bits, bits), fixed | flips, values + effects @ jnp.where(flips, way, 0).T

    start = (x[:, is_bit], fixed[:, is_bit], values.T / unit[:, None])
    return x.at[:, is_bit].set(jax.lax.fori_loop(0, _FLIPS, flip, start)[0])
