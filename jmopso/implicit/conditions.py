"""The conditions of optimality of a program in a box, and Newton's method on them.

Variables are in units of their ranges. `prices` weigh the values in the Lagrangian, and the first is 1.
The Hessian is only ever multiplied by vectors.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jmopso._jax.compiler import either
from jmopso.core.points import divisor
from jmopso.parts.default.subproblem import lengths

_PROBES = 4  # products with the Hessian, to scale it by
_FLAT = 300  # roundings: less curvature than this, or a smaller angle between limits, counts as none
_NEWTON_ROUNDS, _RESTS = 15, 2  # at most; and in a row with no move beyond the blur

Pair = tuple[jax.Array, jax.Array]  # for the variables, and for the prices


class Program(NamedTuple):
    values: Callable[[jax.Array], jax.Array]  # the objective, the constraints, the equalities
    lower: jax.Array
    upper: jax.Array
    is_equality: np.ndarray

    def measured(self, u: jax.Array) -> Pair:
        """The values and their slopes."""
        return self.values(u), jax.jacrev(self.values)(u)

    def excess(self, values: jax.Array) -> jax.Array:
        return jnp.where(self.is_equality, abs(values), values.clip(min=0)).at[0].set(0)


class Face(NamedTuple):
    """The bounds and limits that hold a point."""

    at_lower: jax.Array
    at_upper: jax.Array
    binds: jax.Array

    def placed(self, u: jax.Array, program: Program) -> jax.Array:
        return jnp.where(self.at_lower, program.lower, jnp.where(self.at_upper, program.upper, u))

    def residual(self, program: Program, point: Pair) -> Pair:
        """The slopes of the Lagrangian on this face, which are 0 at an optimum."""

        def lagrangian(point: Pair) -> jax.Array:
            values = program.values(self.placed(point[0], program))
            return values[0] + point[1] @ jnp.where(self.binds, values, 0)

        return jax.grad(lagrangian)(point)


class Local(NamedTuple):
    """A program about one point."""

    u: jax.Array
    prices: jax.Array
    values: jax.Array
    slopes: jax.Array
    stiffness: jax.Array  # of each variable: about the size of its row of the Hessian

    @classmethod
    def at(cls, program: Program, u: jax.Array, prices: jax.Array) -> "Local":
        (values, slopes), probes = program.measured(u), jnp.asarray(signs(_PROBES, len(u)), u.dtype)
        bends = abs(jax.vmap(_hessian(program, u, prices))(probes)).max(axis=0)
        # Without a floor, a price that is only rounding would look large beside itself.
        floor = jnp.finfo(u.dtype).eps ** 0.5 * divisor((bends + abs(slopes[0])).max())
        return cls(u, prices, values, slopes, (bends + abs(prices) @ abs(slopes)).clip(min=floor))

    @property
    def blur(self) -> jax.Array:
        """How far each variable may be from its true place."""
        eps = jnp.finfo(self.u.dtype).eps
        return eps**0.5 / 4 * abs(self.u).max().clip(max=1) + 16 * eps * (1 + abs(self.u))

    def face(self, program: Program, margin: float = 0) -> Face:
        """What would hold the point after a scaled step down the Lagrangian, by more than `margin` blurs."""
        target, blur = self.u - self.prices @ self.slopes / self.stiffness, margin * self.blur
        pressed = self.values + self.prices * (self.slopes**2 @ (1 / self.stiffness))
        binds = (program.is_equality | (pressed > abs(self.slopes) @ blur)).at[0].set(False)
        is_fixed = program.lower == program.upper
        return Face(
            (target < program.lower - blur) | is_fixed, (target > program.upper + blur) & ~is_fixed, binds
        )

    def solved(self, program: Program, face: Face, right: Pair) -> Pair:
        """The change that makes the residual change by `right`; NaN if the face has no strict minimum.

        It parts the step into one across the limits, by least squares since they may repeat one another,
        and one along them, by conjugate gradients.
        """
        scale, hessian = self.stiffness**-0.5, _hessian(program, self.u, self.prices)
        norms, is_free = lengths(self.slopes * scale[None, :]), ~(face.at_lower | face.at_upper)
        scale = jnp.where(is_free, scale, 0)
        rows = jnp.where(face.binds[:, None], self.slopes * scale[None, :] / norms[:, None], 0)
        mixes, sizes, normals = jnp.linalg.svd(rows, full_matrices=False)
        is_distinct = sizes > _FLAT * jnp.finfo(sizes.dtype).eps
        normals, mixes = (
            jnp.where(is_distinct[:, None], normals, 0),
            mixes / divisor(sizes)[None, :] / norms[:, None],
        )

        def bent(step: jax.Array) -> jax.Array:
            return scale * hessian(scale * step)

        def along(step: jax.Array) -> jax.Array:
            return jnp.where(is_free, step - normals @ step @ normals, 0)

        step = jnp.where(face.binds, right[1], 0) @ mixes @ normals
        step += along(
            _conjugate(lambda d: along(bent(along(d))) + d - along(d), along(scale * right[0] - bent(step)))
        )
        return scale * step, jnp.where(face.binds, mixes @ (normals @ (scale * right[0] - bent(step))), 0)


def settled(program: Program, u: jax.Array, prices: jax.Array) -> tuple[Local, jax.Array]:
    """The optimum near a rough one, by semismooth Newton steps, and whether they converged."""

    def stepped(carry: tuple) -> tuple:
        before, rests, rounds = carry
        face = before.face(program)
        here = Local.at(
            program, face.placed(before.u, program), jnp.where(face.binds, before.prices, 0).at[0].set(1)
        )
        step, dearer = here.solved(program, face, (here.prices @ here.slopes, here.values))
        after = Local.at(program, (here.u - step).clip(program.lower, program.upper), here.prices - dearer)
        is_still = (abs(step) + abs(here.u - before.u) <= after.blur).all()
        strong, weak = (jnp.concatenate(after.face(program, margin)) for margin in (1, -1))
        is_same = ((strong <= jnp.concatenate(face)) & (jnp.concatenate(face) <= weak)).all()
        is_met = (program.excess(after.values) <= abs(after.slopes) @ after.blur).all()
        is_sound, rests = jnp.isfinite(step).all(), jnp.where(is_still & is_same & is_met, rests + 1, 0)
        return either(is_sound, after, before), rests, jnp.where(is_sound, rounds - 1, 0)

    start = Local.at(program, u, prices), jnp.int32(0), jnp.int32(_NEWTON_ROUNDS)
    local, rests, _ = lax.while_loop(lambda carry: (carry[1] < _RESTS) & (carry[2] > 0), stepped, start)
    return local, rests > 0


def signs(*shape: int) -> np.ndarray:
    """Of about unit size, in no direction that a problem would favour."""
    rng = np.random.default_rng(shape)
    return rng.choice([-1.0, 1.0], shape) * rng.uniform(0.5, 1.5, shape)


def _hessian(program: Program, u: jax.Array, prices: jax.Array) -> Callable[[jax.Array], jax.Array]:
    return jax.linearize(jax.grad(lambda u: prices @ program.values(u)), u)[1]


def _conjugate(times: Callable[[jax.Array], jax.Array], right: jax.Array) -> jax.Array:
    """Conjugate gradients for a matrix of about unit size. Unlike a library's, it is NaN if that is flat."""
    eps, size = jnp.finfo(right.dtype).eps, lengths(right)

    def improved(carry: tuple) -> tuple:
        x, residual, direction, rounds = carry
        image, before = times(direction), residual @ residual
        bend = direction @ image
        length = jnp.where(bend > _FLAT * eps * (direction @ direction), before / bend, jnp.nan)
        residual -= length * image
        return (
            x + length * direction,
            residual,
            residual + residual @ residual / before * direction,
            rounds - 1,
        )

    def is_rough(carry: tuple) -> jax.Array:
        return (jnp.linalg.norm(carry[1]) > eps) & (carry[3] > 0)

    start = jnp.zeros_like(right), right / size, right / size, jnp.int32(20 * len(right) + 100)
    x, *_, rounds = lax.while_loop(is_rough, improved, start)
    return jnp.where((rounds > 0) & jnp.isfinite(right).all(), x * size, jnp.nan)
