"""The pure functions that create a run's first state and advance it by one step.

They count evaluations and failures, call the algorithm's `begin`, `learn` and `propose`, and validate what
those return. Ask and tell uses them, and so does every driver. For most algorithms a step is one compiled
program, `next_state`. An algorithm with phases calls its own compiled programs, so its step is plain Python.
"""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from jmopso._jax import cache, programs
from jmopso._jax.compiler import one_kernel
from jmopso._jax.dry_run import dry_run
from jmopso._jax.static import Static
from jmopso._jax.tracing import is_tracing
from jmopso.algorithms.base import SearchMethod, has_phases
from jmopso.algorithms.observing import apply_focus, join_constraints, log_sizes
from jmopso.algorithms.start import Start, exclude_duplicates, repeat_given
from jmopso.core.constraint_log import ConstraintLog, follow_points
from jmopso.core.focus import Focus
from jmopso.core.functions import Values
from jmopso.core.layout import Layout
from jmopso.core.points import Points
from jmopso.core.problem import Problem, Traits
from jmopso.core.pytree import float_dtype, replace_unchecked
from jmopso.core.request import Answer
from jmopso.core.space import Space
from jmopso.core.state import Budget, Context, State
from jmopso.kernels import dominance
from jmopso.kernels.draws import Draws, stream_key
from jmopso.kernels.pairs import barrier, count, folds

Counters = tuple[jax.Array, jax.Array, jax.Array]  # a state's `step`, `evaluations` and `failures`


def create_state(
    algorithm: SearchMethod,
    key: jax.Array | np.ndarray,
    space: Space,
    budget: Budget,
    start: Start | None,
    focus: Focus | None = None,
) -> State:
    """Create the state whose first proposal is the initial population, with all its arrays on the device."""
    state = replace_unchecked(create_unplaced_state(algorithm, key, space, budget, start), focus=focus)
    if not has_phases(algorithm) and focus is None:
        return state
    if is_tracing():
        return jax.tree.map(jnp.asarray, state)
    return jax.device_put(state, state.key.sharding if state.key.committed else None)


def create_unplaced_state(
    algorithm: SearchMethod, key: jax.Array | np.ndarray, space: Space, budget: Budget, start: Start | None
) -> State:
    """Create the same state as `create_state`, except that some of its arrays may still be NumPy's."""
    unnamed = _strip_space_names(algorithm, space)
    if not has_phases(algorithm):
        return _copy_names(space, _first_state(algorithm, key, unnamed, budget, start))
    # Sampling needs only the bounds, so problems that differ in nothing else share its compiled program.
    bounds = replace_unchecked(unnamed, maximize=(), traits=Traits(), tolerance=None)
    run_key, seed, x = _sample_population_compiled(Static(algorithm.size), key, bounds, start)
    return _assemble_state(
        algorithm, run_key, seed, budget, space, x, algorithm._begin_with_budget(x, space, budget)
    )


def apply_answer(
    algorithm: SearchMethod, state: State, answer: Answer, problem: Problem | None = None
) -> State:
    """Advance the state by one step, given the evaluation of its last proposal."""
    return step(algorithm, state, answer, problem)[0]


def step(
    algorithm: SearchMethod, state: State, answer: Answer, problem: Problem | None = None
) -> tuple[State, jax.Array | None]:
    """Advance the state by one step, and also return whether the budget is then spent.

    That flag is None for an algorithm with phases, for which calling `is_spent` costs nothing extra.
    """
    if state.focus is not None:
        state, answer = apply_focus(state, answer)
    if has_phases(algorithm):
        return _step_in_phases(algorithm, state, answer), None
    problem = None if is_builtin(algorithm) else problem
    after, is_budget_spent = _next_state(algorithm, strip_names(algorithm, state), answer, problem)
    return _copy_names(state.space, after), is_budget_spent


def _step_in_phases(algorithm: SearchMethod, state: State, answer: Answer) -> State:
    """Do what `next_state` does, but compute nothing outside compiled programs, so that Python can run it."""
    has_jacobians = answer.jacobians is not None
    state, new = _record_answer(algorithm, state, answer, has_own_evaluations=has_jacobians)
    state = replace_unchecked(state, context=Context(None, *answer.values[2:]))
    no_draws: Any = None  # each compiled program draws its own random numbers
    memory = algorithm.learn(state, new, no_draws)
    x, memory = algorithm.propose(replace_unchecked(state, memory=memory), no_draws)
    due = algorithm.due(memory)
    return replace_unchecked(state, x=x, due=state.due if due is None else due, memory=memory, context=None)


