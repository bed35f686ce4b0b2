"""Estimating noisy objectives from repeated evaluations."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jmopso.core.points import Points, divisor
from jmopso.core.space import Space
from jmopso.numerics.features import features

_MOST_SMOOTHED = 500


class Tally(NamedTuple):
    """Repeated evaluations of fixed points."""

    x: jax.Array
    mean: jax.Array
    squares: jax.Array  # summed about the mean
    times: jax.Array
    feasible: jax.Array  # how many times
    violation: jax.Array  # summed

    @classmethod
    def of(cls, x: jax.Array, n_obj: int) -> "Tally":
        f, each = jnp.zeros((len(x), n_obj), x.dtype), jnp.zeros(len(x), x.dtype)
        return cls(x, f, f, each, each, each)

    def added(self, new: Points) -> "Tally":
        seen = new.finite.astype(self.times.dtype)
        count, gap = self.times + seen, jnp.where(new.finite[:, None], new.f - self.mean, 0)
        share = 1 / divisor(count)[:, None]
        feasible, violation = (new.violation == 0).astype(seen.dtype), jnp.where(new.finite, new.violation, 0)
        squares = self.squares + gap**2 * (1 - share)
        return Tally(
            new.x,
            self.mean + gap * share,
            squares,
            count,
            self.feasible + feasible,
            self.violation + violation,
        )

    def points(self, space: Space) -> Points:
        """Their estimated values. A point is feasible if it was so at least half the time."""
        violation = jnp.where(2 * self.feasible >= self.times, 0, self.violation / divisor(self.times))
        variance = (self.squares / divisor(self.times)[:, None]).sum(axis=0) / divisor(
            (self.times - 1).clip(min=0).sum()
        )
        f = (
            self.mean
            if len(self.x) > _MOST_SMOOTHED
            else _smoothed(features(space.snap(self.x), space), self.mean, self.times > 0, variance)
        )
        return Points(self.x, f, violation).only(self.times > 0)


def _smoothed(u: jax.Array, f: jax.Array, known: jax.Array, variance: jax.Array) -> jax.Array:
    """`f` or a kernel ridge fit of it, whichever has the least error by Stein's unbiased estimate."""
    used, eye = known.astype(f.dtype)[:, None], jnp.eye(len(f), dtype=f.dtype)
    level = (f * used).sum(axis=0, keepdims=True) / divisor(used.sum())
    u = u - u.mean(axis=0, keepdims=True)
    squares = ((u**2).sum(axis=1)[:, None] + (u**2).sum(axis=1)[None, :] - 2 * u @ u.T).clip(min=0)

    def fit(setting: Any) -> tuple[jax.Array, jax.Array]:
        kernel = jnp.exp(-squares / divisor(setting[0] * squares.mean())) * used * used.T
        hat = jnp.linalg.solve(kernel + setting[1] * eye, kernel)
        fitted = level + hat @ (f - level)
        return fitted, jnp.sum(used * (fitted - f) ** 2, axis=0) + 2 * variance * jnp.trace(hat)

    fits, risks = lax.map(fit, jnp.array([[4, 1e-3], [1, 1e-2], [0.25, 1e-2], [1, 0.3]], f.dtype))
    fits, risks = jnp.concatenate([f[None], fits]), jnp.concatenate([2 * variance[None] * used.sum(), risks])
    return jnp.take_along_axis(
        fits, jnp.nan_to_num(risks, nan=jnp.inf).argmin(axis=0)[None, None, :], axis=0
    )[0]
