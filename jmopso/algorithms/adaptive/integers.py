"""Integers of wide range move as reals do, and are then rounded so that the constraints still hold.

The local search works in the continuous relaxation, but evaluates only whole numbers: its finite differences
take a step of one, and the points of its line are rounded. Offspring are rounded by its Jacobians.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp

from jmopso._jax.compiler import each
from jmopso.core.points import divisor
from jmopso.core.space import Space
from jmopso.kernels.draws import Draws
from jmopso.numerics.projection import project
from jmopso.numerics.rounding import rounded
from jmopso.numerics.sqp import LINE, SQP, n_reals, reals, widened


def as_reals(space: Space) -> Space:
    """The continuous relaxation. JAX has no derivative in an integer, so it takes finite differences."""
    if not space.wide_integers:
        return space
    integer = tuple(sorted(set(space.layout.integer) - set(space.wide_integers)))
    traits = dataclasses.replace(space.traits, differentiable=False)
    return _redeclared(dataclasses.replace(space, traits=traits), integer, 0.5)


def as_integers(box: Space) -> Space:
    """The reverse of `as_reals`."""
    return _redeclared(box, tuple(sorted(box.layout.integer + box.wide_integers)), -0.5)


def _redeclared(space: Space, integer: tuple[int, ...], inset: float) -> Space:
    shift = (inset * space.is_wide()[None, :]).astype(space.lower.dtype)
    layout = dataclasses.replace(space.layout, integer=integer)
    return dataclasses.replace(space, lower=space.lower + shift, upper=space.upper - shift, layout=layout)


def restored(
    draws: Draws, x: jax.Array, known: jax.Array, values: jax.Array, jacobians: jax.Array, space: Space
) -> jax.Array:
    """Each row moved onto the constraints, which have those `values` at its `known` point, and then rounded.

    The Jacobians are a local search's. A row whose values are NaN is only rounded.
    """
    box = as_reals(space)
    jacobians = widened(jacobians[..., : n_reals(box)], box) / divisor(box.width)[None]

    def linearized(y: jax.Array) -> jax.Array:
        return values + (jacobians * (y - known)[:, None, :]).sum(axis=-1)

    x = project(draws, linearized, box.clip(x), box)
    if not space.wide_integers:
        return x
    rows = x, linearized(x), jacobians, jnp.isfinite(values).all(axis=1)
    x = each(lambda row: rounded(space, *row), rows)
    return project(draws, linearized, x, space) if n_reals(space) else x


def line(sqp: SQP, box: Space) -> jax.Array:
    """The points of a search's line, in whole numbers."""
    space, x = as_integers(box), sqp.along(jnp.asarray(LINE, sqp.x.dtype), box)
    if len(sqp.values) == box.n_obj:
        return space.snap(x)
    at_x = sqp.x, jnp.where(sqp.is_restart, jnp.nan, sqp.values[box.n_obj :]), sqp.jacobian[box.n_obj :]
    draws = Draws(jnp.zeros(4, jnp.uint32), jnp.int32(0))  # they only estimate the gradients' lengths
    known, values, jacobians = (jnp.stack([part] * len(LINE)) for part in at_x)
    return restored(draws, x, known, values, jacobians, space)


def with_unit_steps(stencil: jax.Array, target: jax.Array, box: Space) -> jax.Array:
    """Each wide integer moves by one, inward, and in its own probe alone."""
    is_wide, middle = box.is_wide()[reals(box)], (box.lower[0] + box.upper[0]) / 2
    inward = jnp.where(target < middle, 1, -1).astype(stencil.dtype)[None, reals(box)]
    if len(stencil) == 1:
        return jnp.where(is_wide[None, :], inward, stencil)
    return jnp.where(is_wide[:, None] | is_wide[None, :], jnp.diag(inward[0]), stencil)


def on_line(before: SQP, after: SQP, line: Any, box: Space) -> SQP:
    """At the point that was evaluated. It has converged if not even a step of one leads on."""
    points = jnp.concatenate([before.x[None], line])
    x = points[(((points - after.x[None, :]) / divisor(box.width)) ** 2).sum(axis=1).argmin()]
    step = abs(before.target - before.x)
    is_short = jnp.where(box.is_wide(), step < 1.5, step == 0).all()
    is_stuck = is_short & (x == before.x).all() & ~before.is_restart
    return after._replace(x=x, pace=jnp.where(is_stuck, 0, after.pace))