def precompile_step(algorithm: SearchMethod, state: State, answer: Answer) -> None:
    """Compile, in parallel, the programs that `apply_answer` needs for an answer of these shapes."""
    if programs.is_compiling():
        with dry_run():
            apply_answer(algorithm, state, answer)


def strip_names(algorithm: SearchMethod, state: State) -> State:
    """Remove the names of the variables and objectives from the state of a built-in algorithm.

    Names are static, so problems that differ only in their names could not otherwise share a program.
    """
    return _copy_names(_strip_space_names(algorithm, state.space), state)


def is_builtin(algorithm: SearchMethod) -> bool:
    """Return whether the algorithm holds none of the user's code, and so needs no problem and no names."""
    return _has_only_our_code(jax.tree.structure(algorithm))


_has_only_our_code = functools.lru_cache(256)(lambda structure: cache.describe(structure) is not None)
_strip_layout_names = functools.lru_cache(256)(Layout.strip_for_search)


def _strip_space_names(algorithm: SearchMethod, space: Space) -> Space:
    if not is_builtin(algorithm):
        return space
    return dataclasses.replace(space, layout=_strip_layout_names(space.layout), names=None)


def _copy_names(source: Space, state: State) -> State:
    """Return the state with the variable layout and the objective names of `source`."""
    space = dataclasses.replace(state.space, layout=source.layout, names=source.names)
    return dataclasses.replace(state, space=space)


def first_state(
    algorithm: SearchMethod, key: jax.Array, space: Space, budget: Budget, start: Start | None
) -> State:
    """Sample the initial population and call `begin`. This is the function that `create_state` compiles."""
    algorithm = _cast_settings(algorithm, float_dtype())
    key, seed, x, draws = _sample_population(
        algorithm._initial_size, key, space, start, algorithm._reuses_start
    )
    memory = _remove_weak_types(algorithm.begin(x, space, draws))
    if not isinstance(getattr(memory, "best", None), Points):
        raise TypeError(
            f"{type(algorithm).__name__}.begin must return a pytree, such as a NamedTuple, "
            "whose attribute `best` holds the Points of the result"
        )
    return _assemble_state(algorithm, key, seed, budget, space, x, memory)


def _sample_population(
    size: int, key: jax.Array, space: Space, start: Start | None, reuses_start: bool = False
) -> tuple[jax.Array, jax.Array, jax.Array, Draws]:
    """Sample the initial population uniformly, and put the starting points into it.

    Returns the run's own key, the seed (the second word of the user's key), the positions, and the source of
    further random numbers.
    """
    seed, key = key[1], stream_key(key if start is None else key ^ start.salt)
    draws = Draws(key, jnp.int32(0))
    x = space.at(draws.uniform((size, space.n_var)))
    if start is not None:
        given = space.clip(jnp.asarray(start.x))
        is_given = jnp.asarray(start.given) & ~jnp.isnan(start.x).any(axis=1)
        if reuses_start:
            x = jnp.where(is_given.any(), repeat_given(given, is_given), x)
        else:
            x = jnp.where(exclude_duplicates(given, is_given)[:, None], given, x)
    return key, seed, x, draws


@programs.light_program
def _sample_population_compiled(
    size: Static, key: jax.Array, space: Space, start: Start | None
) -> tuple[jax.Array, jax.Array, jax.Array]:
    return _sample_population(size.value, key, space, start)[:3]


def _assemble_state(
    algorithm: SearchMethod,
    key: jax.Array,
    seed: jax.Array,
    budget: Budget,
    space: Space,
    x: jax.Array,
    memory: Any,
) -> State:
    x = algorithm.first_rows(x)
    due = _read_due_mask(algorithm, memory, x)
    zero: Any = np.int32(0)  # a NumPy scalar, because creating a JAX array would compile a program
    return State(
        step=zero,
        active=due,
        key=key,
        evaluations=zero,
        failures=zero,
        budget=budget,
        space=space,
        x=x,
        due=due,
        memory=memory,
        seeks_all=algorithm.seeks_all,
        seed=seed,
        constraint_log=ConstraintLog.begin(space.traits, memory, x.dtype),
    )


def next_state(
    algorithm: SearchMethod, state: State, answer: Answer, problem: Problem | None
) -> tuple[State, jax.Array]:
    """Return the next state and whether the budget is spent. This is the function that `step` compiles."""
    state, x = learn_and_propose(algorithm, state, answer, problem)
    space = state.space
    # While every evaluation has failed, the algorithm has no information, so keep sampling uniformly.
    x = jax.lax.cond(
        state.failures == state.evaluations,
        lambda: space.at(Draws(state.key, ~state.step).uniform(x.shape)),
        lambda: space.clip(x),
    )
    state = dataclasses.replace(state, x=x, due=_read_due_mask(algorithm, state.memory, x))
    return state, is_spent(algorithm, state)


