"""The step of sequential quadratic programming, for the worst of several objectives.

    minimise    t + pull' d + d' B d / 2      over t, and d within a box
    subject to  values + slopes d <= t        for the objectives
                values + slopes d <= 0, = 0   for the constraints, the equalities

The multipliers are bounded, so limits that contradict one another still give a step. With d they are then one
vector w in a box, at a saddle point, which a primal-dual interior-point method finds.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import cho_solve

from jmopso._jax.compiler import either
from jmopso.core.points import divisor
from jmopso.parts.default.curvature import Curvature

_DEAREST = 100  # the bound on a limit's multiplier, where all slopes have unit length
_MOST_ROUNDS = 25
_ACCURACY = 1e-3  # of the gain, and of the equations
_LEAST_CENTRING, _TO_BOUNDARY = 0.02, 0.995


class Linear(NamedTuple):
    """A row for each objective, then each constraint, then each equality."""

    values: jax.Array
    slopes: jax.Array
    is_objective: Any
    is_equality: Any


class _Iterate(NamedTuple):
    w: jax.Array
    room: jax.Array  # (2, len(w)): to the lower bounds and the upper; kept apart from w for its small values
    push: jax.Array  # the multipliers of those bounds
    length: jax.Array  # of the last Newton step
    error: jax.Array  # the share of the equations' first residual that is left
    rounds: jax.Array


def lengths(rows: jax.Array) -> jax.Array:
    """Of each row, even where its square would overflow; 1 for a row of zeros."""
    largest = divisor(abs(rows).max(axis=-1))
    return divisor(largest * jnp.linalg.norm(rows / largest[..., None], axis=-1))


def solve(
    linear: Linear, pull: jax.Array, curvature: Curvature, box: jax.Array, negligible: Any
) -> tuple[jax.Array, jax.Array]:
    """The step within the `(2, n)` box, and each row's multiplier. A `negligible` gain may be missed."""
    values, slopes, is_objective, _ = linear
    radius, steepest = divisor(abs(box).max()), lengths(jnp.where(is_objective[:, None], slopes, 0).ravel())
    unit = jnp.where(is_objective, steepest, lengths(slopes))
    values = values - jnp.where(is_objective, jnp.where(is_objective, values, -jnp.inf).max(), 0)
    # What no step within the box could change counts the same however far off it is.
    reach = 2 * len(pull) ** 0.5
    scaled = linear._replace(
        values=(values / unit / radius).clip(-2 * reach, reach), slopes=slopes / unit[:, None]
    )

    # A step is settled by at most as many rows as it has variables, so the slackest of very many can wait.
    urgency = jnp.where(is_objective | linear.is_equality, jnp.inf, scaled.values)
    rows = lax.top_k(urgency, min(len(values), 2 * len(pull) + int(is_objective.sum()) + 8))[1]
    scaled = Linear(*(jnp.asarray(column)[rows] for column in scaled))
    step, prices = _saddle(
        scaled,
        pull / steepest,
        curvature.scaled(radius / steepest),
        box / radius,
        negligible / steepest / radius,
    )
    return radius * step, jnp.zeros_like(values).at[rows].set(prices) * steepest / unit


def _saddle(
    linear: Linear, pull: jax.Array, curvature: Curvature, box: jax.Array, negligible: jax.Array
) -> tuple[jax.Array, jax.Array]:
    values, slopes, is_objective, is_equality = linear
    n, solvers, shares = len(pull), curvature.solvers(), is_objective.astype(pull.dtype)
    dearest = jnp.full_like(values, _DEAREST)
    lower = jnp.concatenate([box[0] - 1e-6, jnp.where(is_equality, -dearest, 0)])
    upper = jnp.concatenate([box[1] + 1e-6, dearest])
    sides = jnp.array([[1], [-1]], pull.dtype)

    def newton(now: _Iterate) -> _Iterate:
        d, prices = now.w[:n], now.w[n:]
        barrier = jnp.mean(now.room * now.push) * ((1 - now.length) ** 2).clip(min=_LEAST_CENTRING)
        stiffness, centring = (now.push / now.room).sum(axis=0), (sides * barrier / now.room).sum(axis=0)
        downhill = centring[:n] - (curvature.times(d) + pull + prices @ slopes)

        # Eliminate d. What is left is in the multipliers, bordered by t and by the objectives' summing to 1.
        moves = solvers(stiffness[:n])(jnp.concatenate([slopes, downhill[None]]).T)
        schur = slopes @ moves[:, :-1]
        schur += jnp.diag(stiffness[n:] + 8 * jnp.finfo(d.dtype).eps * jnp.diag(schur))  # rows may repeat
        excess = centring[n:] + values + slopes @ (d + moves[:, -1])
        dearer = _bordered(schur, shares, excess, 1 - shares @ prices)

        w = jnp.concatenate([moves[:, -1] - moves[:, :-1] @ dearer, dearer])
        room = sides * w[None, :]
        push = (barrier - now.push * room) / now.room - now.push
        length = _TO_BOUNDARY / jnp.maximum(-room / now.room, -push / now.push).max().clip(min=_TO_BOUNDARY)
        after = _Iterate(
            w=now.w + length * w,
            room=now.room + length * room,
            push=now.push + length * push,
            length=length,
            error=now.error * (1 - length),
            rounds=now.rounds + 1,
        )
        is_sound = jnp.isfinite(w).all() & (length > 0)
        return either(is_sound, after, now._replace(rounds=jnp.int32(_MOST_ROUNDS)))

    def is_rough(now: _Iterate) -> jax.Array:
        d, prices = now.w[:n], now.w[n:]
        gain = abs((pull + prices @ slopes) @ d) + abs(prices * (1 - shares)) @ abs(slopes @ d)
        is_close = (now.room * now.push).sum() < _ACCURACY * gain + negligible
        return ~(is_close & (now.error < _ACCURACY)) & (now.rounds < _MOST_ROUNDS)

    prices = jnp.where(is_objective, 1 / shares.sum(), jnp.where(is_equality, 0, 1).astype(pull.dtype))
    w = jnp.concatenate([box.mean(axis=0), prices])
    room, one = jnp.stack([w - lower, upper - w]), jnp.ones((), pull.dtype)
    w = lax.while_loop(is_rough, newton, _Iterate(w, room, 0.1 / room, one, one, jnp.int32(0))).w
    return w[:n].clip(*box), w[n:]


def _bordered(matrix: jax.Array, border: jax.Array, right: jax.Array, total: jax.Array) -> jax.Array:
    """The y with `matrix y + t border = right` and `border y = total`."""
    # Adding a multiple of the second equation changes only t, and makes the matrix safely definite.
    weight = jnp.where(border > 0, jnp.diag(matrix), jnp.inf).min()
    lower = lax.linalg.cholesky(matrix + weight * jnp.outer(border, border), symmetrize_input=False)
    free, per_t = cho_solve((lower, True), jnp.stack([right, border], axis=1)).T
    return free - per_t * (border @ free - total) / (border @ per_t)
