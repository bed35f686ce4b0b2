"""The interface that an algorithm implements: its settings, its three required methods, and optional hooks.

`stepping` and `budget` call these methods, and `protocol.Algorithm` builds ask and tell on those two modules.
"""

import dataclasses
from typing import Any, ClassVar, Generic, Self, dataclass_transform

import jax
import numpy as np
from jax.typing import ArrayLike

from jmopso.core import checks
from jmopso.core.points import Points
from jmopso.core.problem import Problem
from jmopso.core.pytree import register
from jmopso.core.request import Request
from jmopso.core.space import Space
from jmopso.core.state import Budget, Memory, State
from jmopso.kernels.draws import Draws
from jmopso.parts.settings import amount


def _is_static(setting: dataclasses.Field) -> bool:
    """Return whether a setting is static. Unless its field says otherwise, only a float is traced."""
    is_float = setting.type in (float, "float") or isinstance(setting.default, float)
    return setting.metadata.get("static", not is_float)


@dataclass_transform(kw_only_default=True, frozen_default=True)
@dataclasses.dataclass(frozen=True, kw_only=True)
class _Settings:
    """A base class that makes each subclass a frozen, keyword-only dataclass and a pytree."""

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        register(dataclasses.dataclass(frozen=True, kw_only=True)(cls), _is_static)

    def __post_init__(self) -> None:
        """Validate and convert each setting, as its field from `parts.settings` asks."""
        for setting in dataclasses.fields(self):
            value = getattr(self, setting.name)
            read = setting.metadata.get("read", None if _is_static(setting) else checks.real_number)
            if read and not (value is None and setting.default is None):
                arguments = setting.metadata.get("read_arguments", ())
                vars(self)[setting.name] = read(setting.name, value, *arguments)


