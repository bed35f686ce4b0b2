"""The options of a run: what it records, its termination criteria (stop rules), and its checkpoint."""

import dataclasses
import os
from collections.abc import Callable, Sequence
from dataclasses import field
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from jmopso import indicators
from jmopso.core import checks
from jmopso.core.focus import strip_focus
from jmopso.core.points import extent
from jmopso.core.problem import Problem
from jmopso.core.pytree import STATIC, as_leafless, register
from jmopso.core.state import State
from jmopso.indicators.scaled import NamedIndicators
from jmopso.parts.decomposition import weights

Measure = Callable[[State], Any]

_N_WEIGHTS = 32  # the weight vectors of the R2 indicator in `Stagnation`
_MIN_WEIGHT = 1e-3  # so that no weight vector ignores an objective


def _read_measure(name: str, function: Measure) -> Measure:
    if not callable(function):
        raise TypeError(f"{name} must be a function of the state, not {function!r}")
    return function if isinstance(function, Hypervolume | NamedIndicators) else as_leafless(function)


@register
@dataclasses.dataclass(frozen=True, eq=False)
class Hypervolume:
    """The hypervolume indicator of the best points so far, as a function of a run's state.

    Pass it as `record=` to get a convergence curve, or put it in a `Target` to stop at a given quality. Only
    feasible points count. For the hypervolume of an array, use `jmopso.indicators.hypervolume`.

    Args:
        reference: The reference point, in the problem's own units and signs. A point adds volume only if it
            is better than the reference point in every objective.

    Returns:
        A function that takes a `State` and returns a scalar. Larger is better.

    Examples:
        >>> import jmopso
        >>> result = jmopso.minimize(jmopso.problems.get("zdt1"), jmopso.NSGA2(size=20), steps=5)
        >>> volume = jmopso.Hypervolume([2, 11])
        >>> bool(0 < volume(result.state) < 2 * 11)
        True
    """

    reference: ArrayLike

    def __post_init__(self) -> None:
        vars(self).update(reference=checks.real_number("reference", checks.as_array(self.reference)))

    def __call__(self, state: State) -> jax.Array:
        """Compute the hypervolume of the feasible points among the state's best."""
        best, space = state.memory.best, state.space
        violation = best.violation if state.focus is None else strip_focus(best.violation)
        feasible = violation == 0  # dominated points add no volume, so they need not be removed
        return indicators.hypervolume(
            space.signed(best.f), self.reference, mask=feasible, maximize=space.maximize
        )


@register
@dataclasses.dataclass(frozen=True, eq=False)
class Record:
    """A function of the state whose values a run keeps as its history, and how often.

    The run stores `measure(state)` after every `every` steps, and after the last, in `Result.history`.
    `Result.recorded_at` has the evaluations spent at each entry. A seed that ends early repeats its last
    entry. The budget sets the length of the history, so it must be finite.

    Args:
        measure: A JAX function that takes the `State` and returns an array or a pytree of arrays. In it,
            `Result.of(state)` gives the result so far. For a problem whose true front is known, it may also
            be the name of one of `Study`'s indicators, or a list of names. The history is then a dict by
            name, and is scaled as a study's table is.
        every: The number of steps between entries.

    Returns:
        A value for the argument `record` of `minimize` and `sweep`.

    Examples:
        This records the evaluations spent, every ten steps. An entry is the measure of the state at the time.

        >>> import jmopso
        >>> record = jmopso.Record(lambda state: state.evaluations, every=10)
        >>> result = jmopso.minimize(jmopso.problems.get("zdt1"), jmopso.NSGA2(size=20), steps=5)
        >>> int(record.measure(result.state))
        100
    """

    measure: Any
    every: int = field(default=1, metadata=STATIC)

    def __post_init__(self) -> None:
        is_named = isinstance(self.measure, str | list | tuple)
        measure = NamedIndicators.read(self.measure) if is_named else self.measure
        vars(self).update(
            measure=_read_measure("record", measure), every=checks.whole_number("every", self.every)
        )


