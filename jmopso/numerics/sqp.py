"""Sequential quadratic programming on `min t` with `(f - reference) / span <= t`, under the constraints.

An iteration evaluates a few points along its step, and measures the Jacobian at the step's end. That at the
best point is interpolated, which is exact for a quadratic. So all its points can be evaluated at once.

Steps and gradients are in shares of the real variables' ranges. Values are the objectives, then the
constraints, then the equalities.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jmopso._jax.compiler import either, one_kernel
from jmopso.core.points import divisor
from jmopso.core.space import Space
from jmopso.kernels.pairs import fold, folds, largest, total
from jmopso.numerics import bfgs, qp
from jmopso.numerics.features import columns
from jmopso.numerics.linear import norms

AUGMENTATION = 0.01  # the weight of the objectives' sum, which keeps a search off dominated points
LINE = (1, 2, 0.5, 0.2, 0.04)  # the shares of a step that are tried; the Jacobian is measured at the first
NEGLIGIBLE = 1e-3  # a gain, as a share of the span
_FIRST_RADIUS = 0.25
_FIRST_PACE, _PACE_RATE = 0.1, 0.25  # so a search that gains nothing has 16 iterations to learn its Hessian
_KINK = 2.5  # a line whose slope turns this much later than its values has a kink, not curvature
_ROUNDINGS = 30  # of the values, that the curvature along a probe must exceed
_TRUNCATION = 1e-3  # of the pace: the error that curvature may bring into a finite difference
_WIDEST_PROBE = 0.01
_UNEXPLAINED = 0.2  # of a change: more than an inflection or an interpolated gradient leaves


class SQP(NamedTuple):
    x: jax.Array
    values: jax.Array
    jacobian: jax.Array
    hessian: bfgs.Hessian  # of the Lagrangian
    reference: jax.Array
    span: jax.Array
    target: jax.Array  # the end of the step
    is_restart: jax.Array  # it goes to the target whatever it finds there
    multipliers: jax.Array  # the Lagrangian's weight on each value
    radius: jax.Array  # of the trust region
    pace: jax.Array  # what its iterations have gained lately
    gain: jax.Array  # of the Lagrangian, in its last iteration

    @classmethod
    def begin(cls, n_values: int, space: Space) -> "SQP":
        """In NumPy arrays. It waits for a restart."""
        n, dtype = n_reals(space), space.lower.dtype
        shapes = space.n_var, n_values, (n_values, n), ()
        x, values, jacobian, zero = (np.zeros(shape, dtype) for shape in shapes)
        span, hessian = np.ones(space.n_obj, dtype), bfgs.identity(n, dtype)
        fields: Any = x, values, jacobian, hessian, span, span, x, np.True_, values, zero + 1, zero, zero
        return cls(*fields)

    @property
    def has_converged(self) -> jax.Array:
        return ~(self.pace > NEGLIGIBLE)

    @one_kernel
    def with_reference(self, reference: jax.Array, span: jax.Array) -> "SQP":
        """It takes its Hessian and its multipliers along, in the new units."""
        weights = self.multipliers[: len(span)] * self.span
        units = jnp.where(total(weights) > 0, total(weights * self.span / span) / total(weights), 1)
        hessian, multipliers = self.hessian.scaled(units), self.multipliers * units
        return self._replace(hessian=hessian, multipliers=multipliers, reference=reference, span=span)

    def with_step(self, space: Space) -> "SQP":
        """With its next target and multipliers, from the quadratic program, unless it has converged."""
        linear, real, width = self._linearized(space), reals(space), divisor(space.width[0])
        box = ((jnp.concatenate([space.lower, space.upper]) - self.x[None, :]) / width[None, :])[:, real]
        gradient = AUGMENTATION * total(linear.jacobian[: space.n_obj])
        box, goes_on = box.clip(-self.radius, self.radius), ~self.has_converged
        step, multipliers, gain = qp.solve(linear, gradient, self.hessian, box, NEGLIGIBLE / 100, goes_on)
        augmentation = (AUGMENTATION * (np.arange(len(multipliers)) < space.n_obj)).astype(step.dtype)
        return self._replace(
            target=space.clip((self.x + widened(step, space) * width)[None])[0],
            multipliers=jnp.where(goes_on, (multipliers + augmentation) / self._units(), self.multipliers),
            is_restart=jnp.bool_(False),
            pace=jnp.where(gain > NEGLIGIBLE, self.pace, 0),
        )

    def along(self, share: jax.Array, space: Space) -> jax.Array:
        """A row for each share of its step."""
        return space.clip(self.target[None, :] + (1 - share)[:, None] * (self.x - self.target)[None, :])

    def stencil(self, space: Space) -> jax.Array:
        """Where to probe, as changes of the target. Each meets the same curvature, just enough to show."""
        real, eps = reals(space), jnp.finfo(self.x.dtype).eps
        x, lower, upper = (row[real][None, :] for row in (self.target, space.lower[0], space.upper[0]))
        width = divisor(upper - lower)
        rounding = eps * fold(jnp.add, abs(self.multipliers * self.values)) + eps
        curvature = jnp.maximum(_ROUNDINGS * rounding, _TRUNCATION * self.pace.clip(max=0.01) / x.size)
        # A variable that is near a bound moves inward, and in its own probe alone.
        inward = jnp.where(x - lower < upper - x, 1, -1).astype(x.dtype)
        shortest = 16 * eps * (abs(x) / width + 1)
        widest = (jnp.minimum(x - lower, upper - x) / width).clip(_WIDEST_PROBE / 10, _WIDEST_PROBE)
        steps = self.hessian.stencil(1 / curvature, widest[0] ** -2)
        is_own = np.eye(x.size, dtype=bool) if len(steps) > 1 else True
        steps = jnp.where(jnp.isfinite(steps), steps, 0) * (inward.T if len(steps) > 1 else inward)
        steps = jnp.where(is_own, inward * jnp.maximum(abs(steps), shortest), steps)
        return (x + steps * width).clip(lower, upper) - x

    @one_kernel
    def updated(self, values: jax.Array, jacobian: jax.Array, space: Space) -> "SQP":
        """At the best point of its line, given the values along it and the Jacobian at the target."""
        step = ((self.target - self.x) / divisor(space.width[0]))[reals(space)]
        jacobian = jnp.where(jnp.isfinite(jacobian), jacobian, self.jacobian)
        values = jnp.concatenate([values, self.values[None]])
        squared, longest = folds((jnp.add, step**2), (jnp.maximum, abs(step)))
        merit = self._merit(values, divisor(jnp.sqrt(squared)), space)
        best = jnp.where(self.is_restart, 0, jnp.where(jnp.isfinite(merit), merit, jnp.inf).argmin())
        share, gain = jnp.asarray([*LINE, 0], step.dtype)[best], -merit[best]

        # At a kink, the gradients of its two sides are mixed so as to be level along the step.
        gradient, change = folds(
            *(
                (jnp.add, self.multipliers[:, None] * rows)
                for rows in (self.jacobian, jacobian - self.jacobian)
            )
        )
        before, turn = folds((jnp.add, gradient * step), (jnp.add, change * step))
        level = jnp.where(turn != 0, -before / turn, 0).clip(0, 1)
        blend = jnp.where((level > _KINK * share) & (before + turn > 0), level, share)

        flatter = self.hessian.scaled(1 / share.clip(min=1))  # if the step was too short
        learned = flatter.updated(step, change)
        is_sound = bfgs.is_finite(learned) & self.multipliers.any()
        radius = jnp.where(share < 1, 0, self.radius).clip(min=2 * share.clip(min=1) * longest)
        return self._replace(
            x=jnp.where(share > 0, self.along(share[None], space)[0], self.x),
            values=values[best],
            jacobian=(1 - blend) * self.jacobian + blend * jacobian,
            hessian=either(is_sound, learned, self.hessian),
            radius=jnp.where(self.is_restart, _FIRST_RADIUS, radius),
            gain=jnp.where(self.is_restart, 0, -self._lagrangian(values)[best]),
            pace=jnp.where(self.is_restart, _FIRST_PACE, self.pace + _PACE_RATE * (gain - self.pace)),
        )

    def is_rough_step(self, values: jax.Array, jacobian: jax.Array, space: Space) -> jax.Array:
        """Whether the step to the target, which has these values and this Jacobian, met a jump or a ripple.

        Where an objective is convex or concave, its change lies between those that the two gradients predict.
        """
        m, step = space.n_obj, ((self.target - self.x) / divisor(space.width[0]))[reals(space)]
        first, last = folds(*((jnp.add, rows[:m].T * step[:, None]) for rows in (self.jacobian, jacobian)))
        change = (values - self.values)[:m]
        outside = jnp.maximum(change - jnp.maximum(first, last), jnp.minimum(first, last) - change)
        size = abs(change) + jnp.maximum(abs(first), abs(last)) + NEGLIGIBLE * self.span
        return largest(outside / size) > _UNEXPLAINED

    def _units(self) -> jax.Array:
        return jnp.pad(self.span, (0, len(self.values) - len(self.span)), constant_values=1)

    def _scaled(self, values: jax.Array) -> jax.Array:
        reference = jnp.pad(self.reference, (0, len(self.values) - len(self.span)))
        return (values - reference[None, :]) / self._units()[None, :]

    def _linearized(self, space: Space) -> qp.Linearization:
        is_equality = np.arange(len(self.values)) >= space.n_obj + space.traits.n_constraints
        values, jacobian = self._scaled(self.values[None])[0], self.jacobian / self._units()[:, None]
        return qp.Linearization(values, jacobian, space.n_obj, is_equality)

    def _lagrangian(self, values: jax.Array) -> jax.Array:
        """Of each row of values, less that of its own."""
        return fold(jnp.add, ((values - self.values[None, :]) * self.multipliers[None, :]).T)

    def _merit(self, values: jax.Array, length: jax.Array, space: Space) -> jax.Array:
        """The augmented Lagrangian of each row of values, less that of the last row, which is its own.

        The penalty is on the squared distance to the constraints, over the step's length. So it is exact
        for a step that makes for the constraints, and lets a short step along a curved one pass.
        """
        m, linear, z = space.n_obj, self._linearized(space), self._scaled(values)
        lengths, weights = norms(linear.jacobian), self.multipliers[:m] * self.span - AUGMENTATION
        steepest = divisor(largest(lengths[:m]))
        price = jnp.maximum(steepest, fold(jnp.maximum, abs(self.multipliers) * self._units() * lengths))
        behind = (largest(z.T[:m])[:, None] - z[:, :m]).clip(max=10)
        imbalance = total((weights[None, :] * behind).T) / steepest
        excess = jnp.where(linear.is_equality[None, :], z, z.clip(min=0))
        distance = (excess / divisor(lengths)[None, :])[:, m:]
        penalty = imbalance**2 + (fold(jnp.add, distance.T**2) if distance.size else 0)
        return self._lagrangian(values) + price * (penalty - penalty[-1]) / length


def nearest(searches: SQP, x: jax.Array, space: Space) -> jax.Array:
    """For each row, the index of the nearest of the stacked searches that has measured a Jacobian."""
    squares = (((x[:, None] - searches.x[None]) / divisor(space.width)[None]) ** 2).sum(axis=-1)
    return jnp.where(searches.jacobian.any(axis=(1, 2))[None, :], squares, jnp.inf).argmin(axis=1)


def reals(space: Space) -> Any:
    """An index for the real variables."""
    return columns(~space.layout.is_integer())


def n_reals(space: Space) -> int:
    return space.n_var - len(space.layout.integer)


def widened(steps: jax.Array, space: Space) -> jax.Array:
    """Steps in the real variables, as steps in all."""
    if not space.layout.integer:
        return steps
    return jnp.zeros((*steps.shape[:-1], space.n_var), steps.dtype).at[..., reals(space)].set(steps)
