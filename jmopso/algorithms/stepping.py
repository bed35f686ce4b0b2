"""The pure functions behind `init` and `tell`: they keep the books, and call an algorithm's own methods."""

import dataclasses
import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np

from jmopso._jax import cache, programs
from jmopso.algorithms.start import Start, distinct
from jmopso.core.functions import Values
from jmopso.core.layout import Layout
from jmopso.core.points import Points
from jmopso.core.problem import Problem
from jmopso.core.pytree import float_dtype
from jmopso.core.request import Answer
from jmopso.core.space import Space
from jmopso.core.state import Budget, Context, State
from jmopso.kernels import dominance
from jmopso.kernels.draws import Draws, stream_key
from jmopso.kernels.pairs import count, settled

if TYPE_CHECKING:
    from jmopso.algorithms.protocol import Algorithm


def initial_state(
    algorithm: "Algorithm", key: jax.Array, space: Space, budget: Budget, start: Start | None
) -> State:
    return _in(space, _first_state(algorithm, key, _seen_by(algorithm, space), budget, start))


def told(algorithm: "Algorithm", state: State, answer: Answer, problem: Problem | None = None) -> State:
    """The state after the answer to its last proposal."""
    return teller(algorithm, problem)(state, answer)[0]


def teller(algorithm: "Algorithm", problem: Problem | None = None) -> Callable:
    """`told`, for one step after another. It also says whether the budget is spent."""
    program, problem = _next_state.pinned(), None if is_own(algorithm) else problem

    def tell(state: State, answer: Answer) -> tuple[State, jax.Array]:
        after, is_spent = program(algorithm, plain(algorithm, state), answer, problem)
        return _in(state.space, after), is_spent

    return tell


def prepare(algorithm: "Algorithm", state: State, answer: Answer) -> None:
    """Compile `told`, for answers of these shapes."""
    _next_state.compiled(algorithm, plain(algorithm, state), answer, None)


def plain(algorithm: "Algorithm", state: State) -> State:
    """As our compiled programs take it."""
    return _in(_seen_by(algorithm, state.space), state)


def is_own(algorithm: "Algorithm") -> bool:
    """Whether it holds none of the user's code. Then it needs neither the problem nor any of its names."""
    return _is_described(jax.tree.structure(algorithm))


_is_described = functools.lru_cache(256)(lambda structure: cache.described(structure) is not None)
_plain = functools.lru_cache(256)(Layout.plain)


def _seen_by(algorithm: "Algorithm", space: Space) -> Space:
    return dataclasses.replace(space, layout=_plain(space.layout), names=None) if is_own(algorithm) else space


def _in(space: Space, state: State) -> State:
    return dataclasses.replace(
        state, space=dataclasses.replace(state.space, layout=space.layout, names=space.names)
    )


def first_state(
    algorithm: "Algorithm", key: jax.Array, space: Space, budget: Budget, start: Start | None
) -> State:
    algorithm, seed, zero = _in_dtype(algorithm, float_dtype()), key[1], jnp.int32(0)
    key = stream_key(key if start is None else key ^ start.salt)
    draws = Draws(key, zero)
    x = space.at(draws.uniform((algorithm.size, space.n_var)))
    if start is not None:
        given = space.clip(start.x)
        x = jnp.where(distinct(given, start.given & ~jnp.isnan(start.x).any(axis=1))[:, None], given, x)
    memory = _firm(algorithm.begin(x, space, draws))
    if not isinstance(getattr(memory, "best", None), Points):
        raise TypeError(
            f"{type(algorithm).__name__}.begin must return a pytree, such as a NamedTuple, "
            "whose attribute `best` holds the Points of the result"
        )
    x = algorithm.first_rows(x)
    due = _due(algorithm, memory, x)
    return State(zero, due, key, zero, zero, budget, space, x, due, memory, algorithm.seeks_all, seed=seed)


def next_state(
    algorithm: "Algorithm", state: State, answer: Answer, problem: Problem | None
) -> tuple[State, jax.Array]:
    state, x = learned(algorithm, state, answer, problem)
    space = state.space
    # While every evaluation has failed there is nothing to follow, so keep sampling the box.
    x = jax.lax.cond(
        state.failures == state.evaluations,
        lambda: space.at(Draws(state.key, ~state.step).uniform(x.shape)),
        lambda: space.clip(x),
    )
    state = dataclasses.replace(state, x=x, due=_due(algorithm, state.memory, x))
    return state, is_spent(algorithm, state)


_first_state, _next_state = programs.Program(first_state), programs.Program(next_state)


def noise_key(state: State) -> jax.Array:
    return Draws(~state.key, state.step).key()


def is_spent(algorithm: "Algorithm", state: State) -> jax.Array:
    """Whether the budget pays for no further step."""
    cost = count(state.due) + algorithm.own_evaluations(state.memory)
    return (state.step >= state.budget.steps) | (cost > state.budget.evaluations - state.evaluations)