_first_state, _next_state = programs.Program(first_state), programs.Program(next_state)


def noise_key(state: State) -> jax.Array:
    """Return this step's JAX key for a noisy problem. It is independent of the algorithm's random numbers."""
    return Draws(~state.key, state.step).key()


def is_spent(algorithm: SearchMethod, state: State) -> jax.Array:
    """Return whether the budget allows no further step. For a batch of seeds, there is one flag for each."""
    budget, own = state.budget, algorithm.own_evaluations(state.memory)
    arrays = state.due, own, state.step, budget.steps, state.evaluations, budget.evaluations
    # Outside tracing this is computed with NumPy, so that nothing is compiled.
    due, own, step, max_steps, spent, max_evaluations = arrays if is_tracing() else map(np.asarray, arrays)
    return (step >= max_steps) | (due.sum(axis=-1, dtype=np.int32) + own > max_evaluations - spent)


def learn_and_propose(
    algorithm: SearchMethod, state: State, answer: Answer, problem: Problem | None
) -> tuple[State, jax.Array]:
    """Call `learn` and `propose`. Return the new state, and the proposal before it is clipped."""
    algorithm, traits = _cast_settings(algorithm, state.x.dtype), state.space.traits
    has_own_evaluations = problem is not None or answer.jacobians is not None
    state, new = _record_answer(algorithm, state, answer, has_own_evaluations)
    constraints = _pad_and_clean(answer.values.constraints, traits.n_constraints, new)
    equalities = _pad_and_clean(answer.values.equalities, traits.n_equalities, new)
    state = replace_unchecked(state, context=Context(problem, constraints, equalities))
    # Proposing here, and not in `ask`, saves every step a branch for the initial population.
    draws, name = Draws(state.key, state.step), type(algorithm).__name__
    memory = _check_same_form(state.memory, algorithm.learn(state, new, draws), f"{name}.learn", "memory")
    proposal = algorithm.propose(dataclasses.replace(state, memory=memory), draws)
    if type(proposal) is not tuple or len(proposal) != 2:
        raise TypeError(f"{name}.propose must return a pair: the next positions, and the memory")
    x = _check_same_form(state.x, proposal[0], f"{name}.propose", "x")
    memory = _check_same_form(memory, proposal[1], f"{name}.propose", "memory")
    log = state.constraint_log
    if log is not None and log.values is not None:
        values = join_constraints(answer.values, traits)
        log = follow_points(log, new, values, memory.best)
    return dataclasses.replace(state, memory=memory, context=None, constraint_log=log), x


def _record_answer(
    algorithm: SearchMethod, state: State, answer: Answer, has_own_evaluations: bool
) -> tuple[State, Points]:
    """Count the answer's evaluations in the state, and return that state with the newly evaluated points.

    `has_own_evaluations` says whether the algorithm had access to the problem or to its Jacobians. Only then
    are its `own_evaluations` charged.
    """
    (f, violation, _, _), evaluated_x, jacobians = answer
    memory, space = state.memory, state.space
    if jacobians is not None:
        memory = memory._replace(request=memory.request._replace(jacobians=jacobians))
    own = algorithm.own_evaluations(memory) if has_own_evaluations else 0

    # An argument that is None is known to be so at trace time, which saves some kernels.
    moved = None
    if evaluated_x is not None:
        unnamed = replace_unchecked(
            space, layout=_strip_layout_names(space.layout), names=None, traits=Traits()
        )
        moved = state.x, evaluated_x, unnamed
    due = None if algorithm.due(memory) is None else state.due
    extra_cost = None if isinstance(own, int) and not own else own

    counters = state.step, state.evaluations, state.failures
    (step, evaluations, failures), new = _count_and_clean(
        counters, f, violation, Static(space.maximize), due, moved, extra_cost
    )
    state = replace_unchecked(
        state, step=step, evaluations=evaluations, failures=failures, active=state.due, memory=memory
    )
    state = log_sizes(state, answer.values, new.violation)
    return state, new if moved else new._replace(x=state.x)


