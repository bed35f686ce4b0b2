"""Evaluating one step of a JAX problem: projection, repair, function values and Jacobians.

This is the only part of a step that calls the problem's functions, so it can be compiled on its own.
"""

import contextlib
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax

from jmopso._jax.compiler import in_any_run
from jmopso._jax.settings import full_precision
from jmopso.algorithms.base import get_request
from jmopso.algorithms.stepping import noise_key
from jmopso.core.constraints import free_constraints
from jmopso.core.evaluation import evaluate_traced
from jmopso.core.focus import Focus
from jmopso.core.functions import Values
from jmopso.core.problem import Problem
from jmopso.core.pytree import replace_unchecked
from jmopso.core.repair import apply_repair
from jmopso.core.request import Answer, Request
from jmopso.core.space import Space
from jmopso.core.state import State
from jmopso.kernels.draws import Draws
from jmopso.kernels.pairs import indices
from jmopso.numerics.projection import move_off_bounds, project

_CHUNK_SIZE = 8  # the points that are evaluated together when their number is a traced value

Evaluate = Callable[[jax.Array, jax.Array | None], Values]  # maps flat points and a noise key to values


def extract_request(state: State) -> State:
    """Reduce a state to what the evaluation reads. The algorithm's `Request` takes the place of `memory`."""
    unused = dict.fromkeys(("active", "evaluations", "failures", "budget", "due", "seed", "constraint_log"))
    request = get_request(state.memory)
    if request.scalarisation is None:  # only the gradient of a violation depends on the focus
        unused["focus"] = None
    return replace_unchecked(state, memory=request, **unused)


@full_precision()  # a custom derivative rule is traced later than its function, when a gradient is taken
def evaluate_request(problem: Problem, state: State) -> Answer:
    """Project, repair and evaluate the candidates of a state that came from `extract_request`."""
    space, request = replace_unchecked(state.space, traits=problem.traits), state.memory
    proposed = x = space.snap(state.x)
    key = noise_key(state) if problem.noisy else None
    if request.movable is not None:
        x = _project(request, problem, x, space, Draws(~state.key, ~state.step))
    if problem.repair is not None:
        x = space.snap(space.clip(apply_repair(problem, x)))
    evaluate = functools.partial(
        evaluate_traced, problem.functions, problem.layout, shares_noise=request.shares_noise
    )
    if request.scalarisation is not None and request.jacobians is not None:
        values, gradients = _evaluate_with_gradients(request, evaluate, x, space, key, state.focus)
        return Answer(values, None if x is proposed else x, gradients)
    values = evaluate(x, key) if request.rows is None else _evaluate_first(evaluate, x, key, request.rows)
    if request.x is not None and (n_focus := state.space.traits.n_focus):  # the focus adds its own rows later
        request = request._replace(jacobians=request.jacobians[:, n_focus:])
    jacobians = None if request.x is None else _compute_jacobians(request, evaluate, space, key)
    return Answer(values, None if x is proposed else x, jacobians)


def _evaluate_first(evaluate: Evaluate, x: jax.Array, key: jax.Array | None, count: jax.Array) -> Values:
    """Evaluate exactly the first `count` points, in chunks and then singly. The other values are 0."""

    def evaluate_chunk(width: int, index: jax.Array, values: Values) -> Values:
        first = index * width
        points = lax.dynamic_slice_in_dim(x, first, width)
        chunk = evaluate(points, None if key is None else jax.random.fold_in(key, first))
        return jax.tree.map(
            lambda whole, part: lax.dynamic_update_slice_in_dim(whole, part, first, 0), values, chunk
        )

    shapes, done = jax.eval_shape(evaluate, x[:1], key), jnp.zeros_like(count)
    values = jax.tree.map(lambda leaf: jnp.zeros((len(x), *leaf.shape[1:]), leaf.dtype), shapes)
    for width in (_CHUNK_SIZE, 1) if len(x) > _CHUNK_SIZE else (1,):
        body = functools.partial(evaluate_chunk, width)
        values = lax.fori_loop(done // width, count // width, body, values)
        done = count // width * width
    return values


def _project(request: Request, problem: Problem, x: jax.Array, space: Space, draws: Draws) -> jax.Array:
    """Project the movable candidates onto the constraints that cost no evaluation to call."""
    if len(space.layout.integer) == space.n_var or (constraints := free_constraints(problem)) is None:
        return x
    movable = request.movable if request.rows is None else request.movable & (indices(len(x)) < request.rows)
    return project(draws, lambda y: jnp.where(movable[:, None], constraints(y), jnp.nan), x, space)


def _evaluate_with_gradients(
    request: Request,
    evaluate: Evaluate,
    x: jax.Array,
    space: Space,
    key: jax.Array | None,
    focus: Focus | None,
) -> tuple[Values, jax.Array]:
    """Evaluate the candidates, and make one backward pass for the scalarisation and one for the violation."""
    n_passes = len(request.jacobians)

    def compute_outputs(x: jax.Array) -> tuple[tuple, Values]:
        values = evaluate(x, key)
        f, violation = space.signed(values.f), values.violation
        if focus is not None:
            violation = jnp.where(violation > 0, violation, focus.squared_distance(f))
        return (f, violation)[:n_passes], values

    def differentiate() -> tuple[Values, jax.Array]:
        (f, *violation), pull_back, values = jax.vjp(compute_outputs, x, has_aux=True)
        weights = jax.grad(lambda f: request.scalarisation(f).sum())(f)
        seeds = [(weights, *map(jnp.zeros_like, violation))]
        seeds += [(jnp.zeros_like(f), (each > 0).astype(f.dtype)) for each in violation]
        return values, jnp.stack([pull_back(seed)[0] for seed in seeds])

    if key is None:  # without noise, every step needs gradients
        return differentiate()
    return lax.cond(
        in_any_run(request.cost > 0),
        differentiate,
        lambda: (evaluate(x, key), jnp.zeros_like(request.jacobians)),
    )


def _compute_jacobians(
    request: Request, evaluate: Evaluate, space: Space, key: jax.Array | None
) -> jax.Array:
    """Differentiate at the first `request.count` points, one after another. The other Jacobians are NaN."""

    def stack_values(x: jax.Array) -> jax.Array:
        f, _, constraints, equalities = evaluate(x[None], key)
        return jnp.concatenate([space.signed(f), constraints, equalities], axis=1)[0]

    def jacobian(x: jax.Array) -> jax.Array:
        if request.jacobians.shape[1] > space.n_var:  # forward mode then takes fewer passes
            with contextlib.suppress(TypeError):  # a `custom_vjp` has no forward mode
                return jax.vmap(jax.jacfwd(stack_values))(x)
        return jax.vmap(jax.jacrev(stack_values))(x)

    def fill_in(index: jax.Array, jacobians: jax.Array) -> jax.Array:
        return jacobians.at[index].set(jacobian(move_off_bounds(request.x[index][None], space))[0])

    return lax.fori_loop(jnp.int32(0), request.count, fill_in, jnp.full_like(request.jacobians, jnp.nan))
