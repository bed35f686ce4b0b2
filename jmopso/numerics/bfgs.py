"""BFGS estimates B of a Hessian: dense in few variables, and of limited memory in many.

Both kinds have the same methods. A stencil is the set of steps along which finite differences are taken.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import block_diag

from jmopso.core.points import divisor
from jmopso.kernels.pairs import fold, folds, indices, take
from jmopso.numerics.linear import inverse_cholesky, solve_lower, solve_symmetric

MOST_DENSE = 200  # variables; a dense solve takes their cube
_PAIRS_KEPT = 12
_DAMPING = 0.2  # Powell's: the least share of the expected curvature that a step is taken to have met


class KKT(NamedTuple):
    """The symmetric matrix `[[B, rows.T], [rows, corner]]`."""

    times: Callable[[jax.Array], jax.Array]
    solve: Callable[[jax.Array, jax.Array], jax.Array]  # from a diagonal to add, and the right side
    diagonal: Any  # about that of B


class Dense(NamedTuple):
    factor: jax.Array  # B is its transpose times itself, so rounding cannot make B indefinite

    def times(self, step: jax.Array) -> jax.Array:
        return (self.factor @ step) @ self.factor

    def scaled(self, by: jax.Array) -> "Dense":
        return Dense(self.factor * jnp.sqrt(by))

    def updated(self, step: jax.Array, change: jax.Array) -> "Dense":
        """After a step that brought this change of the gradient."""
        expected = self.times(step)
        change, met, foreseen = _damped(step, change, expected)
        turn = change * lax.rsqrt(met) - expected * lax.rsqrt(foreseen)
        return Dense(self.factor + jnp.outer(self.factor @ step * lax.rsqrt(foreseen), turn))

    def kkt(self, scale: jax.Array, rows: jax.Array, corner: Any) -> KKT:
        """Of `scale` times B."""
        matrix = jnp.block([[scale * self._matrix(), rows.T], [rows, corner]])
        return KKT(
            lambda w: matrix @ w,
            lambda diagonal, right: solve_symmetric(_plus_diagonal(matrix, diagonal), right),
            scale * fold(jnp.add, self.factor**2),
        )

    def stencil(self, scale: jax.Array, diagonal: jax.Array) -> jax.Array:
        """Triangular rows that are conjugate and of unit length under `scale` times B plus the diagonal."""
        return inverse_cholesky(_plus_diagonal(scale * self._matrix(), diagonal))

    @property
    def stencil_shape(self) -> tuple[int, ...]:
        return self.factor.shape

    @staticmethod
    def steps(stencils: jax.Array, owners: jax.Array, rows: jax.Array) -> jax.Array:
        """Those rows of those stacked stencils."""
        return take(stencils.reshape(-1, stencils.shape[-1]), owners * stencils.shape[1] + rows)

    @staticmethod
    def jacobian(stencil: jax.Array, differences: jax.Array) -> jax.Array:
        is_stuck = np.eye(len(stencil), dtype=bool) & (stencil == 0)  # a variable whose range is empty
        return solve_lower(jnp.where(is_stuck, 1, stencil), differences).T

    def _matrix(self) -> jax.Array:
        dtype = self.factor.dtype
        inflated = 1 + 4 * jnp.finfo(dtype).eps * np.eye(len(self.factor), dtype=dtype)  # so it factorises
        return self.factor.T @ self.factor * inflated


class Level(NamedTuple):
    """A multiple of the identity. It learns nothing, and serves only a quadratic program."""

    level: jax.Array

    def kkt(self, scale: jax.Array, rows: jax.Array, corner: Any) -> KKT:
        n, level = rows.shape[1], scale * self.level

        def times(w: jax.Array) -> jax.Array:
            return jnp.concatenate([level * w[:n] + w[n:] @ rows, rows @ w[:n] + corner @ w[n:]])

        def solve(diagonal: jax.Array, right: jax.Array) -> jax.Array:
            """By the Schur complement of the first block, which is diagonal."""
            pivots = level + diagonal[:n]
            reduced = rows / pivots[None, :]
            schur = _plus_diagonal(corner - reduced @ rows.T, diagonal[n:])
            rest = solve_symmetric(schur, right[n:] - reduced @ right[:n])
            return jnp.concatenate([(right[:n] - rest @ rows) / pivots, rest])

        return KKT(times, solve, level)


class Limited(NamedTuple):
    """The compact form of Byrd, Nocedal and Schnabel: B = level (I - W' inverse(M) W)."""

    level: jax.Array
    recent: jax.Array  # unit steps, oldest first; 0 while unused
    changes: jax.Array  # of the gradient, in units of `level`

    def times(self, step: jax.Array) -> jax.Array:
        w, m = self._compact()
        return self.level * (step - solve_symmetric(m, w @ step) @ w)

    def scaled(self, by: jax.Array) -> "Limited":
        return self._replace(level=self.level * by)

    def updated(self, step: jax.Array, change: jax.Array) -> "Limited":
        change, length = _damped(step, change, self.times(step))[0], jnp.linalg.norm(step)
        level = jnp.linalg.norm(change) / length
        recent = jnp.concatenate([self.recent[1:], step[None] / length])
        changes = jnp.concatenate([self.changes[1:] * self.level, change[None] / length])
        return Limited(level, recent, changes / level)

    def kkt(self, scale: jax.Array, rows: jax.Array, corner: Any) -> KKT:
        """The low-rank term becomes further rows, whose unknowns are dropped again."""
        (w, m), n, level = self._compact(), rows.shape[1], scale * self.level
        more = jnp.concatenate([rows, jnp.sqrt(level) * w])
        wider = Level(self.level).kkt(scale, more, block_diag(jnp.asarray(corner), m))

        def times(z: jax.Array) -> jax.Array:
            return jnp.concatenate([scale * self.times(z[:n]) + z[n:] @ rows, rows @ z[:n] + corner @ z[n:]])

        def solve(diagonal: jax.Array, right: jax.Array) -> jax.Array:
            return wider.solve(jnp.pad(diagonal, (0, len(m))), jnp.pad(right, (0, len(m))))[: len(right)]

        return KKT(times, solve, level)

    def stencil(self, scale: jax.Array, diagonal: jax.Array) -> jax.Array:
        """One step along each axis."""
        return lax.rsqrt(scale * self.level + diagonal)[None, :]

    @property
    def stencil_shape(self) -> tuple[int, ...]:
        return (*self.level.shape, 1, self.recent.shape[-1])

    @staticmethod
    def steps(stencils: jax.Array, owners: jax.Array, rows: jax.Array) -> jax.Array:
        return jnp.where(rows[:, None] == indices(stencils.shape[-1])[None, :], stencils[owners, 0], 0)

    @staticmethod
    def jacobian(stencil: jax.Array, differences: jax.Array) -> jax.Array:
        return differences.T * jnp.sign(stencil) / divisor(abs(stencil))

    def _compact(self) -> tuple[jax.Array, jax.Array]:
        s, y = self.recent, self.changes
        products, unused = s @ y.T, jnp.diag((s == 0).all(axis=1).astype(s.dtype))
        later = jnp.tril(products, -1)
        m = jnp.block([[s @ s.T + unused, later], [later.T, -jnp.diag(jnp.diag(products)) - unused]])
        return jnp.concatenate([s, y]), m


Hessian = Dense | Limited


def identity(n: int, dtype: Any) -> Any:
    """A `Hessian` of NumPy arrays, so that making one compiles nothing."""
    if n <= MOST_DENSE:
        return Dense(np.eye(n, dtype=dtype))  # type: ignore[arg-type]
    return Limited(np.ones((), dtype), *np.zeros((2, _PAIRS_KEPT, n), dtype))  # type: ignore[arg-type]


def is_finite(hessian: Hessian) -> jax.Array:
    """An update by a step of no length, or by a gradient that overflowed, is not."""
    return jnp.stack([jnp.isfinite(folds((jnp.add, 0 * leaf.ravel()))[0]) for leaf in hessian]).all()


def _plus_diagonal(matrix: jax.Array, diagonal: jax.Array) -> jax.Array:
    return matrix + jnp.where(np.eye(len(matrix), dtype=bool), diagonal[None, :], 0)


def _damped(step: jax.Array, change: jax.Array, expected: jax.Array) -> tuple[jax.Array, ...]:
    """The change, mixed with the expected one just enough that B stays positive definite.

    With it come its product with the step, and that of the expected one.
    """
    met, foreseen = folds((jnp.add, change * step), (jnp.add, expected * step))
    share = jnp.where(met < _DAMPING * foreseen, (1 - _DAMPING) / (1 - met / foreseen), 1)
    return share * change + (1 - share) * expected, jnp.maximum(met, _DAMPING * foreseen), foreseen
