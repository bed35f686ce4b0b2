"""The periodic points of a map: FRPSO finds candidates, and Newton's method turns them into true roots."""

import dataclasses
import functools
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jmopso._jax.settings import x64_mode
from jmopso.algorithms import FRPSO
from jmopso.core import checks
from jmopso.core.problem import Problem
from jmopso.problems.maps import ReturnDistances, orbit, shorter_periods
from jmopso.run.api import minimize

_SEARCH = FRPSO(size=20, archive_size=50)
_QUIET_ROUNDS, _MOST_ROUNDS = 3, 60
_NEWTON_STEPS = 40
_DAMPING = np.array([1, 0.5, 0.1, 0.01])


def periodic_points(
    map: Callable[[jax.Array], Any], period: int, lower: Any, upper: Any, *, key: Any = 0
) -> np.ndarray:
    """The distinct points in a box whose least period is `period`, as sorted `(n, n_var)` float64.

    `map` is written with `jax.numpy`, and takes and gives one point. Searches are repeated until three in a
    row find nothing new, so a point with a very small basin can be missed; none that is returned is false.

    >>> periodic_points(lambda x: 3.2 * x * (1 - x), 2, [0], [1]).round(4).tolist()
    [[0.513], [0.7995]]
    """
    period, words = checks.whole_number("period", period), checks.key_words(key)
    with x64_mode(True), jax.numpy_dtype_promotion("standard"):  # roots of high periods lie close together
        lower, upper = np.asarray(lower, float), np.asarray(upper, float)
        problem = Problem(ReturnDistances(map, period), lower, upper, maximize=[False, True])
        if problem.lower.ndim != 1:
            raise ValueError(f"lower and upper must be vectors, not of shape {problem.lower.shape}")
        width = float(np.max(problem.upper - problem.lower))
        search = dataclasses.replace(_SEARCH, t_low=width / 100, t_high=width / 100, scatter=width / 2)
        found, quiet = np.empty((0, problem.n_var + 1)), 0
        for attempt in range(_MOST_ROUNDS):
            random = np.random.default_rng([attempt, *words])
            memory = minimize(problem, search, key=random.integers(2**32), steps=100).state.memory
            # Where a basin is too narrow for the swarm to accept a point, Newton may still find it from afar.
            anywhere = random.uniform(problem.lower, problem.upper, (250, problem.n_var))
            orbits, is_true = _refined(problem, np.concatenate([memory.best.x, memory.own_best.x, anywhere]))
            known = len(found)
            found = _merged(
                found, np.asarray(orbits)[np.asarray(is_true)].reshape(-1, problem.n_var + 1), problem
            )
            quiet = 0 if len(found) > known else quiet + 1
            if quiet == _QUIET_ROUNDS:
                break
        else:
            warnings.warn(
                f"{_MOST_ROUNDS} searches kept finding new points, so there are probably more", stacklevel=2
            )
    points = found[:, :-1].clip(problem.lower, problem.upper)
    return points[np.lexsort(points.T[::-1])]


def _merged(found: np.ndarray, roots: np.ndarray, problem: Problem) -> np.ndarray:
    """Add the roots that lie in the box and are no copies. Each row is a point and then its error radius."""
    points, radii = roots[:, :-1], roots[:, -1:]
    roots = roots[((points >= problem.lower - radii) & (points <= problem.upper + radii)).all(axis=1)]
    for root in roots[np.argsort(roots[:, -1])]:
        if not (abs(found[:, :-1] - root[:-1]).max(axis=1) <= found[:, -1] + root[-1]).any():
            found = np.vstack([found, root])
    return found


@jax.jit
@functools.partial(jax.vmap, in_axes=(None, 0))
def _refined(problem: Problem, x: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The orbit that `x` leads to, each point with its error radius; and whether it has the period."""
    distances: Any = problem.objectives
    period, width = distances.period, jnp.max(problem.upper - problem.lower)
    precision = jnp.finfo(jnp.result_type(*jax.tree.leaves(jax.eval_shape(distances.step, x)))).eps

    def residual(x: jax.Array) -> jax.Array:
        return orbit(distances.step, x, period)[-1] - x

    def newton(_: Any, x: jax.Array) -> jax.Array:
        miss = residual(x)
        move = -jnp.linalg.solve(jax.jacfwd(residual)(x), miss)  # a singular one gives NaN, and no step
        tries = x[None, :] + _DAMPING[:, None] * move[None, :]
        misses = jnp.nan_to_num(jnp.linalg.norm(jax.vmap(residual)(tries), axis=1), nan=jnp.inf)
        return jnp.where(misses.min() < jnp.linalg.norm(miss), tries[misses.argmin()], x)

    def radius(x: jax.Array) -> tuple[jax.Array, jax.Array]:
        stretch = jnp.linalg.svd(jnp.nan_to_num(jax.jacfwd(residual)(x)), compute_uv=False)
        miss, noise = jnp.linalg.norm(residual(x)), precision * (width + jnp.linalg.norm(x))
        # Rounding grows with the map's stretch. The cap on the radius is for roots at a bifurcation.
        is_root = miss <= jnp.minimum(100 * noise * (1 + stretch[0]), 1e-5 * width)
        return jnp.minimum(10 * (miss + 10 * noise) / stretch[-1] + 100 * noise, 1e-3 * width), is_root

    points = orbit(distances.step, lax.fori_loop(0, _NEWTON_STEPS, newton, x), period)
    points = jax.vmap(lambda x: lax.fori_loop(0, 2, newton, x))(points)
    radii, is_root = jax.vmap(radius)(points)
    returns_early = [
        abs(points[length] - points[0]).max() <= radii[0] + radii[length]
        for length in shorter_periods(period)
    ]
    return jnp.column_stack([points, radii]), is_root.all() & ~jnp.array(returns_early, bool).any()
