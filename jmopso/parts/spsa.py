"""Simultaneous perturbation stochastic approximation (Spall 1992), at several places along a front."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jmopso.core.points import Points, divisor, extent
from jmopso.core.space import Space
from jmopso.kernels.draws import Draws
from jmopso.parts import reference_points
from jmopso.parts.decomposition import weights
from jmopso.parts.elite import Members


class SPSA(NamedTuple):
    """Centres along the front. Each samples mirrored pairs around itself, and drifts to the better side."""

    centre: jax.Array
    radius: jax.Array
    f: jax.Array  # the mean of each centre's samples lately
    age: jax.Array

    @classmethod
    def begin(cls, x: jax.Array, n_obj: int) -> "SPSA":
        count = 1 if n_obj == 1 else min(6 if n_obj == 2 else 5 * n_obj, len(x) // 4)
        return cls(
            x[:count],
            jnp.full((count, 1), 0.1, x.dtype),
            jnp.zeros((count, n_obj), x.dtype),
            jnp.int32(0),
        )

    def _offsets(self) -> jax.Array:
        return jnp.asarray(reference_points.references(*self.f.shape).clip(max=1.5), self.f.dtype)

    def proposed(self, draws: Draws, members: Members, space: Space) -> tuple[jax.Array, "SPSA"]:
        """`(2, pairs, centres)` positions, as rows."""
        first = reference_points.nearest_members(members, self._offsets())
        centre = jnp.where(self.age == 0, first.x, self.centre)
        room, width = jnp.minimum(centre - space.lower, space.upper - centre), _real_width(space)
        radius = room.clip(self.radius * width / 3, self.radius * width)  # a clipped pair would lean inward
        lots = draws.uniform((members.points.size // (2 * len(centre)), *centre.shape))
        steps = jnp.where(lots < 0.5, -1, 1).astype(lots.dtype) * radius[None]
        x = jnp.stack([centre[None] + steps, centre[None] - steps]).reshape(-1, space.n_var)
        return space.clip(x), self._replace(centre=centre)

    def learned(self, new: Points, space: Space, lateness: jax.Array, noise: jax.Array) -> "SPSA":
        """After its rows were evaluated. Its steps shorten as `lateness` goes from 0 to 1."""
        count, shape = len(self.centre), (2, new.size // (2 * len(self.centre)), len(self.centre))
        x, f, violation = (a[: np.prod(shape)].reshape(*shape, -1) for a in new)
        known = (violation < jnp.inf).all(axis=0)
        mean = jnp.where(known, f.mean(axis=0), 0).sum(axis=0) / known.sum(axis=0).clip(min=1).astype(f.dtype)
        mean = jnp.where(self.age == 0, mean, 0.7 * self.f + 0.3 * mean)
        low, span = extent(mean, jnp.ones(count, bool))
        leaning = jax.nn.softmax(((mean - low) / span - self._offsets()) / 0.2, axis=1) + 0.15
        gaps = jnp.where(known, ((f[0] - f[1]) * (leaning / span)[None]).sum(axis=-1, keepdims=True), 0)
        spread = jnp.sqrt(jnp.mean(gaps**2, axis=0))
        # No wider than it takes to hear the gradient above the noise.
        is_loud = spread > 2.5 * jnp.linalg.norm(noise * leaning / span, axis=1, keepdims=True)
        radius = (self.radius * jnp.where(is_loud, 0.95, 1.05).astype(f.dtype)).clip(1e-3, 0.12)
        gaps = gaps / divisor(spread)[None]
        gaps = jnp.where(
            violation[0] == violation[1], gaps, jnp.where(violation[0] > violation[1], 1, -1).astype(f.dtype)
        )
        rate = 1 * 0.08**lateness
        centre = self.centre - rate * jnp.mean(gaps * (x[0] - x[1]) / 2, axis=0)
        if count > 2:  # neighbours on a front are alike, so each borrows a little of their evidence
            inner = weights(*self.f.shape).min(axis=1, keepdims=True) > 0
            pull = centre[reference_points.neighbours(*self.f.shape)].mean(axis=1) - centre
            centre += jnp.where(inner & (_real_width(space) > 0), 0.2 * rate * pull, 0)
        return SPSA(space.clip(centre), radius, mean, self.age + 1)

    def front(self, rows: int, space: Space) -> jax.Array:
        """`rows` positions spread between the centres."""
        mix = jnp.asarray(_blend(len(self.f), space.n_obj, rows), self.centre.dtype)
        return jnp.where(
            space.layout.is_integer()[None, :], self.centre[mix.argmax(axis=1)], space.clip(mix @ self.centre)
        )


def _real_width(space: Space) -> jax.Array:
    return jnp.where(space.layout.is_integer()[None, :], 0, space.width)


def _blend(count: int, n_obj: int, rows: int) -> np.ndarray:
    """`(rows, count)` shares that interpolate between the references, piecewise linearly on a curve."""
    sites, places = weights(count, n_obj), weights(rows, n_obj)

    def basis(at: np.ndarray) -> np.ndarray:
        return np.hstack([np.linalg.norm(at[:, None] - sites[None, :], axis=-1), at])

    system = np.vstack([basis(sites), np.hstack([sites.T, np.zeros((n_obj, n_obj))])])
    return (basis(places) @ np.linalg.pinv(system))[:, :count]
