"""A walker's BFGS estimate B of the Lagrangian's Hessian: dense in few variables, of limited memory in many.

Both kinds have the same methods. A stencil is the set of steps along which differences are taken.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import cho_solve, solve_triangular

from jmopso.core.points import divisor
from jmopso.kernels.pairs import indices

MOST_DENSE = 200  # variables; a dense solve takes their cube
_PAIRS_KEPT = 12
_LEAST_BEND = 0.2  # Powell's damping: the share of the expected curvature that a step is taken to have met

Solver = Callable[[jax.Array], jax.Array]


class Dense(NamedTuple):
    factor: jax.Array  # B is its transpose times itself, so rounding cannot make B indefinite

    def times(self, step: jax.Array) -> jax.Array:
        return (self.factor @ step) @ self.factor

    def scaled(self, by: jax.Array) -> "Dense":
        return Dense(self.factor * jnp.sqrt(by))

    def updated(self, step: jax.Array, change: jax.Array) -> "Dense":
        """After a step that brought this change of the gradient."""
        expected, change = self.times(step), _damped(self, step, change)
        turn = change * lax.rsqrt(step @ change) - expected * lax.rsqrt(step @ expected)
        return Dense(self.factor + jnp.outer(self.factor @ step * lax.rsqrt(step @ expected), turn))

    def solvers(self) -> Callable[[jax.Array], Solver]:
        """From a diagonal to the function that solves with B plus that diagonal."""
        matrix = self._matrix()

        def solver(diagonal: jax.Array) -> Solver:
            lower = lax.linalg.cholesky(matrix + jnp.diag(diagonal), symmetrize_input=False)
            return lambda columns: cho_solve((lower, True), columns)

        return solver

    def stencil(self, diagonal: jax.Array) -> jax.Array:
        """Triangular rows that are conjugate and of unit length under B plus the diagonal."""
        lower = lax.linalg.cholesky(self._matrix() + jnp.diag(diagonal), symmetrize_input=False)
        return solve_triangular(lower, jnp.eye(len(lower), dtype=lower.dtype), lower=True)

    def blank_stencil(self) -> jax.Array:
        return jnp.zeros_like(self.factor)

    @staticmethod
    def steps(stencils: jax.Array, owners: jax.Array, rows: jax.Array) -> jax.Array:
        return stencils[owners, rows]

    @staticmethod
    def slopes(stencil: jax.Array, differences: jax.Array) -> jax.Array:
        is_stuck = jnp.diag(stencil) == 0  # a variable whose range is empty
        return solve_triangular(stencil + jnp.diag(is_stuck.astype(stencil.dtype)), differences, lower=True).T

    def _matrix(self) -> jax.Array:
        matrix = self.factor.T @ self.factor
        return matrix + jnp.diag(4 * jnp.finfo(matrix.dtype).eps * jnp.diag(matrix))  # so that it factorises


class Level(NamedTuple):
    """The same in every direction. It learns nothing, and serves only the subproblem."""

    level: jax.Array

    def times(self, step: jax.Array) -> jax.Array:
        return self.level * step

    def scaled(self, by: jax.Array) -> "Level":
        return Level(self.level * by)

    def solvers(self) -> Callable[[jax.Array], Solver]:
        return lambda diagonal: lambda columns: columns / (self.level + diagonal)[:, None]


class Limited(NamedTuple):
    """The compact form of Byrd, Nocedal and Schnabel: B = level (I - W' inverse(M) W)."""

    level: jax.Array
    recent: jax.Array  # unit steps, oldest first; 0 while unused
    changes: jax.Array  # of the gradient, in units of `level`

    def times(self, step: jax.Array) -> jax.Array:
        w, m = self._compact()
        return self.level * (step - jnp.linalg.solve(m, w @ step) @ w)

    def scaled(self, by: jax.Array) -> "Limited":
        return self._replace(level=self.level * by)

    def updated(self, step: jax.Array, change: jax.Array) -> "Limited":
        change, length = _damped(self, step, change), jnp.linalg.norm(step)
        level = jnp.linalg.norm(change) / length
        recent = jnp.concatenate([self.recent[1:], step[None] / length])
        changes = jnp.concatenate([self.changes[1:] * self.level, change[None] / length])
        return Limited(level, recent, changes / level)

    def solvers(self) -> Callable[[jax.Array], Solver]:
        w, m = self._compact()

        def solver(diagonal: jax.Array) -> Solver:
            inverse = 1 / (1 + diagonal / self.level)
            v = w * inverse[None, :]
            return lambda c: (inverse[:, None] * c + v.T @ jnp.linalg.solve(m - v @ w.T, v @ c)) / self.level

        return solver

    def stencil(self, diagonal: jax.Array) -> jax.Array:
        """One step along each axis."""
        return lax.rsqrt(self.level + diagonal)[None, :]

    def blank_stencil(self) -> jax.Array:
        return jnp.zeros_like(self.recent[..., :1, :])

    @staticmethod
    def steps(stencils: jax.Array, owners: jax.Array, rows: jax.Array) -> jax.Array:
        return jnp.where(rows[:, None] == indices(stencils.shape[-1])[None, :], stencils[owners, 0], 0)

    @staticmethod
    def slopes(stencil: jax.Array, differences: jax.Array) -> jax.Array:
        return differences.T * jnp.sign(stencil) / divisor(abs(stencil))

    def _compact(self) -> tuple[jax.Array, jax.Array]:
        s, y = self.recent, self.changes
        bends, unused = s @ y.T, jnp.diag((s == 0).all(axis=1).astype(s.dtype))
        later = jnp.tril(bends, -1)
        m = jnp.block([[s @ s.T + unused, later], [later.T, -jnp.diag(jnp.diag(bends)) - unused]])
        return jnp.concatenate([s, y]), m


Curvature = Dense | Limited


def identity(n: int, dtype: Any) -> Curvature:
    if n <= MOST_DENSE:
        return Dense(jnp.eye(n, dtype=dtype))
    return Limited(jnp.ones((), dtype), *jnp.zeros((2, _PAIRS_KEPT, n), dtype))


def is_sound(curvature: Curvature) -> jax.Array:
    """An update by a step of no length, or by slopes that overflowed, is not."""
    return jnp.stack([jnp.isfinite(leaf).all() for leaf in curvature]).all()


def _damped(curvature: Curvature, step: jax.Array, change: jax.Array) -> jax.Array:
    """The change, mixed with the expected one just enough that B stays positive definite."""
    expected = curvature.times(step)
    bend = step @ change / (step @ expected)
    share = jnp.where(bend < _LEAST_BEND, (1 - _LEAST_BEND) / (1 - bend), 1)
    return share * change + (1 - share) * expected
