"""The front door: a short search, a local solve, and the checks on both."""

import copy
import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jmopso._jax import programs
from jmopso._jax.compiler import either
from jmopso._jax.tracing import convert_closure, has_tracer
from jmopso.algorithms import AdaptiveMOPSO
from jmopso.algorithms.budget import Limits
from jmopso.core import checks
from jmopso.core.evaluation import is_differentiable, traced
from jmopso.core.points import divisor, least_by
from jmopso.core.problem import Problem
from jmopso.core.pytree import float_dtype
from jmopso.core.result import Result
from jmopso.core.space import Space
from jmopso.core.table import objective_names
from jmopso.implicit import conditions
from jmopso.implicit.conditions import Local, Program
from jmopso.implicit.derivative import following
from jmopso.implicit.descent import descended
from jmopso.kernels import dominance
from jmopso.parts.default import Walkers
from jmopso.parts.default.walker import reals
from jmopso.run import loop

_SIZE, _STEPS = 64, 100  # of the search


def optimum(problem: Problem, weights: Any, *, start: Any = None) -> tuple[Any, jax.Array]:
    """The point of least weighted sum, and its objectives. JAX can differentiate both.

    Derivatives in `args`, the weights and the bounds come from the conditions of optimality, with whole
    numbers held fixed. Where there is no feasible point, or no derivative, it raises, or under `jit` and
    `vmap` gives NaN.

    Args:
        weights: At least 0, for the objectives in their own units. A maximised one counts with a minus.
        start: A result or a point to descend from. Without it a short search comes first.
    """
    _check_problem(problem)
    if start is not None:
        start = problem.layout.flatten(start.x if isinstance(start, Result) else start, "start")
        start = start.reshape(-1, problem.n_var)
    x, f, is_found, has_derivative = _optimum(problem, _read_weights(weights, problem), start)
    if _is_false(is_found):
        raise ValueError(
            "optimum found no feasible point with finite objectives: check the limits, or give start="
        )
    if _is_false(has_derivative):
        raise ValueError(
            "this optimum has no derivative: it lies on a kink, or a limit is just beginning to bind, or "
            "other points are as good. Move the data a little, or add a smooth term that curves"
        )
    return x, f


@programs.jit
@jax.default_matmul_precision("highest")
def _optimum(problem: Problem, weights: jax.Array, start: jax.Array | None) -> tuple:
    space = Space.of(problem)
    real, prices = reals(space), space.signed(weights[None])[0]
    # At a log scale's bounds, the clip that undoes rounding would halve the slope.
    kinds = (
        dataclasses.replace(k, limits=None) if k.log and k.name == "real" else k for k in problem.layout.kinds
    )
    layout = dataclasses.replace(problem.layout, kinds=tuple(kinds))

    def outputs(x: jax.Array) -> jax.Array:
        f, _, constraints, equalities = traced(problem.functions, layout, x[None], None)
        return jnp.concatenate([f @ prices, constraints[0], equalities[0]])

    first, data = convert_closure(lambda: _best_point(problem, space, prices, start))
    x, has_derivative = first(lax.stop_gradient(data)), jnp.bool_(True)
    if len(real):
        if not is_differentiable(lambda rows: outputs(rows[0]), problem.n_var):
            raise TypeError(
                "optimum needs jax.grad of the problem's functions, which a callback or while_loop lacks"
            )
        x, has_derivative = _refined(outputs, x, space)
    is_found = (weights >= 0).all() & weights.any() & _is_feasible(outputs, lax.stop_gradient(x), space)
    factor = jnp.where(is_found, 1, jnp.nan).astype(x.dtype)

    def decoded(exact: jax.Array, smooth: jax.Array) -> jax.Array:
        if not jnp.issubdtype(exact.dtype, jnp.floating):
            return exact
        return (lax.stop_gradient(exact) + (smooth - lax.stop_gradient(smooth))) * factor.astype(exact.dtype)

    f = traced(problem.functions, layout, x[None], None).f[0] * factor
    return (
        jax.tree.map(decoded, problem.layout.unflatten(x), layout.unflatten(x)),
        f,
        is_found,
        has_derivative,
    )


