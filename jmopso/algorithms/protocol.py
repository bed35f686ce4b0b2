"""The protocol that every algorithm follows: init, then ask and tell in turn, then result."""

import dataclasses
from typing import Any, ClassVar, Generic, Self, dataclass_transform

import jax
import numpy as np

from jmopso.algorithms import telling
from jmopso.algorithms.start import read_start
from jmopso.algorithms.stepping import initial_state, told
from jmopso.core import checks
from jmopso.core.points import Points
from jmopso.core.problem import Problem
from jmopso.core.pytree import float_dtype, register
from jmopso.core.request import Answer
from jmopso.core.result import Result
from jmopso.core.space import Space
from jmopso.core.state import UNLIMITED, Budget, Memory, State
from jmopso.kernels.draws import Draws
from jmopso.kernels.pairs import DENSE
from jmopso.parts.settings import amount


def _is_static(option: dataclasses.Field) -> bool:
    is_float = option.type in (float, "float") or isinstance(option.default, float)
    return option.metadata.get("static", not is_float)


@dataclass_transform(kw_only_default=True, frozen_default=True)
@dataclasses.dataclass(frozen=True, kw_only=True)
class _Settings:
    """Makes each subclass a frozen, keyword-only dataclass and a pytree."""

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        register(dataclasses.dataclass(frozen=True, kw_only=True)(cls), _is_static)

    def __post_init__(self) -> None:
        for option in dataclasses.fields(self):
            value = getattr(self, option.name)
            read = option.metadata.get("read", None if _is_static(option) else checks.real_number)
            if read and not (value is None and option.default is None):
                vars(self)[option.name] = read(option.name, value, *option.metadata.get("limits", ()))


