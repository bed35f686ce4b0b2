"""From a point to near its local optimum: the walkers' subproblem and curvature, with a line search."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jmopso._jax.compiler import either
from jmopso.implicit.conditions import Pair, Program
from jmopso.parts.default import curvature, subproblem
from jmopso.parts.default.subproblem import Linear, lengths

_LINE = (2, 1, 0.5, 0.2, 0.04, 0.004)  # the shares of a step that are tried
_FIRST_RADIUS = 0.1
_MOST_ROUNDS, _MOST_MISSES = 1000, 3  # misses in a row
_INSET = 1e-6  # where a slope on a bound, such as sqrt's at 0, does not exist


class _Descent(NamedTuple):
    u: jax.Array
    values: jax.Array
    slopes: jax.Array
    curvature: curvature.Curvature
    prices: jax.Array
    penalties: jax.Array  # on each limit's excess
    radius: jax.Array
    misses: jax.Array
    rounds: jax.Array


def descended(program: Program, u: jax.Array) -> Pair:
    """The point, and its prices."""
    eps, line = jnp.finfo(u.dtype).eps, jnp.asarray(_LINE, u.dtype)

    def measured(u: jax.Array) -> Pair:
        (values, slopes), centre = program.measured(u), (program.lower + program.upper) / 2
        slopes = lax.cond(
            jnp.isfinite(slopes).all(), lambda: slopes, lambda: program.measured(u + _INSET * (centre - u))[1]
        )
        return values, jnp.where(jnp.isfinite(slopes), slopes, 0)

    def stepped(now: _Descent) -> _Descent:
        linear = Linear(now.values, now.slopes, np.arange(len(now.values)) == 0, program.is_equality)
        box = (jnp.stack([program.lower, program.upper]) - now.u[None, :]).clip(-now.radius, now.radius)
        step, prices = subproblem.solve(linear, 0 * now.u, now.curvature, box, eps * abs(now.values[0]))
        penalties = jnp.maximum(2 * abs(prices), abs(prices) + now.penalties / 2)  # Powell's rule

        def gain(u: jax.Array) -> jax.Array:
            values = program.values(u)
            cured = penalties @ (program.excess(now.values) - program.excess(values))
            return jnp.nan_to_num(now.values[0] - values[0] + cured, nan=-jnp.inf)

        tried = (now.u[None, :] + line[:, None] * step[None, :]).clip(
            program.lower[None], program.upper[None]
        )
        gains = jax.vmap(gain)(tried)
        u, has_gained = tried[gains.argmax()], gains.max() > 0
        values, slopes = measured(u)
        learned = now.curvature.updated(u - now.u, prices @ (slopes - now.slopes))
        learned = either(curvature.is_sound(learned), learned, now.curvature)
        moved = now._replace(u=u, values=values, slopes=slopes, curvature=learned)
        is_miss = ~(gains.max() > eps * abs(now.values[0])) | (abs(u - now.u) <= eps * (abs(u) + eps)).all()
        return either(has_gained, moved, now)._replace(
            prices=prices.at[0].set(1),
            penalties=penalties,
            radius=jnp.where(
                has_gained, jnp.maximum(now.radius / 2, 2 * abs(u - now.u).max()), abs(step).max() * line[-1]
            ),
            misses=jnp.where(is_miss, now.misses + 1, 0),
            rounds=now.rounds + 1,
        )

    values, slopes = measured(u)
    first = curvature.identity(len(u), u.dtype).scaled(lengths(slopes[0]))
    none, radius = jnp.zeros_like(values), jnp.asarray(_FIRST_RADIUS, u.dtype)
    start = _Descent(u, values, slopes, first, none, none, radius, jnp.int32(0), jnp.int32(0))
    end = lax.while_loop(
        lambda now: (now.misses < _MOST_MISSES) & (now.rounds < _MOST_ROUNDS), stepped, start
    )
    return end.u, end.prices
