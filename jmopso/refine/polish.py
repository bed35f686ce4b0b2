"""`polish`: the multiple-gradient descent algorithm (MGDA), applied to every point of a finished front.

The descent direction is opposite to the minimum-norm point in the convex hull of the gradients (Désidéri,
"Multiple-gradient descent algorithm (MGDA) for multiobjective optimization", Comptes Rendus Mathématique 350,
2012). Here the gradients are normalised, those of nearly active constraints join them, and variables on their
bounds are held fixed. An optax optimiser makes the step, which is accepted only if the new point dominates.
"""

import dataclasses
import functools
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jmopso._jax import programs
from jmopso._jax.settings import full_precision
from jmopso.core import checks, constraint_log
from jmopso.core.evaluation import evaluate_traced
from jmopso.core.functions import Values
from jmopso.core.points import Points, safe_divisor
from jmopso.core.problem import Problem
from jmopso.core.pytree import as_leafless
from jmopso.core.repair import apply_repair
from jmopso.core.result import Result
from jmopso.core.space import Space
from jmopso.kernels import dominance
from jmopso.kernels.pairs import count

if TYPE_CHECKING:
    import optax

# Gradients are taken this fraction of each range inside the bounds. On a bound they may not exist, as for
# sqrt at 0.
_INSET = 1e-6
_GROWTH, _SHRINKAGE = 1.5, 0.5  # these multiply a point's step size after an accepted and a rejected step
_STEP_SIZE_RANGE = (1e-6, 10)
_ACTIVE_SET_PASSES = 4  # the direction is recomputed this often, as more variables are fixed at their bounds
_FRANK_WOLFE_STEPS = 8  # the minimum-norm point is sought with this many steps for each gradient


def polish(
    problem: Problem,
    result: Result,
    optimizer: "optax.GradientTransformation | None" = None,
    steps: int = 200,
) -> Result:
    """Improve each point of a front by multiple-gradient descent (MGDA).

    Each point moves along a direction that lowers every objective, and every constraint that it is about to
    violate. A step is kept only if it stays within the bounds, is feasible and makes no objective worse. So
    row i of the answer is never worse than row i of `result`. Discrete variables stay as they are, and the
    points are not spread along the front.

    Args:
        problem: The problem that `result` came from. JAX must be able to differentiate its functions.
        result: A result of `minimize` or `sweep`. Each seed of a sweep is polished separately.
        optimizer: An optax optimiser, by default `optax.sgd(0.02)`. As its gradient it is given a unit
            vector, with each variable measured in its own range. A point's steps shrink after a rejected
            step, and grow after an accepted one.
        steps: The number of descent steps. Each costs one evaluation and one Jacobian for every point of
            the front.

    Returns:
        A `Result` with the improved `x` and `f`, and a `mask` of the points that are still non-dominated and
        distinct. Its `evaluations` have grown by `steps` for each point of the front. Its `state` and
        `history` are those of `result`.

    Raises:
        TypeError: If the first two arguments are not a `Problem` and a `Result`.
        ValueError: If the problem has `host=True` or `noisy=True`, if the result is from `FRPSO`, or if
            its numbers of variables and objectives are not the problem's.

    Examples:
        >>> import jmopso
        >>> problem = jmopso.problems.get("zdt1")
        >>> rough = jmopso.minimize(jmopso.problems.get("zdt1"), jmopso.NSGA2(size=20), steps=5)
        >>> fine = jmopso.polish(problem, rough, steps=20)
        >>> bool((fine.f <= rough.f).all()), bool((fine.f < rough.f).any())
        (True, True)

    References:
        Désidéri, "Multiple-gradient descent algorithm (MGDA) for multiobjective optimization", Comptes Rendus
        Mathématique 350, 2012.
    """
    if not isinstance(problem, Problem) or not isinstance(result, Result):
        raise TypeError("polish takes a Problem and then a Result")
    if problem.host or problem.noisy or result._first_state.seeks_all:
        raise ValueError(
            "polish needs exact gradients of a front: not host=True, noisy=True or a result of FRPSO"
        )
    if result.f.shape[-1] != problem.n_obj or result._first_state.space.n_var != problem.n_var:
        raise ValueError(f"the result is not of this problem: its sizes differ from {problem}")
    optimizer = _default_optimizer() if optimizer is None else optimizer
    optimizer = jax.tree.map(as_leafless, optimizer)
    return _polish(problem, Space.of(problem), result, optimizer, checks.whole_number("steps", steps, 0))


