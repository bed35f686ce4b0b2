"""Interpolation by cubic radial basis functions with a linear tail."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from jmopso.core.points import divisor
from jmopso.core.space import Space
from jmopso.parts.default.features import features

_MOST_LINEAR_TERMS = 120


def fitted(
    x: jax.Array, outputs: jax.Array, space: Space
) -> Callable[[jax.Array], tuple[jax.Array, jax.Array]]:
    """From positions to their expected outputs, and their distance to the nearest row that is finite."""
    known = jnp.isfinite(outputs).all(axis=1, keepdims=True)
    used, sites = known.astype(x.dtype), features(x, space)
    centre = (sites * used).sum(axis=0, keepdims=True) / divisor(used.sum())
    radius = divisor(jnp.sqrt(jnp.sum((sites - centre) ** 2 * used) / divisor(used.sum())))
    sites, values = (sites - centre) / radius, jnp.where(known, outputs, 0)
    level = values.sum(axis=0, keepdims=True) / divisor(used.sum())

    def tail(u: jax.Array) -> jax.Array:
        return jnp.concatenate(
            [jnp.ones_like(u[:, :1]), u[:, : u.shape[1] * (u.shape[1] <= _MOST_LINEAR_TERMS)]], axis=1
        )

    terms, smoothing = tail(sites) * used, 0.3 if space.traits.noisy else 1e-4
    kernel = _distances(sites, sites) ** 3 * used * used.T + jnp.diag(1 - used[:, 0] + smoothing)
    system = jnp.block([[kernel, terms], [terms.T, -1e-3 * jnp.eye(terms.shape[1], dtype=terms.dtype)]])
    weights = jnp.linalg.solve(system, jnp.pad((values - level) * used, ((0, terms.shape[1]), (0, 0))))

    def expected(x: jax.Array) -> tuple[jax.Array, jax.Array]:
        u = (features(x, space) - centre) / radius
        apart = _distances(u, sites)
        nearest = jnp.where(known.T, apart, jnp.inf).min(axis=1) * radius
        return level + jnp.concatenate([apart**3, tail(u)], axis=1) @ weights, nearest

    return expected


def _distances(a: jax.Array, b: jax.Array) -> jax.Array:
    return jnp.sqrt(((a**2).sum(axis=1)[:, None] + (b**2).sum(axis=1)[None, :] - 2 * a @ b.T).clip(min=0))
