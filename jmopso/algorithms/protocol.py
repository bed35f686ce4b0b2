"""`Algorithm`, the base class of all optimisers, and its ask-and-tell interface."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jax.typing import ArrayLike

from jmopso.algorithms import tell_inputs
from jmopso.algorithms.base import SearchMethod, get_archive_size
from jmopso.algorithms.budget import make_step_budget
from jmopso.algorithms.start import read_start
from jmopso.algorithms.stepping import apply_answer, create_state
from jmopso.core import checks
from jmopso.core.problem import Problem
from jmopso.core.pytree import float_dtype
from jmopso.core.request import Answer
from jmopso.core.result import Result
from jmopso.core.space import Space
from jmopso.core.state import Memory, State
from jmopso.kernels.pairs import DENSE

# For the estimate of a run's memory:
_POPULATION_COPIES = 12  # the arrays of the population's size that a step holds at once
_PAIRWISE_ARRAYS = 4  # the arrays over all pairs of points that it holds at once


class Algorithm(SearchMethod[Memory]):
    """The base class of all optimisers, with an ask-and-tell interface.

    To run an algorithm, pass it to `minimize` or `sweep`. To evaluate the points yourself, call `init`, then
    `ask` and `tell` in turn, and finally `result`. An algorithm is immutable: the `State` holds the search.

    To write an algorithm, subclass this and implement three pure JAX methods. `begin` creates its memory,
    `learn` updates the memory with evaluated points, and `propose` generates the next points. The memory is
    any pytree of fixed shapes whose attribute `best` holds the `Points` of the result. `jmopso.parts` has
    building blocks, and `check_algorithm` tests your class.

    A subclass becomes a frozen dataclass and a pytree, and its annotated attributes are its settings. A float
    is traced, so a new value compiles nothing. Any other setting is static.

    Args:
        size: The population size. Unless a subclass says otherwise, each step evaluates this many points.

    Returns:
        An algorithm. Only an instance of a subclass can run.

    Attributes:
        revision: A class attribute to increase whenever the same settings come to mean another method, so
            that stored results of the earlier method can be recognised.
        n_obj_range: A class attribute with the smallest and the largest number of objectives supported.
        seeks_all: A class attribute. If True, the result is every feasible point of `best`, and not only the
            non-dominated ones.

    Examples:
        Write a random search that keeps its best points, and run it.

        >>> import jmopso
        >>> from typing import NamedTuple
        >>> from jmopso.parts import Points, survival
        >>> class Memory(NamedTuple):
        ...     best: Points
        >>> class RandomSearch(jmopso.Algorithm):
        ...     def begin(self, x, space, draws):
        ...         return Memory(Points.empty(x, space.n_obj))
        ...
        ...     def learn(self, state, new, draws):
        ...         pool = state.memory.best.joined(new)
        ...         return Memory(pool.take(survival.by_crowding(pool, self.size)))
        ...
        ...     def propose(self, state, draws):
        ...         return state.space.at(draws.uniform(state.x.shape)), state.memory
        >>> algorithm = RandomSearch(size=20)
        >>> problem = jmopso.Problem(None, lower=[0, 0], upper=[1, 1], n_obj=2)
        >>> state = algorithm.init(0, problem)
        >>> for _ in range(3):
        ...     x, state = algorithm.ask(state)
        ...     state = algorithm.tell(state, x**2)  # the two objectives of each point
        >>> int(algorithm.result(state).evaluations)
        60
    """

    def init(self, key: ArrayLike, problem: Problem, *, steps: int = 250, start: Any = None) -> State[Memory]:
        """Start an ask-and-tell search. Nothing is evaluated.

        Args:
            key: An integer seed or a JAX key.
            problem: The problem. Its objective function may be None, since you evaluate the points.
            steps: The number of steps that you plan. Schedules, such as a falling inertia weight, span this
                many steps. It does not stop the search.
            start: Points to include in the initial population: at most `size` points in the form of the
                problem's variables, a pandas table, or an earlier `Result`. The rest are sampled uniformly.

        Returns:
            A state whose first `ask` gives the initial population.
        """
        check_compatible(self, problem)
        tell_inputs.check_precision(problem)
        budget = make_step_budget(checks.whole_number("steps", steps))
        start = read_start(start, problem, self)
        space = self._restrict_to_ask_and_tell(Space.of(problem))
        return create_state(self, checks.key_words(key), space, budget, start)

    def ask(self, state: State[Memory]) -> tuple[Any, State[Memory]]:
        """Get the points to evaluate next. Asking again before `tell` gives the same points.

        Args:
            state: The state from `init` or `tell`.

        Returns:
            A pair. The first is the points, in the form of the problem's variables with a leading axis over
            the points. The second is the state to pass to `tell`, whose mask `active` says which points need
            to be evaluated.
        """
        asked = dataclasses.replace(state, active=state.due)
        tell_inputs.record_ask(state, asked)
        return state.space.decode(state.x), asked

    def tell(
        self,
        state: State[Memory],
        f: Any,
        *,
        violation: ArrayLike | None = None,
        constraints: ArrayLike | None = None,
        equalities: ArrayLike | None = None,
        x: Any = None,
    ) -> State[Memory]:
        """Report the values of the points from the last `ask`, and advance the search by one step.

        Every argument has a row for each point that was asked. Rows that are not active are ignored.

        Args:
            state: The state from `ask`.
            f: The objectives as your function returns them, without negating those that are maximised: an
                array of shape `(n, n_obj)`, or a pandas table. A value that is not finite marks a failure.
            violation: Each point's total constraint violation, which is 0 if it is feasible. By default it
                is computed from `constraints` and `equalities`.
            constraints: The values of the inequality constraints, which are satisfied at 0 or below. The
                default algorithm makes use of the separate values, so prefer them to `violation`.
            equalities: The values of the equality constraints, which are satisfied at 0, within the problem's
                tolerance.
            x: The points that you evaluated, if they differ from those asked. They must be within the bounds.

        Returns:
            The state to pass to the next `ask`, or to `result`.

        Raises:
            ValueError: If a shape is wrong, the problem's constraints are not reported, a point of `x` is out
                of bounds, or there was no `ask` since the last `tell` and `x` is not given.
        """
        values, points = tell_inputs.read_values(state, f, violation, constraints, equalities, x)
        after = apply_answer(self, self._migrate_state(state), Answer(values, points))
        tell_inputs.record_tell(state, after)
        return after

    def result(self, state: State[Memory]) -> Result:
        """Get the best points found so far. The search can continue afterwards.

        Args:
            state: The state from `tell`.

        Returns:
            A `Result`, whose method `front` gives the feasible, non-dominated points.
        """
        result = build_result(state)
        return dataclasses.replace(result, x=state.space.layout.indices_to_options(result.x))


build_result = jax.jit(Result.of)


def estimate_run_bytes(algorithm: Algorithm, problem: Problem) -> int:
    """Estimate how many bytes one run needs during a step."""
    n_points = algorithm.size + get_archive_size(algorithm)
    population = (
        _POPULATION_COPIES
        * (algorithm._initial_size + get_archive_size(algorithm))
        * (problem.n_var + problem.n_obj)
    )
    pairwise = _PAIRWISE_ARRAYS * min(n_points, DENSE) ** 2
    n_floats = population + algorithm.workspace(problem.n_var, problem.n_obj) + pairwise
    return n_floats * float_dtype().itemsize


def check_compatible(algorithm: Algorithm, problem: Problem) -> None:
    """Raise an error, before anything is compiled, if the algorithm cannot run on the problem."""
    if not isinstance(algorithm, Algorithm):
        raise TypeError(f"algorithm must be an instance, such as jmopso.NSGA2(), not {algorithm!r}")
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be a Problem, not {problem!r}; see problems.get and from_pymoo")
    (min_n_obj, max_n_obj), name = algorithm.n_obj_range, type(algorithm).__name__
    if not min_n_obj <= problem.n_obj <= max_n_obj:
        if min_n_obj == max_n_obj:
            supported = f"{min_n_obj}"
        else:
            supported = f"at least {min_n_obj}" if problem.n_obj < min_n_obj else f"at most {max_n_obj}"
        raise ValueError(
            f"{name} takes {supported} objective(s), and this problem has {problem.n_obj}: "
            "AdaptiveMOPSO takes any number"
        )
    for path, leaf in jax.tree.leaves_with_path(algorithm):
        if np.ndim(leaf):
            raise ValueError(f"{name}{jax.tree_util.keystr(path[:1])} must be one number; jax.vmap over many")
    description = f"size={algorithm.size:,} with {problem.n_var:,} variables"
    checks.require_memory(estimate_run_bytes(algorithm, problem), description, "lower size")