@programs.light_program
@one_kernel
def _count_and_clean(
    counters: Counters,
    f: jax.Array,
    violation: jax.Array,
    maximize: Static,
    due: jax.Array | None,
    moved: tuple[jax.Array, jax.Array, Space] | None,
    extra_cost: jax.Array | None,
) -> tuple[Counters, Points]:
    """Advance the counters, and return the new points with minimised objectives and failures marked.

    `due` is None if every row was evaluated. `moved` holds the proposed positions, the evaluated ones and the
    space, if those positions may differ. Without it, the `x` of the returned points is None.
    """
    (step, evaluations, failures), x = counters, None
    if moved:
        proposed, evaluated, space = moved
        # An integer variable that was only rounded keeps its real position, so that small moves add up.
        x = jnp.where(evaluated == space.snap(proposed), proposed, space.clip(evaluated))
    is_evaluated: Any  # a NumPy constant if every row was evaluated
    is_evaluated, spent = (np.ones(len(f), bool), len(f)) if due is None else (due, count(due))
    f = barrier(f)
    f = jnp.where(np.array(maximize.value)[None, :], -f, f) if any(maximize.value) else f
    new = Points(x, *barrier(dominance.invalid_to_inf(f, violation, is_evaluated)))  # type: ignore[arg-type]
    (failed,) = folds((jnp.add, (is_evaluated & ~new.finite).astype(jnp.int32)))
    if extra_cost is not None:
        # Until an evaluation succeeds, the extra ones count as failures, so that the two counters stay equal.
        all_failed = (failures == evaluations) & ~new.finite.any()
        spent, failed = spent + extra_cost, failed + jnp.where(all_failed, extra_cost, 0)
    return (step + 1, evaluations + spent, failures + failed), new


def absorb_points(algorithm: SearchMethod, fresh: State, known: Points) -> State:
    """Tell a `fresh` state about points that were evaluated elsewhere, without charging them to the budget.

    The `known` points should come best first. They are told in batches, each padded with empty rows.
    """
    batch_size, state = min(algorithm._initial_size, len(fresh.x)), fresh
    due: Any = np.ones_like(fresh.due) if has_phases(algorithm) else fresh.due
    for first in range(0, known.size, batch_size):
        batch = Points(*(column[first : first + batch_size] for column in known))
        padding = Points.empty(jnp.asarray(fresh.x), fresh.space.n_obj, algorithm._initial_size - batch.size)
        x, f, violation = map(algorithm.first_rows, batch.joined(padding))
        values = Values(fresh.space.signed(f), violation, x[:, :0], x[:, :0])
        # Only the first batch may be told at step 0, where it counts as the initial population.
        step = jnp.maximum(fresh.step - 1, int(first > 0)).astype(jnp.int32)
        state = apply_answer(algorithm, dataclasses.replace(state, x=x, due=due, step=step), Answer(values))
    return dataclasses.replace(state, step=fresh.step, evaluations=fresh.evaluations, failures=fresh.failures)


def _read_due_mask(algorithm: SearchMethod, memory: Any, x: jax.Array) -> Any:
    """Return the validated mask of the rows of `x` to evaluate. It is a NumPy array if they all are."""
    all_rows, due = np.ones(len(x), bool), algorithm.due(memory)
    if due is None:
        return all_rows
    return _check_same_form(all_rows, due, f"{type(algorithm).__name__}.due", "its flags")


def _cast_settings(algorithm: SearchMethod, dtype: DTypeLike) -> SearchMethod:
    return jax.tree.map(lambda leaf: jnp.asarray(leaf).astype(dtype), algorithm)


def _pad_and_clean(values: jax.Array, width: int, new: Points) -> jax.Array:
    """Pad or cut constraint values to `width` columns, with 0 for failed points and non-finite values."""
    values = jnp.pad(values[:, :width], ((0, 0), (0, max(width - values.shape[1], 0))))
    return jnp.where(new.finite[:, None] & jnp.isfinite(values), values, 0)


def _remove_weak_types(tree: Any) -> Any:
    """Give every leaf a definite dtype. A weakly typed leaf would make the second step compile again."""
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), tree)


def _check_same_form(before: Any, after: Any, method: str, what: str) -> Any:
    """Return `after` if it has the structure, shapes and dtypes of `before`, as a compiled loop requires.

    Otherwise raise a `TypeError` that says how `method` changed `what`.
    """
    structures = jax.tree.structure(before), jax.tree.structure(after)
    if structures[0] != structures[1]:  # type: ignore[operator]
        raise TypeError(f"{method} changed the structure of {what} from {structures[0]} to {structures[1]}")
    after = _remove_weak_types(after)
    # A host problem runs in x64, which the algorithm's author may never have tested, so widths are forgiven.
    if float_dtype() == np.float64:
        after = jax.tree.map(
            lambda old, new: new.astype(old.dtype) if old.dtype.kind == new.dtype.kind else new, before, after
        )
    for (path, old), new in zip(jax.tree.leaves_with_path(before), jax.tree.leaves(after), strict=True):
        for aspect in ("shape", "dtype"):
            if getattr(old, aspect) != getattr(new, aspect):
                raise TypeError(
                    f"{method} changed the {aspect} of {what}{jax.tree_util.keystr(path)} from "
                    f"{getattr(old, aspect)} to {getattr(new, aspect)}; it must stay the same at every step"
                )
    return after