def _refined(outputs: Callable, x: jax.Array, space: Space) -> tuple[jax.Array, jax.Array]:
    """The local optimum in the reals, as a function of the data, and whether its derivative exists."""
    real, (function, data) = reals(space), convert_closure(outputs, x)
    width = lax.stop_gradient(divisor(space.width[0, real]))
    counts = [1 + space.traits.n_constraints, space.traits.n_equalities]
    data = [x, width, space.lower[0, real] / width, space.upper[0, real] / width, *data]

    def make(data: list) -> Program:
        x, width, lower, upper, *rest = data
        return Program(
            lambda u: function(rest, x.at[real].set(u * width)),
            lower,
            upper,
            np.repeat([False, True], counts),
        )

    program, begun = make(lax.stop_gradient(data)), x[real] / width
    u, prices = descended(program, begun)
    rough, (local, is_settled) = Local.at(program, u, prices), conditions.settled(program, u, prices)
    # Newton's method must not climb to another optimum. Nor may a descent give up a feasible start.
    worth = abs(prices) @ (program.excess(rough.values) + abs(rough.slopes) @ rough.blur)
    is_settled &= local.values[0] <= rough.values[0] + worth + 100 * jnp.finfo(u.dtype).eps * abs(
        rough.values[0]
    )
    is_kept = _is_feasible(
        functools.partial(function, lax.stop_gradient(data[4:])), x.at[real].set(u * width), space
    )
    local = either(is_settled, local, rough._replace(u=jnp.where(is_kept, u, begun)))
    (u, _), has_derivative = following(make, data, local, is_settled)
    exact = lax.stop_gradient((u * width).clip(space.lower[0, real], space.upper[0, real]))
    return x.at[real].set(exact + (u - lax.stop_gradient(u)) * width), has_derivative


def _is_feasible(outputs: Callable, x: jax.Array, space: Space) -> jax.Array:
    """Within the problem's tolerance, or within what rounding the reals could cure."""
    values, real, n = outputs(x), reals(space), 1 + space.traits.n_constraints
    slack = jnp.zeros_like(values).at[n:].set(space.tolerance)
    if len(real):
        slopes = jnp.nan_to_num(abs(jax.jacrev(outputs)(x)[:, real]), posinf=0)
        slack += 100 * jnp.finfo(x.dtype).eps * slopes @ (abs(x) + space.width[0].clip(max=1))[real]
    return jnp.isfinite(values).all() & (values.at[n:].set(abs(values[n:])) <= slack)[1:].all()


class _Search(AdaptiveMOPSO):
    """The descent takes the walkers' place, unless reals must follow whole numbers."""

    def _parts(self, members: Any, space: Space) -> list:
        return [
            p for p in super()._parts(members, space) if space.layout.integer or not isinstance(p, Walkers)
        ]


def _best_point(problem: Problem, space: Space, prices: jax.Array, start: jax.Array | None) -> jax.Array:
    if start is None:
        summed, search = _summed(problem, prices), _Search(size=_SIZE)
        plan = loop.Plan(
            search, Space.of(summed), Limits(_STEPS, None).budget(search, summed), None, (), None, 0
        )
        start = loop.whole_run(plan, summed, checks.key_words(0)).state.memory.best.x
    x = space.snap(space.clip(start))
    f, violation, _, _ = traced(problem.functions, problem.layout, x, None)
    f, violation = dominance.clean((f @ prices)[:, None], violation, jnp.ones(len(x), bool))
    return x[least_by(violation, f[:, 0])]


def _summed(problem: Problem, prices: jax.Array) -> Problem:
    """With one objective. It is a copy, since the checks on a new problem would refuse some traced bounds."""
    functions, summed = problem.functions, copy.copy(problem)
    joint = [name for name in ("constraints", "equalities") if getattr(problem, name) is True]

    def objective(x: Any, *_: Any) -> Any:
        batch = jax.tree.leaves(x)[0].shape[:1] if problem.batched else ()
        values = functions.read(functions.outputs(x), batch)
        return (values.f @ prices, *(getattr(values, name) for name in joint)) if joint else values.f @ prices

    vars(summed).update(objectives=objective, n_obj=1, maximize=False, names=None)
    return summed


def _is_false(flag: jax.Array) -> bool:
    try:
        return not flag
    except jax.errors.ConcretizationTypeError:
        return False


def _check_problem(problem: Problem) -> None:
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be a Problem, not {problem!r}")
    reasons = {
        "host=True functions are outside JAX. Use minimize and choose": problem.host,
        "a noisy problem has none. Fix its key inside the function": problem.noisy,
        "repair hides its limits. State them as constraints or equalities": problem.repair,
    }
    for reason in filter(reasons.get, reasons):
        raise ValueError(f"optimum needs exact derivatives, and {reason}")


def _read_weights(weights: Any, problem: Problem) -> jax.Array:
    weights = checks.by_objective(weights, objective_names(problem.names, problem.n_obj), 0.0)
    array = (jnp if has_tracer(weights) else np).asarray(weights, float_dtype())
    if array.shape != (problem.n_obj,):
        raise ValueError(
            f"weights must be {problem.n_obj} numbers, one per objective, not of shape {array.shape}"
        )
    if _is_false(((array >= 0) & (array < np.inf)).all() & array.any()):
        raise ValueError(
            "weights must be finite and at least 0, and not all 0; a maximised objective needs no minus"
        )
    return jnp.asarray(array)
