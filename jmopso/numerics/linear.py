"""Dense linear algebra in few kernels, since each one takes XLA about 20 ms to compile."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import solve_triangular

from jmopso._jax.compiler import by_platform

_MOST_FOR_ONE_THREAD = 1023


def solve_symmetric(matrix: jax.Array, right: jax.Array) -> jax.Array:
    """The x with `matrix @ x = right`, by LU with partial pivoting. The matrix need not be definite.

    The right side rides along as a last column, so the factorisation also permutes it and does the forward
    substitution. That leaves two library calls, and no loop that turns pivots into a permutation.
    """
    last = np.eye(len(right) + 1, dtype=right.dtype)[-1:]
    transposed = jnp.concatenate([jnp.pad(matrix, ((0, 0), (0, 1))), jnp.append(-right, 1)[None, :]])
    factors = lax.linalg.lu(transposed.T)[0]  # LAPACK reads by columns, so this transpose copies nothing
    return lax.linalg.triangular_solve(factors, last.T, left_side=True)[:-1, 0]


def solve_lower(lower: jax.Array, right: Any) -> jax.Array:
    """The X with `lower @ X = right`, for a lower triangular matrix.

    On a CPU it takes a few columns at a time. OpenBLAS would share even 32 by 32 numbers between threads,
    which then spin on the cores that other seeds need.
    """
    (n, count), solve = right.shape, functools.partial(solve_triangular, lower, lower=True)
    width = -(-count // -(-count // max(_MOST_FOR_ONE_THREAD // n, 1)))

    def in_blocks() -> jax.Array:
        blocks = jnp.pad(right.T, ((0, -count % width), (0, 0))).reshape(-1, width, n)
        return lax.map(lambda block: solve(block.T).T, blocks).reshape(-1, n)[:count].T

    return solve(right) if width == count else by_platform(in_blocks, lambda: solve(right))


def inverse_cholesky(matrix: jax.Array) -> jax.Array:
    """The inverse of the lower Cholesky factor; NaN if the matrix is not definite."""
    lower = lax.linalg.cholesky(matrix.T, symmetrize_input=False)
    return solve_lower(lower, np.eye(len(matrix), dtype=matrix.dtype))


def norms(rows: jax.Array) -> jax.Array:
    """The length of each row, even where its square would overflow."""

    def hypot(a: jax.Array, b: jax.Array) -> jax.Array:
        larger, smaller = lax.max(a, b), lax.min(a, b)
        return lax.select(smaller > 0, larger * lax.sqrt(1 + lax.square(smaller / larger)), larger)

    return lax.reduce(lax.stop_gradient(abs(rows)), np.zeros((), rows.dtype), hypot, (rows.ndim - 1,))
