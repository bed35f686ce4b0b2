"""Padding to a few fixed shapes, so that different problems and budgets share the same compiled pieces.

Every step has `size` rows, however few of them are evaluated. The inequality constraints, the equalities and
the variables of the local search are each padded to a multiple of `PADDING`. A padded constraint always
holds, and a padded variable is fixed at 0. Whatever else would tell two problems apart, such as the names of
their variables, is stripped off.
"""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jmopso._jax.tracing import has_tracer
from jmopso.algorithms.adaptive.proposal import ABSENT, light_piece
from jmopso.core.layout import Layout
from jmopso.core.points import Points
from jmopso.core.problem import Traits
from jmopso.core.pytree import replace_unchecked
from jmopso.core.space import Space
from jmopso.core.state import State
from jmopso.parts.elite import Members

PADDING = 8


def strip_space(space: Space) -> Space:
    """Return the space as the pieces see it: without names or signs, and with padded constraint counts."""
    layout, maximize, traits = _strip_static_fields(space.layout, space.n_obj, space.traits)
    return replace_unchecked(space, layout=layout, maximize=maximize, traits=traits, names=None)


@functools.lru_cache(256)
def _strip_static_fields(
    layout: Layout, n_obj: int, traits: Traits
) -> tuple[Layout, tuple[bool, ...], Traits]:
    constraints, equalities = (
        count + -count % PADDING for count in (traits.n_constraints, traits.n_equalities)
    )
    padded = dataclasses.replace(traits, n_constraints=constraints, n_equalities=equalities, n_focus=0)
    return layout.strip_for_search(), (False,) * n_obj, padded


def _strip_space_but_counts(space: Space) -> Space:
    """Return `strip_space(space)` with the problem's true numbers of constraints."""
    return replace_unchecked(strip_space(space), traits=replace_unchecked(space.traits, n_focus=0))


def strip_state(state: State) -> State:
    """Return only what the pieces may read of a state: its counters, key, budget and stripped space."""
    budget = state.budget
    if budget.batch is not None:
        budget = replace_unchecked(budget, batch=None, sample=None)
    unread = dict.fromkeys(("active", "x", "due", "memory", "context", "seed", "focus", "constraint_log"))
    return replace_unchecked(state, space=strip_space(state.space), budget=budget, **unread)


def pad_box(space: Space) -> Space:
    """Return the space with padded variables. A space with discrete variables is not padded."""
    if space.layout.integer:
        return space
    xp = jnp if has_tracer(space) else np
    lower, upper = (
        xp.pad(bound, ((0, 0), (0, -space.n_var % PADDING))) for bound in (space.lower, space.upper)
    )
    layout = Layout(jax.tree.structure(0), (lower.shape[1:],), ("float64",))
    return dataclasses.replace(space, lower=lower, upper=upper, layout=layout)


@light_piece
def pad_variables(x: jax.Array, box: Space) -> jax.Array:
    """Pad points to the variables of a `box` from `pad_box`."""
    return jnp.pad(x, ((0, 0), (0, box.n_var - x.shape[1])))


def pad_candidates(state: State, new: Points) -> tuple[Members, jax.Array]:
    """Return the new points and their constraint values, both padded, and a mask of the evaluated rows."""
    space, origin, (_, constraints, equalities) = state.space, state.memory.offspring.origin, state.context
    is_constrained = space.traits.n_constraints + space.traits.n_equalities > 0
    if not (is_constrained or space.layout.permutation_slices or new.f.shape[0] < origin.shape[0]):
        return Members(new, ABSENT, ABSENT), state.active
    return _pad_candidates(_strip_space_but_counts(space), new, constraints, equalities, state.active, origin)


@light_piece
def _pad_candidates(
    space: Space,
    new: Points,
    constraints: jax.Array,
    equalities: jax.Array,
    active: jax.Array,
    like: jax.Array,
) -> tuple[Members, jax.Array]:
    """Do the work of `pad_candidates`. The length of `like` is the number of rows to pad to."""

    def pad_columns(values: jax.Array, count: int, satisfied: float) -> jax.Array:
        values = jnp.pad(values[:, :count], ((0, 0), (0, max(count - values.shape[1], 0))))
        values = jnp.where(new.finite[:, None] & jnp.isfinite(values), values, 0)
        return jnp.pad(values, ((0, 0), (0, -count % PADDING)), constant_values=satisfied)

    traits, n_missing = space.traits, len(like) - new.size
    values = jnp.hstack(
        [pad_columns(constraints, traits.n_constraints, -1), pad_columns(equalities, traits.n_equalities, 0)]
    )
    if (
        space.layout.permutation_slices
    ):  # the moves on permutations need each item's position as a whole number
        new = new._replace(x=jnp.where(space.layout.is_permutation()[None, :], space.snap(new.x), new.x))
    new = new.joined(Points.empty(new.x, space.n_obj, n_missing)) if n_missing else new
    padded = jnp.pad(values, ((0, n_missing), (0, 0))) if values.size else None
    return Members(new, ABSENT, ABSENT, padded), jnp.pad(active, (0, n_missing))


def pad_jacobians(space: Space, box: Space, jacobians: jax.Array) -> jax.Array:
    """Pad the problem's `(points, values, n_var)` Jacobians to the constraints and variables of `box`."""
    return _pad_jacobians(_strip_space_but_counts(space), box, jacobians)


@light_piece
def _pad_jacobians(space: Space, box: Space, jacobians: jax.Array) -> jax.Array:
    def pad(rows: jax.Array, count: int) -> jax.Array:
        return jnp.pad(rows, ((0, 0), (0, -count % PADDING), (0, box.n_var - space.n_var)))

    others, equalities = jnp.split(jacobians, [space.n_obj + space.traits.n_constraints], axis=1)
    return jnp.hstack([pad(others, space.traits.n_constraints), pad(equalities, space.traits.n_equalities)])


@light_piece
def truncate_rows(arrays: Any, like: jax.Array) -> Any:
    """Undo the padding of the rows: cut every array of a pytree to the length of `like`."""
    return jax.tree.map(lambda rows: rows[: len(like)], arrays)
