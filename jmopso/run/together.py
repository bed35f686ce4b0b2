"""A few seeds of the default, stepped together from Python.

Its pieces take five calls a step, which cost more than their arithmetic and cannot share cores. Here one
call steps a block of seeds. That program still holds none of the user's code, so every problem of its
shapes shares it.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jmopso._jax import programs
from jmopso._jax.dry_run import dry_run
from jmopso.algorithms import stepping
from jmopso.algorithms.protocol import Algorithm
from jmopso.core.problem import Problem
from jmopso.core.pytree import replaced
from jmopso.core.request import Answer
from jmopso.core.state import State
from jmopso.run.answer import answer, question
from jmopso.run.loop import Carry, Plan

WIDTH = 4  # seeds


def advance(plan: Plan, problem: Problem, carry: Carry, until: np.ndarray) -> tuple[Carry, Any]:
    """Step each seed of a block until its budget is spent or it has made `until` steps; say which go on."""
    algorithm, state, until = plan.algorithm, carry.state, np.pad(until, (0, WIDTH - len(until)))
    due = ~stepping.is_spent(algorithm, state) & (np.asarray(state.step) < until)
    limits = jax.device_put(until, state.step.sharding)
    with programs.pinned({}):
        while np.asarray(due).any():
            state, due = _step(algorithm, problem, state, due, limits)
    return carry._replace(state=state), ~stepping.is_spent(algorithm, state)


def prepare(plan: Plan, problem: Problem, carry: Carry) -> None:
    if programs.is_compiling():
        with dry_run():
            _step(plan.algorithm, problem, carry.state, np.zeros(WIDTH, bool), np.zeros(WIDTH, np.int32))


def _step(algorithm: Algorithm, problem: Problem, state: State, due: Any, until: Any) -> tuple[State, Any]:
    answers = _answers(problem, question(state), due)
    after, due = _steps(algorithm, stepping.plain(algorithm, state), answers, due, until)
    return replaced(after, space=state.space), due


@programs.Program
def _answers(problem: Problem, questions: State, due: jax.Array) -> Answer:
    def one(own: tuple[State, jax.Array]) -> Answer:
        blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(answer, problem, own[0]))
        return jax.lax.cond(own[1], lambda: answer(problem, own[0]), lambda: blank)

    return jax.lax.map(one, (questions, due))


@programs.Program
def _steps(algorithm: Algorithm, states: State, answers: Answer, due: jax.Array, until: jax.Array) -> tuple:
    def one(own: tuple) -> tuple[State, jax.Array]:
        state, answer, is_due, until = own
        state = jax.lax.cond(is_due, lambda: stepping.told(algorithm, state, answer), lambda: state)
        return state, ~stepping.is_spent(algorithm, state) & (state.step < until)

    return jax.lax.map(one, (states, answers, due, until))