Recorded = Record | Measure | str | Sequence[str]


def read_record(record: Recorded, problem: Problem, label: str | None = None) -> Record:
    """Check the argument `record`, and give named indicators the problem's true front."""
    record = record if isinstance(record, Record) else Record(record)
    if isinstance(record.measure, NamedIndicators):
        return Record(record.measure.bind(problem, label), record.every)
    return record


class Stop:
    """A termination criterion for one seed. Its `notes` are the state that it carries between steps."""

    ending: ClassVar[str] = "target"

    def begin(self, state: State) -> Any:
        """Return the initial notes: a pytree of fixed shapes, which is empty by default."""
        return ()

    def update(self, notes: Any, state: State) -> Any:
        """Return the notes after the step that led to `state`."""
        return notes

    def reached(self, notes: Any, state: State) -> jax.Array:
        """Say whether the seed should end, as a boolean scalar."""
        raise NotImplementedError


@register
@dataclasses.dataclass(frozen=True, eq=False)
class Target(Stop):
    """A termination criterion that ends a run once `measure(state)` is at least `value`.

    It is checked after every step. In a sweep, each seed ends on its own. `Result.why_ended` is then
    "target". For a measure in which smaller is better, negate both the measure and the value.

    Args:
        measure: A JAX function that takes the `State` and returns a scalar, such as a `Hypervolume`.
        value: The value to reach.

    Returns:
        A rule for the argument `stop` of `minimize` and `sweep`.

    Examples:
        >>> import jmopso
        >>> rule = jmopso.Target(lambda state: state.evaluations, 80)
        >>> result = jmopso.minimize(jmopso.problems.get("zdt1"), jmopso.NSGA2(size=20), steps=5)
        >>> bool(rule.reached(rule.begin(result.state), result.state))
        True
    """

    measure: Measure
    value: float

    def __post_init__(self) -> None:
        vars(self).update(
            measure=_read_measure("stop", self.measure), value=checks.real_number("value", self.value)
        )

    def reached(self, notes: Any, state: State) -> jax.Array:
        """Say whether the measure of `state` is at least `value`. This rule keeps no notes."""
        measured = jnp.asarray(self.measure(state))
        if measured.shape:
            raise ValueError(f"a stop function must return one value, not shape {measured.shape}")
        return measured.astype(state.x.dtype) >= jnp.asarray(self.value, state.x.dtype)


@register
@dataclasses.dataclass(frozen=True, eq=False)
class Stagnation(Stop):
    """A termination criterion that ends a run whose front has not improved for `patience` steps.

    The front is compared with the front at the last improvement. It has improved if its least constraint
    violation is lower, or if its R2 indicator is lower by more than `tolerance`. The R2 indicator is the
    front's best weighted Tchebycheff value, averaged over 32 weight vectors. Each objective is scaled to its
    range over the two fronts, so with one objective any decrease counts.

    In a sweep, each seed ends on its own. `Result.why_ended` is then "stagnation".

    Args:
        patience: The number of steps without improvement after which the run ends.
        tolerance: The decrease that an improvement must exceed, as a fraction of the objectives' range.

    Returns:
        A rule for the argument `stop` of `minimize` and `sweep`.

    Examples:
        >>> import jmopso
        >>> jmopso.Stagnation(patience=50)
        Stagnation(patience=50, tolerance=0.0001)

    References:
        M. P. Hansen and A. Jaszkiewicz, "Evaluating the quality of approximations to the non-dominated set",
        technical report IMM-REP-1998-7, 1998.
    """

    ending = "stagnation"
    patience: int = 30
    tolerance: float = 1e-4

    def __post_init__(self) -> None:
        patience, tolerance = checks.whole_number("patience", self.patience), self.tolerance
        vars(self).update(patience=patience, tolerance=checks.real_number("tolerance", tolerance, 0))

    def begin(self, state: State) -> Any:
        """Return the first notes: the objectives, least violation and step at the last improvement."""
        best = state.memory.best
        return best.f, best.violation.min(), state.step

    def update(self, notes: Any, state: State) -> Any:
        """Replace the notes if the front or the violation has improved on them."""
        noted_front, noted_violation, _ = notes
        best = state.memory.best
        front = best.only(best.front()).f
        both = jnp.concatenate([noted_front, front])
        ideal, span = extent(both, both[:, 0] < jnp.inf)
        weight = np.maximum(weights(_N_WEIGHTS, front.shape[1]), _MIN_WEIGHT).astype(front.dtype)[:, None, :]

        def r2_indicator(f: jax.Array) -> jax.Array:
            tchebycheff = (weight * ((f - ideal) / span)[None]).max(axis=2)
            return tchebycheff.min(axis=1).mean()

        old_r2, new_r2 = r2_indicator(noted_front), r2_indicator(front)
        has_improved = (best.violation.min() < noted_violation) | (old_r2 - new_r2 > self.tolerance)
        current = front, best.violation.min(), state.step
        return jax.tree.map(lambda new, old: jnp.where(has_improved, new, old), current, notes)

    def reached(self, notes: Any, state: State) -> jax.Array:
        """Say whether the last improvement lies at least `patience` steps back."""
        _, _, improved_at = notes
        return state.step - improved_at >= self.patience