class Algorithm(_Settings, Generic[Memory]):
    """An optimiser. To write one, subclass it with `begin`, `learn` and `propose`: pure JAX functions.

    Annotated attributes are its settings. A float is traced; anything else is static. Its memory is any
    pytree of fixed shapes whose attribute `best` holds the `Points` of the result.
    """

    size: int = amount(100)

    revision: ClassVar[int] = 1  # raise it whenever the same settings come to mean another method
    n_obj_range: ClassVar[tuple[int, float]] = (1, np.inf)  # the least and the most it can handle
    seeks_all: ClassVar[bool] = False  # its result is every feasible point of `best`, not their front
    # Ours alone: `learn` and `propose` only call compiled programs, so Python may run them untraced.
    _has_phases: ClassVar[bool] = False

    def begin(self, x: jax.Array, space: Space, draws: Draws) -> Memory:
        """The memory before the initial population `x` is evaluated."""
        raise NotImplementedError(f"{type(self).__name__} needs a method begin(x, space, draws)")

    def learn(self, state: State[Memory], new: Points, draws: Draws) -> Memory:
        """The memory after the last proposal has been evaluated."""
        raise NotImplementedError(f"{type(self).__name__} needs a method learn(state, new, draws)")

    def propose(self, state: State[Memory], draws: Draws) -> tuple[jax.Array, Memory]:
        """The positions to evaluate next, inside the box, and the memory."""
        raise NotImplementedError(f"{type(self).__name__} needs a method propose(state, draws)")

    # For an algorithm whose steps do not each evaluate `size` points.

    def first_rows(self, x: jax.Array) -> jax.Array:
        """The initial population, laid out in as many rows as each later proposal."""
        return x

    def due(self, memory: Memory) -> jax.Array | None:
        """Which rows of the proposal need evaluating; None for all."""
        return None

    def own_evaluations(self, memory: Memory) -> Any:
        """What `learn` and `propose` spend in each step on calling `state.context.problem` themselves."""
        return 0

    @property
    def costs(self) -> tuple[int, float | None]:
        """The evaluations of the first step, and a floor under a step's mean; None if all cost the same."""
        return self.size, None

    def fitted(self, problem: Problem, evaluations: int | None, given: int) -> Self:
        """The algorithm to run for a budget of `evaluations` alone, from `given` starting points."""
        return self

    def _with_numbers(self, fitted: Self, budget: Budget) -> tuple[Self, Budget]:
        """The same run as that of `fitted`, with whatever it can take as numbers moved into the budget."""
        return fitted, budget

    def _begin(self, x: jax.Array, space: Space, budget: Budget | None) -> Memory:
        """`begin`, for an algorithm with phases."""
        raise NotImplementedError

    def workspace(self, n_var: int, n_obj: int) -> int:
        """How many numbers a step holds at once, beyond a few copies of the state."""
        return 0

    def init(self, key: Any, problem: Problem, *, steps: int = 250, start: Any = None) -> State[Memory]:
        """A state whose first `ask` is the initial population. Nothing is evaluated.

        `steps` is the horizon of the schedules. `start` is points, or an earlier result, to begin from.
        """
        check_fit(self, problem)
        telling.check_precision(problem)
        steps = checks.whole_number("steps", steps)
        budget = Budget(np.int32(steps), np.int32(UNLIMITED), np.int32(steps))
        start = read_start(start, problem, self.size)
        space = self._for_ask_and_tell(Space.of(problem))
        return initial_state(self, checks.key_words(key), space, budget, start)

    def ask(self, state: State[Memory]) -> tuple[Any, State[Memory]]:
        """The points to evaluate, and a state whose `active` says which of those rows count."""
        asked = dataclasses.replace(state, active=state.due)
        telling.note_ask(state, asked)
        return state.space.decode(state.x), asked

    def tell(
        self,
        state: State[Memory],
        f: Any,
        *,
        violation: Any = None,
        constraints: Any = None,
        equalities: Any = None,
        x: Any = None,
    ) -> State[Memory]:
        """Take in the objectives of the last `ask`, in the user's signs. Rows not active are ignored.

        `constraints` and `equalities` are their values, a row for each point, which the default algorithm
        learns from. `violation` is each point's summed excess, by default worked out from them.
        Give `x` if you evaluated other points than were asked. They must be inside the box.
        """
        values, points = telling.read(state, f, violation, constraints, equalities, x)
        after = told(self, self._migrated(state), Answer(values, points))
        telling.note_tell(state, after)
        return after

    def _for_ask_and_tell(self, space: Space) -> Space:
        """The space, less what only a run that holds the problem's functions can use."""
        return space

    def _migrated(self, state: State) -> State[Memory]:
        """A state that an earlier release stored, in today's form."""
        return state

    def result(self, state: State[Memory]) -> Result:
        """The best points so far."""
        result = result_of(state)
        return dataclasses.replace(result, x=state.space.layout.labelled(result.x))


result_of = jax.jit(Result.of)


def memory_needed(algorithm: Algorithm, problem: Problem) -> int:
    """About how many bytes one run takes while it steps."""
    rows = algorithm.size + (getattr(algorithm, "archive_size", None) or 0)
    numbers = 12 * rows * (problem.n_var + problem.n_obj) + algorithm.workspace(problem.n_var, problem.n_obj)
    return (numbers + 4 * min(rows, DENSE) ** 2) * float_dtype().itemsize


def check_fit(algorithm: Algorithm, problem: Problem) -> None:
    """Raise, before anything compiles, if the algorithm cannot run on the problem."""
    if not isinstance(algorithm, Algorithm):
        raise TypeError(f"algorithm must be an instance, such as jmopso.NSGA2(), not {algorithm!r}")
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be a Problem, not {problem!r}; see problems.get and from_pymoo")
    (least, most), name = algorithm.n_obj_range, type(algorithm).__name__
    if not least <= problem.n_obj <= most:
        wanted = (
            f"{least}"
            if least == most
            else f"at least {least}"
            if problem.n_obj < least
            else f"at most {most}"
        )
        raise ValueError(
            f"{name} takes {wanted} objective(s), and this problem has {problem.n_obj}: "
            "AdaptiveMOPSO takes any number"
        )
    for path, leaf in jax.tree.leaves_with_path(algorithm):
        if np.ndim(leaf):
            raise ValueError(f"{name}{jax.tree_util.keystr(path[:1])} must be one number; jax.vmap over many")
    what = f"size={algorithm.size:,} with {problem.n_var:,} variables"
    checks.fits_in_memory(memory_needed(algorithm, problem), what, "lower size")
