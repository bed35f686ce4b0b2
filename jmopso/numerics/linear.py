"""Dense linear algebra in few kernels, since each one takes XLA about 15 ms to compile."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jmopso.core.points import divisor
from jmopso.kernels.pairs import fold


def solve_symmetric(matrix: jax.Array, right: jax.Array) -> jax.Array:
    """The x with `matrix @ x = right`, by LU with partial pivoting. The matrix need not be definite.

    The right side rides along as a last column, so the factorisation also permutes it and does the forward
    substitution. That leaves two library calls, and no loop that turns pivots into a permutation.
    """
    last = np.eye(len(right) + 1, dtype=right.dtype)[-1:]
    transposed = jnp.concatenate([jnp.pad(matrix, ((0, 0), (0, 1))), jnp.append(-right, 1)[None, :]])
    factors = lax.linalg.lu(transposed.T)[0]  # LAPACK reads by columns, so this transpose copies nothing
    return lax.linalg.triangular_solve(factors, last.T, left_side=True)[:-1, 0]


def norms(rows: jax.Array) -> jax.Array:
    """The length of each row, even where its square would overflow."""
    largest = divisor(fold(jnp.maximum, abs(rows).T))
    return largest * jnp.sqrt(fold(jnp.add, ((rows / largest[..., None]) ** 2).T))
