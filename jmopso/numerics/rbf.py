"""Interpolation by cubic radial basis functions with a linear tail, and how far off it may be."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jmopso.core.points import divisor
from jmopso.core.space import Space
from jmopso.kernels.pairs import folds, take
from jmopso.numerics.features import features

_MOST_LINEAR_TERMS = 120
_CAP = 8.0  # an objective counts as at most this many times as far above its best as its median is


class Prediction(NamedTuple):
    mean: jax.Array  # (rows, outputs)
    deviation: jax.Array  # the predictive standard deviation
    nearest: jax.Array  # the distance to a point that was tried
    may_fail: jax.Array  # that point failed


def fitted(x: jax.Array, outputs: jax.Array, space: Space) -> Callable[[jax.Array], Prediction]:
    """Rows of `outputs` are infinite if they are unused, and NaN if their evaluation failed."""
    known, has_failed = jnp.isfinite(outputs).all(axis=1, keepdims=True), jnp.isnan(outputs[:, :1])
    used, sites = known.astype(x.dtype), features(x, space)
    # Sums over the points are products, since XLA makes three kernels of a long reduction.
    count = divisor(folds((jnp.add, used[:, 0]))[0])
    mean = used.T / count
    sites -= (centre := mean @ sites)
    radius = divisor(jnp.sqrt((mean @ sites**2).sum()))
    sites, values = sites / radius, jnp.where(known, _capped(outputs, space.n_obj, count), 0)
    level = mean @ values

    def tail(u: jax.Array) -> jax.Array:
        return jnp.concatenate(
            [jnp.ones_like(u[:, :1]), u[:, : u.shape[1] * (u.shape[1] <= _MOST_LINEAR_TERMS)]], axis=1
        )

    terms, smoothing = tail(sites) * used, 0.3 if space.traits.noisy else 1e-4
    kernel = _distances(sites, sites) ** 3 * used * used.T + jnp.diag(1 - used[:, 0] + smoothing)
    system = jnp.block([[kernel, terms], [terms.T, -1e-3 * jnp.eye(terms.shape[1], dtype=terms.dtype)]])
    targets = jnp.pad((values - level) * used, ((0, terms.shape[1]), (0, 0)))
    weights = jnp.linalg.solve(system, targets)
    # Read as a Gaussian process, the variance grows by about this for each cubed distance from the data.
    roughness = folds((jnp.add, weights * targets))[0][None, :].clip(min=0) / count

    def predict(x: jax.Array) -> Prediction:
        u = (features(x, space) - centre) / radius
        apart = _distances(u, sites)
        to_known, to_failed = folds(
            *((jnp.minimum, jnp.where(rows, apart.T, jnp.inf)) for rows in (known, has_failed))
        )
        return Prediction(
            mean=level + jnp.concatenate([apart**3, tail(u)], axis=1) @ weights,
            deviation=jnp.sqrt(roughness * jnp.where(to_known < jnp.inf, to_known, 0)[:, None] ** 3),
            nearest=jnp.minimum(to_known, to_failed) * radius,
            may_fail=to_failed < to_known,
        )

    return predict


def _capped(outputs: jax.Array, n_obj: int, count: jax.Array) -> jax.Array:
    """So that a few dreadful values do not bend the fit among the good ones."""
    f = jnp.where(jnp.isfinite(outputs[:, :n_obj]), outputs[:, :n_obj], jnp.inf)
    ordered = jax.lax.sort(f, dimension=0, is_stable=False)
    best, median = ordered[0], take(ordered, (count / 2).astype(jnp.int32))
    cap = jnp.where(median > best, best + _CAP * (median - best), jnp.inf)
    return outputs.at[:, :n_obj].set(jnp.minimum(f, cap[None, :]))


def _distances(a: jax.Array, b: jax.Array) -> jax.Array:
    return jnp.sqrt(((a**2).sum(axis=1)[:, None] + (b**2).sum(axis=1)[None, :] - 2 * a @ b.T).clip(min=0))
