"""What sees a step's values before the algorithm does: the run's focus, and its log of constraints."""

from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jmopso._jax import programs
from jmopso._jax.dry_run import is_dry_run
from jmopso._jax.static import Static
from jmopso._jax.tracing import is_tracing
from jmopso.algorithms.base import get_request
from jmopso.core.constraint_log import update_sizes
from jmopso.core.focus import Focus
from jmopso.core.functions import Values
from jmopso.core.problem import Traits
from jmopso.core.pytree import replace_unchecked
from jmopso.core.request import Answer
from jmopso.core.state import State


def apply_focus(state: State, answer: Answer) -> tuple[State, Answer]:
    """Let the state's focus learn from an answer, and return the answer as the algorithm must see it."""
    space, budget = state.space, replace_unchecked(state.budget, batch=None, sample=None)
    unread = dict.fromkeys(("active", "key", "failures", "space", "x", "memory", "seed", "constraint_log"))
    # Only the default's Jacobians have a row for each constraint.
    jacobians = answer.jacobians if get_request(state.memory).x is not None else None
    focus, values, extended = _apply_focus(
        replace_unchecked(state, budget=budget, **unread), Static(space.maximize), answer.values, jacobians
    )
    return replace_unchecked(state, focus=focus), Answer(
        values, answer.x, answer.jacobians if extended is None else extended
    )


@programs.light_program
def _apply_focus(
    state: State, maximize: Static, values: Values, jacobians: jax.Array | None
) -> tuple[Focus, Values, jax.Array | None]:
    f = values.f * np.where(maximize.value, -1, 1).astype(values.f.dtype)[None, :]
    focus = state.focus.observe(
        f, values.violation, state.due, state.budget.measure_progress(state.step, state.evaluations, f.dtype)
    )
    return focus, focus.apply(f, values), None if jacobians is None else focus.extend_jacobians(jacobians)


def join_constraints(values: Values, traits: Traits, xp: ModuleType = jnp) -> jax.Array:
    """Return the problem's own constraints and equalities side by side, or +inf if none was reported."""
    parts = (
        (values.constraints[:, traits.n_focus :], traits.n_own_constraints),
        (values.equalities, traits.n_equalities),
    )
    padded = [
        xp.pad(
            part[:, :width],
            ((0, 0), (0, max(width - part.shape[1], 0))),
            constant_values=0 if part.shape[1] else jnp.inf,
        )
        for part, width in parts
    ]
    return xp.concatenate(padded, axis=1)


def log_sizes(state: State, values: Values, violation: Any) -> State:
    """Update the constraints' typical sizes from the points whose `violation` is finite."""
    if (log := state.constraint_log) is None or is_dry_run():
        return state
    # Outside tracing NumPy does this, so that another number of constraints compiles no further program.
    xp: ModuleType = jnp if is_tracing() else np
    values = values._replace(
        constraints=xp.asarray(values.constraints), equalities=xp.asarray(values.equalities)
    )
    joined = join_constraints(values, state.space.traits, xp)
    sizes = update_sizes(xp.asarray(log.sizes), joined, xp.asarray(violation) < np.inf, xp)
    return replace_unchecked(state, constraint_log=log._replace(sizes=sizes))


def observe_values(state: State, values: Values, is_valid: np.ndarray) -> tuple[State, Values]:
    """Let the focus and the log of constraints see values that belong to no step, and return them as seen."""
    if state.focus is not None:
        observed, answer = apply_focus(replace_unchecked(state, due=is_valid), Answer(values))
        state, values = replace_unchecked(state, focus=observed.focus), answer.values
    return log_sizes(state, values, np.where(is_valid, 0, np.inf)), values