@functools.cache
def _default_optimizer() -> "optax.GradientTransformation":
    import optax

    return optax.sgd(0.02)


class _Descent(NamedTuple):
    points: Points
    step_size: jax.Array  # each point's factor on the optimiser's step
    last_length: jax.Array  # the length of each point's last step
    optimizer_state: Any
    constraint_values: jax.Array | None


@programs.jit
@full_precision()
def _polish(
    problem: Problem, space: Space, result: Result, optimizer: "optax.GradientTransformation", steps: int
) -> Result:
    if result.mask.ndim > 1:
        return jax.vmap(lambda run: _polish(problem, space, run, optimizer, steps))(result)

    def evaluate(x: jax.Array) -> Values:
        return evaluate_traced(problem.functions, problem.layout, x, None)

    def outputs(x: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Return one point's objectives and constraints twice: to differentiate, and as auxiliary data."""
        f, _, constraints, equalities = evaluate(x[None])
        row = jnp.concatenate([space.signed(f), constraints, abs(equalities) - space.tolerance], axis=1)[0]
        return row, row

    def propose(x: jax.Array, last_length: jax.Array, optimizer_state: Any) -> tuple[jax.Array, Any]:
        """Return one point's next step, in fractions of each range, and the optimiser's new state."""
        width, is_integer = space.width[0], space.layout.is_integer()
        inner = x.clip(space.lower[0] + _INSET * width, space.upper[0] - _INSET * width)
        jacobian, values = jax.jacrev(outputs, has_aux=True)(jnp.where(is_integer, x, inner))
        jacobian = jnp.where(jnp.isfinite(jacobian) & ~is_integer[None, :], jacobian * space.width, 0)
        # A constraint that the next step could violate is lowered along with the objectives.
        is_objective = jnp.arange(len(values)) < space.n_obj
        is_included = is_objective | (values + 2 * last_length * jnp.linalg.norm(jacobian, axis=1) > 0)
        at_lower, at_upper = x - space.lower[0] <= _INSET * width, space.upper[0] - x <= _INSET * width
        ascent, jacobian = _common_ascent(jnp.where(is_included[:, None], jacobian, 0), at_lower, at_upper)
        with jax.numpy_dtype_promotion("standard"):  # optax mixes its integer count with floats
            step, optimizer_state = optimizer.update(ascent, optimizer_state, x)
        step = jnp.where(ascent == 0, 0, step).astype(x.dtype)
        # Momentum and rescaling can turn a step uphill. Then only its length is used.
        is_descent = jnp.all((jacobian * step[None, :]).sum(axis=1) <= 0)
        return jnp.where(is_descent, step, -ascent * jnp.linalg.norm(step)), optimizer_state

    def descend(_step: jax.Array, descent: _Descent) -> _Descent:
        points = descent.points
        step, optimizer_state = jax.vmap(propose)(points.x, descent.last_length, descent.optimizer_state)
        step = step * descent.step_size[:, None]
        x = space.clip(points.x + step * space.width)
        x = x if problem.repair is None else space.snap(space.clip(apply_repair(problem, x)))
        f, violation, *constraints = evaluate(x)
        trials = Points(x, *dominance.invalid_to_inf(space.signed(f), violation, result.mask))
        is_accepted = result.mask & trials.dominates(points)
        factor = jnp.where(is_accepted, _GROWTH, _SHRINKAGE).astype(x.dtype)
        step_size = (descent.step_size * factor).clip(*_STEP_SIZE_RANGE)
        points = points.replaced(is_accepted, trials)
        known, values = descent.constraint_values, jnp.hstack(constraints)
        if known is not None and known.shape == values.shape:
            known = jnp.where(is_accepted[:, None], values.astype(known.dtype), known)
        return _Descent(points, step_size, jnp.linalg.norm(step, axis=1), optimizer_state, known)

    given = Points(result.state.space.layout.flatten(result.x), space.signed(result.f), result.violation)
    ones, known = jnp.ones_like(given.violation), result.constraint_values
    known = constraint_log.get_values(result.state) if known is None else known
    start = _Descent(given, ones, 0 * ones, jax.vmap(optimizer.init)(given.x), known)
    last = lax.fori_loop(0, steps, descend, start)
    # Rows that `where` or a focus left out of the front stay out.
    is_narrowed = result.removed is not None or result.state.focus is not None
    best, is_shown = last.points, result.mask | (not is_narrowed)
    return dataclasses.replace(
        result,
        x=space.decode(best.x),
        f=space.signed(best.f),
        mask=best.only(is_shown).front(distinct=True) & (best.violation == 0),
        constraint_values=last.constraint_values,
        evaluations=result.evaluations + steps * count(result.mask),
    )


def _common_ascent(
    jacobian: jax.Array, at_lower: jax.Array, at_upper: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Return a unit vector whose opposite lowers every row's function without leaving the bounds.

    The second result is the Jacobian, with zeros for the variables that were fixed at their bounds.
    """

    def fix_blocked_variables(_: jax.Array, carry: tuple) -> tuple[jax.Array, jax.Array]:
        direction, jacobian = carry
        is_blocked = (at_lower & (direction > 0)) | (at_upper & (direction < 0))
        jacobian = jnp.where(is_blocked[None, :], 0, jacobian)
        return _normalize(_min_norm_point(_normalize(jacobian))), jacobian

    # A function that could fall only by crossing a bound is held constant instead.
    is_outward = (at_lower[None, :] & (jacobian > 0)) | (at_upper[None, :] & (jacobian < 0))
    is_stuck = jnp.all(is_outward | (jacobian == 0), axis=1, keepdims=True)
    jacobian = jnp.where(jnp.any(is_stuck & is_outward, axis=0, keepdims=True), 0, jacobian)
    return lax.fori_loop(
        0, _ACTIVE_SET_PASSES, fix_blocked_variables, (jnp.zeros_like(jacobian[0]), jacobian)
    )


def _normalize(vectors: jax.Array) -> jax.Array:
    """Scale each vector to unit length. A zero vector stays zero."""
    vectors = vectors / safe_divisor(
        abs(vectors).max(axis=-1, keepdims=True)
    )  # the norm might overflow otherwise
    return vectors / safe_divisor(jnp.linalg.norm(vectors, axis=-1, keepdims=True))


def _min_norm_point(rows: jax.Array) -> jax.Array:
    """Return the shortest vector in the convex hull of the non-zero rows, by pairwise Frank-Wolfe steps."""
    is_used = jnp.any(rows != 0, axis=1)

    def combine(weights: jax.Array) -> jax.Array:
        return (weights[:, None] * rows).sum(axis=0)

    def frank_wolfe_step(_: jax.Array, weights: jax.Array) -> jax.Array:
        gradient = (rows * combine(weights)[None, :]).sum(axis=1)
        towards = jnp.where(is_used, gradient, jnp.inf).argmin()
        away = jnp.where(weights > 0, gradient, -jnp.inf).argmax()
        curvature = jnp.square(rows[towards] - rows[away]).sum().clip(min=1e-30)
        amount = ((gradient[away] - gradient[towards]) / curvature).clip(0, weights[away])
        return weights.at[towards].add(amount).at[away].add(-amount)

    uniform = is_used.astype(rows.dtype) / count(is_used).clip(min=1).astype(rows.dtype)
    return combine(lax.fori_loop(0, _FRANK_WOLFE_STEPS * len(rows), frank_wolfe_step, uniform))