@dataclasses.dataclass(frozen=True)
class TimeLimit:
    """A termination criterion that ends the whole call after a wall-clock time, not counting compilation.

    Every seed of a JAX problem gets at least one step. No call of a host function begins after the limit, so
    a step may be cut short. The calls that it made still count in the result, and a checkpoint keeps them.
    `Result.why_ended` is "time limit". The rule cannot be used under `jit`, `vmap` or `scan`.

    Args:
        seconds: The time allowed, which is finite and at least 0.

    Returns:
        A rule for the argument `stop` of `minimize` and `sweep`.

    Examples:
        >>> import jmopso
        >>> jmopso.TimeLimit(10 * 60)
        TimeLimit(seconds=600)
    """

    seconds: float

    def __post_init__(self) -> None:
        checks.real_number("seconds", self.seconds, 0)


@dataclasses.dataclass(frozen=True)
class Checkpoint:
    """The file in which a run saves itself, and how often it does so.

    If the file exists, the same call resumes from it, and ends exactly as an uninterrupted run would. `stop`,
    `progress` and `executor` may change between the calls. Any other change is refused with the reason. The
    run also saves at its end, and `jmopso.load` reads the file as a result.

    Args:
        path: The file, in NumPy's `.npz` format. A relative path is resolved when the call begins.
        every: The approximate number of seconds between saves.

    Returns:
        A value for the argument `checkpoint` of `minimize` and `sweep`. A bare path there stands for
        `Checkpoint(path)`.

    Examples:
        >>> import jmopso
        >>> jmopso.Checkpoint("run.npz", every=60)
        Checkpoint(path='run.npz', every=60)
    """

    path: str | os.PathLike[str]
    every: float = 5.0

    def __post_init__(self) -> None:
        if not isinstance(self.path, str | os.PathLike):
            raise TypeError(f"checkpoint must be a path, not {self.path!r}")
        checks.real_number("every", self.every, 0)


StopRule = Stop | TimeLimit | Measure
StopRules = StopRule | Sequence[StopRule]


def read_stops(stop: Any) -> tuple[tuple[Stop, ...], float | None]:
    """Split the argument `stop` into the rules that end one seed, and the time limit in seconds."""
    rules = [] if stop is None else stop if isinstance(stop, list | tuple) else [stop]
    seconds = [rule.seconds for rule in rules if isinstance(rule, TimeLimit)]
    if any(isinstance(rule, Hypervolume) for rule in rules):
        raise TypeError("stop needs a value to reach: use Target(Hypervolume(reference), value)")
    # A function that returns a flag is a target of 1.
    per_seed = (
        rule if isinstance(rule, Stop) else Target(rule, 1)
        for rule in rules
        if not isinstance(rule, TimeLimit)
    )
    return tuple(per_seed), min(seconds, default=None)
