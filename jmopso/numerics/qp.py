"""The quadratic program of an SQP step, for the worst of several objectives.

    minimise    t + gradient' d + d' B d / 2      over t, and d within a box
    subject to  values + jacobian d <= t          for the objectives
                values + jacobian d <= 0, = 0     for the constraints, the equalities

The multipliers are bounded, so constraints that contradict one another still give a step. With d and t they
form one vector w in a box, at a saddle point, which a primal-dual interior-point method finds.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jmopso._jax.compiler import one_kernel
from jmopso.core.points import divisor
from jmopso.kernels.pairs import folds, largest
from jmopso.numerics.bfgs import Hessian, Level
from jmopso.numerics.linear import norms

_LARGEST_MULTIPLIER = 100  # where every gradient has unit length
_MOST_ITERATIONS = 25
_ACCURACY = 1e-3  # of the gain, and of the equations
_LEAST_CENTRING, _TO_BOUNDARY = 0.02, 0.995


class Linearization(NamedTuple):
    """A row for each objective, then each constraint, then each equality."""

    values: jax.Array
    jacobian: jax.Array
    n_obj: int
    is_equality: Any


class Solution(NamedTuple):
    step: jax.Array
    multipliers: jax.Array
    gain: jax.Array  # that the linearisation predicts, with the price of the constraints that it repairs


def solve(
    linear: Linearization,
    gradient: jax.Array,
    hessian: Hessian | Level,
    box: jax.Array,
    negligible: Any,
    is_wanted: Any = True,
) -> Solution:
    """For a step within the `(2, n)` box. A `negligible` gain may be missed.

    Unless the solution `is_wanted`, no iteration is made.
    """
    values, jacobian, n_obj, is_equality = linear
    is_objective, lengths, n = np.arange(len(values)) < n_obj, norms(jacobian), len(gradient)
    radius, steepest = divisor(folds((jnp.maximum, abs(box).ravel()))[0]), divisor(largest(lengths[:n_obj]))
    unit = jnp.where(is_objective, steepest, divisor(lengths))
    values = values - jnp.where(is_objective, largest(values[:n_obj]), 0)
    # What no step within the box could change counts the same however far off it is.
    values, jacobian = (values / unit / radius).clip(-4 * n**0.5, 2 * n**0.5), jacobian / unit[:, None]

    # At most n rows are active at a solution, so the slackest of very many can wait.
    rows: Any = slice(None)
    if len(values) > (most := 2 * n + n_obj + 8):
        rows = lax.top_k(jnp.where(is_objective | is_equality, jnp.inf, values), most)[1]
        values, jacobian, is_equality = values[rows], jacobian[rows], jnp.asarray(is_equality)[rows]
    step, multipliers, gain = _interior_point(
        Linearization(values, jacobian, n_obj, is_equality),
        gradient / steepest,
        functools.partial(hessian.kkt, radius / steepest),
        box / radius,
        negligible / (steepest * radius),
        jnp.where(is_wanted, _MOST_ITERATIONS, 0).astype(radius.dtype),
    )
    if len(multipliers) < len(unit):
        multipliers = jnp.zeros_like(unit).at[rows].set(multipliers)
    return Solution(radius * step, multipliers * steepest / unit, gain * steepest * radius)


def _interior_point(
    linear: Linearization,
    gradient: jax.Array,
    kkt_of: Callable,
    box: jax.Array,
    negligible: Any,
    most: jax.Array,
) -> Solution:
    """An iterate has five rows: w, its slacks to the lower and the upper bounds, and those bounds' duals."""
    values, jacobian, n_obj, is_equality = linear
    n, dtype, is_objective = len(gradient), gradient.dtype, np.arange(len(values)) < n_obj
    is_multiplier = np.arange(n + 1 + len(values)) > n
    sign = np.where(is_multiplier, -1, 1).astype(dtype)  # the saddle is a maximum in the multipliers
    is_constraint = np.arange(len(sign)) > n + n_obj

    corner = np.zeros((1 + len(values),) * 2, dtype)
    corner[0, 1:] = corner[1:, 0] = -1.0 * is_objective
    kkt = kkt_of(jnp.pad(jacobian, ((1, 0), (0, 0))), corner)
    offset = jnp.concatenate([gradient, np.ones(1, dtype), values])

    def newton(carry: tuple) -> tuple:
        barrier, diagonal, right = system(*carry)
        return moved(*carry, barrier, kkt.solve(diagonal, right))

    @one_kernel
    def system(iterate: jax.Array, status: jax.Array) -> tuple[jax.Array, ...]:
        """The barrier's weight; and for Newton's equations, the diagonal to add and the right side."""
        w, slack, dual, (length, _, _, gap, _) = iterate[0], iterate[1:3], iterate[3:], status
        barrier = gap / slack.size * ((1 - length) ** 2).clip(min=_LEAST_CENTRING)
        diagonal = dual[0] / slack[0] + dual[1] / slack[1]
        if is_constraint.any():  # constraints may repeat, which would make the matrix singular
            schur = jacobian**2 @ (1 / (kkt.diagonal + diagonal[:n]))
            diagonal += 8 * jnp.finfo(dtype).eps * jnp.pad(schur, (n + 1, 0))
        centring = barrier / slack[0] - barrier / slack[1]
        return barrier, sign * diagonal, sign * centring - kkt.times(w) - offset

    @one_kernel
    def moved(iterate: jax.Array, status: jax.Array, barrier: jax.Array, change: jax.Array) -> tuple:
        """Along the `change` of w, as far as the slacks and the duals stay positive."""
        slack, dual, (_, error, count, _, _) = iterate[1:3], iterate[3:], status
        slack_change = jnp.stack([change, -change])
        dual_change = (barrier - dual * slack_change) / slack - dual
        shrinking = jnp.maximum(-slack_change / slack, -dual_change / dual)
        (fastest,) = folds((jnp.maximum, jnp.where(jnp.isfinite(change), largest(shrinking), jnp.inf)))
        length = _TO_BOUNDARY / fastest.clip(min=_TO_BOUNDARY)
        direction = jnp.concatenate([change[None], slack_change, dual_change])
        iterate = jnp.where(length > 0, iterate + length * direction, iterate)

        w, gaps = iterate[0], iterate[1] * iterate[3] + iterate[2] * iterate[4]
        terms = gaps, jnp.where(is_multiplier, 0, offset * w), jnp.where(is_constraint, abs(offset * w), 0)
        gap, gain, price = folds(*((jnp.add, term) for term in terms))
        count = jnp.where(length > 0, count + 1, _MOST_ITERATIONS)
        return iterate, jnp.stack([length, error * (1 - length), count, gap, abs(gain) + price])

    def is_rough(carry: tuple) -> jax.Array:
        _, error, count, gap, gain = carry[1]
        return ~((gap < _ACCURACY * gain + negligible) & (error < _ACCURACY)) & (count < most)

    def joined(of_step: jax.Array, of_t: float, of_multipliers: Any) -> jax.Array:
        return jnp.concatenate([of_step, np.full(1, of_t, dtype), of_multipliers.astype(dtype)])

    bound, far = np.full(len(values), _LARGEST_MULTIPLIER, dtype), 100 * n**0.5  # t never gets so far
    lower = joined(box[0] - 1e-6, -far, jnp.where(is_equality, -bound, 0))
    upper = joined(box[1] + 1e-6, far, bound)
    w = joined((box[0] + box[1]) / 2, 0, jnp.where(is_objective, 1 / n_obj, jnp.where(is_equality, 0.0, 1)))
    first = jnp.stack([w, w - lower, upper - w, 0.1 / (w - lower), 0.1 / (upper - w)])
    (w, *_), status = lax.while_loop(is_rough, newton, (first, np.array([1, 1, 0, 0.2 * len(w), 0], dtype)))
    return Solution(w[:n].clip(*box), w[n + 1 :], status[-1])