class SearchMethod(_Settings, Generic[Memory]):
    """The part of an `Algorithm` that its author implements or overrides."""

    size: int = amount(100)

    # `Algorithm` documents these three.
    revision: ClassVar[int] = 1
    n_obj_range: ClassVar[tuple[int, float]] = (1, np.inf)
    seeks_all: ClassVar[bool] = False

    # The next five are for built-in algorithms only.
    # `learn` and `propose` only call compiled programs, so they can run from Python without being traced.
    _has_phases: ClassVar[bool] = False
    # It can propose points while others are pending, so workers need not wait for a whole step.
    _is_asynchronous: ClassVar[bool] = False
    # The budget of a run that is given none, in place of the usual number of steps.
    _default_evaluations: ClassVar[int | None] = None
    # The starting points are repeated or thinned to make the initial population, and none is drawn at random.
    _reuses_start: ClassVar[bool] = False
    # The user's functions take most of a step, and the memory is large, so only one compiled loop will do.
    _needs_fused_steps: ClassVar[bool] = False

    def begin(self, x: jax.Array, space: Space, draws: Draws) -> Memory:
        """Create the algorithm's memory, before the initial population is evaluated.

        Args:
            x: The positions of the initial population, of shape `(size, n_var)`.
            space: The search space: the bounds, and the numbers of variables and objectives.
            draws: The source of random numbers.

        Returns:
            The memory: a pytree, such as a `NamedTuple`, whose attribute `best` holds the `Points` of the
            result. Its structure, shapes and dtypes must stay the same throughout the run.
        """
        raise NotImplementedError(f"{type(self).__name__} needs a method begin(x, space, draws)")

    def learn(self, state: State[Memory], new: Points, draws: Draws) -> Memory:
        """Update the memory with newly evaluated points. This is where selection happens.

        Args:
            state: The state of the run. `state.memory` is the memory to update, and `state.step` already
                counts this step.
            new: The last proposal, or at first the initial population, with its minimised objectives and
                constraint violations. Both are infinite for a point that failed or was not evaluated.
            draws: The source of random numbers.

        Returns:
            The updated memory.
        """
        raise NotImplementedError(f"{type(self).__name__} needs a method learn(state, new, draws)")

    def propose(self, state: State[Memory], draws: Draws) -> tuple[jax.Array, Memory]:
        """Generate the points to evaluate next. This is where variation happens.

        Args:
            state: The state of the run, with the memory that `learn` has just returned.
            draws: The source of random numbers.

        Returns:
            A pair: the new positions, shaped like `state.x` and within the bounds, and the updated memory.
        """
        raise NotImplementedError(f"{type(self).__name__} needs a method propose(state, draws)")

    # The next four are for an algorithm whose steps do not each evaluate `size` points.

    def first_rows(self, x: jax.Array) -> jax.Array:
        """Lay out the initial population in as many rows as each later proposal has.

        Args:
            x: An array with one row for each of the `size` initial points.

        Returns:
            The rows of the first proposal. By default, this is `x` itself.
        """
        return x

    def due(self, memory: Memory) -> jax.Array | None:
        """Say which rows of the current proposal need to be evaluated.

        Args:
            memory: The memory that `begin` or `propose` returned.

        Returns:
            A Boolean mask of the rows, or None for all of them, which is the default.
        """
        return None

    def own_evaluations(self, memory: Memory) -> ArrayLike:
        """Count the evaluations that `learn` and `propose` make themselves, on `state.context.problem`.

        Args:
            memory: The memory before the step.

        Returns:
            The number of those evaluations in the step, which is charged to the budget. The default is 0.
        """
        return 0

    @property
    def costs(self) -> tuple[int, float | None]:
        """The number of evaluations in the first step, and a lower bound on their mean number in a step.

        The second value is None if all steps cost the same.
        """
        return self.size, None

    def fitted(self, problem: Problem, evaluations: int | None, given: int) -> Self:
        """Adapt the settings to the problem and the budget, before the run starts.

        Args:
            problem: The problem to be solved.
            evaluations: The budget, if it was given in evaluations alone, and otherwise None.
            given: The number of starting points that the user gave.

        Returns:
            The algorithm to run. By default, this is the algorithm itself.
        """
        return self

    def workspace(self, n_var: int, n_obj: int) -> int:
        """Estimate the temporary storage of a step, so that a run that cannot fit in memory is refused.

        Args:
            n_var: The number of variables.
            n_obj: The number of objectives.

        Returns:
            How many floats a step holds at once, beyond a few copies of the state. The default is 0.
        """
        return 0

    # The remaining hooks are for built-in algorithms only.

    @property
    def _initial_size(self) -> int:
        """The number of points in the initial population, which `begin` is given."""
        return self.size

    def _move_sizes_to_budget(self, fitted: Self, budget: Budget) -> tuple[Self, Budget]:
        """Move the sizes that `fitted` chose into the budget where possible, so that they are not static."""
        return fitted, budget

    def _begin_with_budget(self, x: jax.Array, space: Space, budget: Budget | None) -> Memory:
        """Create the memory of an algorithm with phases, which needs the budget and no random numbers."""
        raise NotImplementedError

    def _restrict_to_ask_and_tell(self, space: Space) -> Space:
        """Return the space without the traits that only a run with the problem's functions can use."""
        return space

    def _migrate_state(self, state: State) -> State[Memory]:
        """Convert a state that an earlier release saved into the current form."""
        return state


def has_phases(algorithm: SearchMethod) -> bool:
    """Return whether a step of the algorithm runs as several separately compiled programs.

    The flag is not inherited: a subclass may do anything in its methods, so they must be traced.
    """
    return vars(type(algorithm)).get("_has_phases", False)


def list_settings(algorithm: Any) -> list[str]:
    """Return the names of the settings of an algorithm or its class, without its private fields."""
    return [field.name for field in dataclasses.fields(algorithm) if field.init]


def get_archive_size(algorithm: SearchMethod) -> int:
    """Return the optional setting `archive_size`, or 0. An archive adds to a run's use of memory."""
    return getattr(algorithm, "archive_size", None) or 0


# A memory must have the attribute `best`, and may have the two that are read below. They belong to the memory
# and not to the class, so that an algorithm that delegates to another one inherits them.


def get_request(memory: object) -> Request:
    """Return the optional attribute `request`: what the next step needs from the problem besides values."""
    request = getattr(memory, "request", None)
    return request if isinstance(request, Request) else Request()


def get_leader_indices(memory: object) -> jax.Array | None:
    """Return the optional attribute `leader`: the index in `best` of each particle's leader."""
    return getattr(memory, "leader", None)
