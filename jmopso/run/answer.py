"""The problem's side of a step: all that holds the user's functions."""

import contextlib
import dataclasses
from typing import Any

import jax
import jax.numpy as jnp

from jmopso._jax.compiler import when
from jmopso._jax.settings import full_precision
from jmopso.algorithms.stepping import noise_key
from jmopso.core import evaluation
from jmopso.core.evaluation import traced
from jmopso.core.limits import free_limits
from jmopso.core.problem import Problem
from jmopso.core.repair import repaired
from jmopso.core.request import Answer, Request, _columns
from jmopso.core.space import Space
from jmopso.core.state import State
from jmopso.kernels.draws import Draws
from jmopso.numerics.projection import inside, project


def question(state: State) -> State:
    """All of a state that the problem's side reads, with the request in place of the memory."""
    wanted = getattr(state.memory, "request", None)
    unread: dict[str, Any] = dict.fromkeys(("active", "evaluations", "failures", "budget", "due", "seed"))
    return dataclasses.replace(state, memory=wanted if isinstance(wanted, Request) else None, **unread)


@full_precision()  # a custom derivative rule is traced later than its function, when a gradient is taken
def answer(problem: Problem, state: State) -> Answer:
    """The problem's side of a step, for a `question`: all that holds the problem's functions."""
    space, wanted, slopes = state.space, state.memory, None
    asked = x = space.snap(state.x)
    key = noise_key(state) if problem.noisy else None
    if wanted is not None:
        x = moved(wanted, problem, x, space, Draws(~state.key, ~state.step))
        slopes = slopes_for(wanted, problem, space, key)
    if problem.repair is not None:
        x = space.snap(space.clip(repaired(problem, x)))
    return Answer(traced(problem.functions, problem.layout, x, key), None if x is asked else x, slopes)


def moved(request: Request, problem: Problem, x: jax.Array, space: Space, draws: Draws) -> jax.Array:
    if len(space.layout.integer) == space.n_var or (limits := free_limits(problem)) is None:
        return x
    return project(draws, lambda y: jnp.where(request.movable[:, None], limits(y), jnp.nan), x, space)


def slopes_for(request: Request, problem: Problem, space: Space, key: Any) -> jax.Array | None:
    def values(x: jax.Array) -> jax.Array:
        f, _, constraints, equalities = evaluation.traced(problem.functions, problem.layout, x[None], key)
        return jnp.concatenate([space.signed(f), constraints, equalities], axis=1)[0]

    def slopes() -> jax.Array:
        if _columns(space) > space.n_var:
            with contextlib.suppress(TypeError):  # a `custom_vjp` has no forward mode
                return jax.vmap(jax.jacfwd(values))(inside(request.x, space))
        return jax.vmap(jax.jacrev(values))(inside(request.x, space))

    return None if request.x is None else when(request.is_due, slopes, request.slopes)
