"""One walker: sequential quadratic programming on `min t` with `(f - aim) / span <= t`, under the limits.

A round evaluates a few points along the step, and measures the slopes at its end. Those at the best point
are interpolated, which is exact for a quadratic. So a round needs no answer before it can ask for the rest.

Steps and slopes are in shares of the real variables' ranges. Values are objectives, constraints, equalities.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jmopso._jax.compiler import either
from jmopso.core.points import divisor
from jmopso.core.space import Space
from jmopso.parts.default import curvature, subproblem
from jmopso.parts.default.curvature import Curvature
from jmopso.parts.default.references import AUGMENTATION
from jmopso.parts.default.subproblem import Linear, lengths

LINE = (1, 2, 0.5, 0.2, 0.04)  # the shares of a step that are tried; slopes are measured at the first
NEGLIGIBLE = 1e-3  # a gain, as a share of the span
_FIRST_RADIUS = 0.25
_FIRST_PACE, _PACE_RATE = 0.1, 0.25  # so a walker that gains nothing has 16 rounds to learn its curvature
_KINK = 2.5  # a line whose slope turns this much later than its values has a kink, not a bend
_ROUNDINGS = 30  # of the values, that the curvature along a probe must exceed
_BEND = 1e-3  # of the pace: the error that curvature may bring into a difference
_WIDEST_PROBE = 0.01


class Walker(NamedTuple):
    x: jax.Array
    values: jax.Array
    slopes: jax.Array
    curvature: Curvature
    aim: jax.Array
    span: jax.Array
    target: jax.Array  # the end of the step
    is_jump: jax.Array  # it goes there whatever it finds
    prices: jax.Array  # the Lagrangian's weight on each value
    radius: jax.Array  # the longest step in any variable
    pace: jax.Array  # what its rounds have gained lately
    gain: jax.Array  # of the Lagrangian, in its last round

    @classmethod
    def begin(cls, x: jax.Array, columns: int, space: Space) -> "Walker":
        n, values, one = len(reals(space)), jnp.zeros(columns, x.dtype), jnp.ones((), x.dtype)
        span, slopes = jnp.ones(space.n_obj, x.dtype), jnp.zeros((columns, n), x.dtype)
        unit = curvature.identity(n, x.dtype)
        return cls(x, values, slopes, unit, span, span, x, jnp.bool_(True), values, one, 0 * one, 0 * one)

    @property
    def has_arrived(self) -> jax.Array:
        return ~(self.pace > NEGLIGIBLE)

    def aimed(self, aim: jax.Array, span: jax.Array) -> "Walker":
        """It takes its curvature along, in the new units."""
        weights = self.prices[: len(span)] * self.span
        units = jnp.where(weights.sum() > 0, weights @ (self.span / span) / weights.sum(), 1)
        return self._replace(
            curvature=self.curvature.scaled(units), prices=self.prices * units, aim=aim, span=span
        )

    def line(self, space: Space) -> jax.Array:
        back = 1 - jnp.asarray(LINE, self.x.dtype)[:, None]
        return space.clip(self.target[None, :] + back * (self.x - self.target)[None, :])

    def moved(self, values: jax.Array, slopes: jax.Array, space: Space) -> "Walker":
        """To the best point of its line, given the values along it and the slopes at the target."""
        step = ((self.target - self.x) / divisor(space.width[0]))[reals(space)]
        slopes = jnp.where(jnp.isfinite(slopes), slopes, self.slopes)
        values = jnp.concatenate([values, self.values[None]])
        merit = self._merit(values, step, space)
        best = jnp.where(self.is_jump, 0, jnp.where(jnp.isfinite(merit), merit, jnp.inf).argmin())
        share, gain = jnp.asarray([*LINE, 0], step.dtype)[best], -merit[best]

        # At a kink, the slopes of its two sides are mixed so as to be level along the step.
        before, after = self.prices @ self.slopes @ step, self.prices @ slopes @ step
        level = jnp.nan_to_num(before / (before - after)).clip(0, 1)
        blend = jnp.where((level > _KINK * share) & (after > 0), level, share)

        flatter = self.curvature.scaled(1 / share.clip(min=1))  # if the step was too short
        learned = flatter.updated(step, self.prices @ (slopes - self.slopes))
        is_sound = curvature.is_sound(learned) & self.prices.any()
        radius = jnp.where(share < 1, 0, self.radius).clip(min=2 * share.clip(min=1) * abs(step).max())
        return self._replace(
            x=jnp.concatenate([self.line(space), self.x[None]])[best],
            values=values[best],
            slopes=(1 - blend) * self.slopes + blend * slopes,
            curvature=either(is_sound, learned, self.curvature),
            radius=jnp.where(self.is_jump, _FIRST_RADIUS, radius),
            gain=jnp.where(self.is_jump, 0, (self.values - values[best]) @ self.prices),
            pace=jnp.where(self.is_jump, _FIRST_PACE, self.pace + _PACE_RATE * (gain - self.pace)),
        )

    def stepped(self, space: Space) -> "Walker":
        """With its next target and prices, from the subproblem."""
        linear, real, width = self._linear(self.values, space), reals(space), divisor(space.width[0])
        box = ((jnp.concatenate([space.lower, space.upper]) - self.x[None, :]) / width[None, :])[:, real]
        pull = AUGMENTATION * linear.slopes[: space.n_obj].sum(axis=0)
        step, prices = subproblem.solve(
            linear, pull, self.curvature, box.clip(-self.radius, self.radius), NEGLIGIBLE / 100
        )
        after = self._replace(
            target=space.clip(self.x.at[real].add(step * width[real])[None])[0],
            prices=prices.at[: space.n_obj].add(AUGMENTATION) / self._units(),
            is_jump=jnp.bool_(False),
        )
        promise = -after._merit((self.values + self.slopes @ step)[None], step, space)[0]
        return after._replace(pace=jnp.where(promise > NEGLIGIBLE, self.pace, 0))

    def stencil(self, space: Space) -> jax.Array:
        """Where to probe, as changes of the target. Each meets the same curvature, just enough to show."""
        real, eps = reals(space), jnp.finfo(self.x.dtype).eps
        x, lower, upper = (row[real][None, :] for row in (self.target, space.lower[0], space.upper[0]))
        width = divisor(upper - lower)
        rounding = eps * abs(self.prices) @ abs(self.values) + eps
        bend = jnp.maximum(_ROUNDINGS * rounding, _BEND * self.pace.clip(max=0.01) / len(real))
        # A variable that is near a bound moves inward, and in its own probe alone.
        inward = jnp.where(x - lower < upper - x, 1, -1).astype(x.dtype)
        shortest = 16 * eps * (abs(x) / width + 1)
        widest = (jnp.minimum(x - lower, upper - x) / width).clip(_WIDEST_PROBE / 10, _WIDEST_PROBE)
        steps = self.curvature.scaled(1 / bend).stencil(widest[0] ** -2)
        is_own = np.eye(len(real), dtype=bool) if len(steps) > 1 else True
        steps = steps * (inward.T if len(steps) > 1 else inward)
        steps = jnp.where(is_own, inward * jnp.fmax(abs(steps), shortest), jnp.nan_to_num(steps))
        return (x + steps * width).clip(lower, upper) - x

    def _units(self) -> jax.Array:
        return jnp.ones_like(self.values).at[: len(self.span)].set(self.span)

    def _linear(self, values: jax.Array, space: Space) -> Linear:
        column, units = np.arange(len(values)), self._units()
        return Linear(
            values.at[: space.n_obj].add(-self.aim) / units,
            self.slopes / units[:, None],
            column < space.n_obj,
            column >= space.n_obj + space.traits.n_constraints,
        )

    def _merit(self, values: jax.Array, step: jax.Array, space: Space) -> jax.Array:
        """The augmented Lagrangian of each row of values, less that of the walker's own.

        The penalty is on the squared distance to the limits, over the step's length. So it is exact for a
        step that makes for the limits, and lets a short step along a curved one pass.
        """
        m, linear = space.n_obj, self._linear(self.values, space)
        steepness = lengths(linear.slopes)
        weights = self.prices[:m] * self.span - AUGMENTATION
        dearest = jnp.maximum(steepness[:m].max(), (abs(self.prices) * self._units() * steepness).max())

        def penalty(values: jax.Array) -> jax.Array:
            z = self._linear(values, space).values
            imbalance = weights @ (z[:m].max() - z[:m]).clip(max=10) / steepness[:m].max()
            distance = (jnp.where(linear.is_equality, z, z.clip(min=0)) / steepness)[m:]
            return dearest * (imbalance**2 + distance @ distance) / lengths(step)

        return (
            (values - self.values[None, :]) @ self.prices + jax.vmap(penalty)(values) - penalty(self.values)
        )


def nearest(walkers: Walker, x: jax.Array, space: Space) -> jax.Array:
    """For each row, the index of the nearest of the stacked walkers."""
    return (((x[:, None] - walkers.x[None]) / divisor(space.width)[None]) ** 2).sum(axis=-1).argmin(axis=1)


def reals(space: Space) -> Any:
    return np.flatnonzero(~space.layout.is_integer())