def learned(
    algorithm: "Algorithm", state: State, answer: Answer, problem: Problem | None
) -> tuple[State, jax.Array]:
    """The state after `learn` and `propose`, and the proposal as it was made."""
    algorithm, space, traits = _in_dtype(algorithm, state.x.dtype), state.space, state.space.traits
    values, changed, slopes = answer
    if slopes is not None:
        memory = state.memory._replace(request=state.memory.request._replace(slopes=slopes))
        state = dataclasses.replace(state, memory=memory)
    # An unchanged integer variable keeps its real position, so that small moves add up.
    x = (
        state.x
        if changed is None
        else jnp.where(changed == space.snap(state.x), state.x, space.clip(changed))
    )
    is_whole = algorithm.due(state.memory) is None  # known when tracing, which spares a step some kernels
    due, spent = (jnp.ones(len(x), bool), len(x)) if is_whole else (state.due, count(state.due))
    new = Points(x, *settled(dominance.clean(space.signed(settled(values.f)), values.violation, due)))
    constraints = _in_width(values.constraints, traits.n_constraints, new)
    own = 0 if problem is None and slopes is None else algorithm.own_evaluations(state.memory)
    state = dataclasses.replace(
        state,
        step=state.step + 1,
        active=state.due,
        evaluations=state.evaluations + spent + own,
        failures=state.failures
        + count(due & ~new.finite)
        + (0 if isinstance(own, int) and not own else jnp.where(_all_failed(state, new), own, 0)),
        context=Context(problem, constraints, _in_width(values.equalities, traits.n_equalities, new)),
    )
    # Proposing here, not in ask, spares every step a branch for the initial population.
    draws, name = Draws(state.key, state.step), type(algorithm).__name__
    memory = _like(state.memory, algorithm.learn(state, new, draws), f"{name}.learn", "memory")
    proposal = algorithm.propose(dataclasses.replace(state, memory=memory), draws)
    if type(proposal) is not tuple or len(proposal) != 2:
        raise TypeError(f"{name}.propose must return a pair: the next positions, and the memory")
    x = _like(state.x, proposal[0], f"{name}.propose", "x")
    memory = _like(memory, proposal[1], f"{name}.propose", "memory")
    return dataclasses.replace(state, memory=memory, context=None), x


def _all_failed(state: State, new: Points) -> jax.Array:
    return (state.failures == state.evaluations) & ~new.finite.any()


def informed(algorithm: "Algorithm", fresh: State, known: Points) -> State:
    """A `fresh` state that has learned from points evaluated elsewhere, best first, and spent nothing."""
    rows, state = min(algorithm.size, len(fresh.x)), fresh
    for begin in range(0, known.size, rows):
        part = Points(*(column[begin : begin + rows] for column in known))
        part = part.joined(Points.empty(jnp.asarray(fresh.x), fresh.space.n_obj, algorithm.size - part.size))
        x, f, violation = map(algorithm.first_rows, part)
        values = Values(fresh.space.signed(f), violation, x[:, :0], x[:, :0])
        step = jnp.maximum(fresh.step - 1, int(begin > 0)).astype(jnp.int32)
        state = told(algorithm, dataclasses.replace(state, x=x, due=fresh.due, step=step), Answer(values))
    return dataclasses.replace(state, step=fresh.step, evaluations=fresh.evaluations, failures=fresh.failures)


def _due(algorithm: "Algorithm", memory: Any, x: jax.Array) -> jax.Array:
    every, due = jnp.ones(len(x), bool), algorithm.due(memory)
    return every if due is None else _like(every, due, f"{type(algorithm).__name__}.due", "its flags")


def _in_dtype(algorithm: "Algorithm", dtype: Any) -> "Algorithm":
    return jax.tree.map(lambda leaf: jnp.asarray(leaf).astype(dtype), algorithm)


def _in_width(values: jax.Array, width: int, new: Points) -> jax.Array:
    values = jnp.pad(values[:, :width], ((0, 0), (0, max(width - values.shape[1], 0))))
    return jnp.where(new.finite[:, None] & jnp.isfinite(values), values, 0)


def _firm(tree: Any) -> Any:
    """Without weak types, which would make the second step compile again."""
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), tree)


def _like(before: Any, after: Any, method: str, what: str) -> Any:
    """`after`, if it can take the place of `before` in a compiled loop."""
    structures = jax.tree.structure(before), jax.tree.structure(after)
    if structures[0] != structures[1]:  # type: ignore[operator]
        raise TypeError(f"{method} changed the structure of {what} from {structures[0]} to {structures[1]}")
    after = _firm(after)
    if float_dtype() == np.float64:  # a host problem runs in x64, which the author may never have met
        after = jax.tree.map(
            lambda a, b: b.astype(a.dtype) if a.dtype.kind == b.dtype.kind else b, before, after
        )
    for (path, old), new in zip(jax.tree.leaves_with_path(before), jax.tree.leaves(after), strict=True):
        for aspect in ("shape", "dtype"):
            if getattr(old, aspect) != getattr(new, aspect):
                raise TypeError(
                    f"{method} changed the {aspect} of {what}{jax.tree_util.keystr(path)} from "
                    f"{getattr(old, aspect)} to {getattr(new, aspect)}; it must stay the same at every step"
                )
    return after
