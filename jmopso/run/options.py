"""What a run can record, what can end it early, and where it saves itself."""

import dataclasses
import os
from collections.abc import Callable
from dataclasses import field
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from jmopso import indicators
from jmopso.core import checks
from jmopso.core.points import extent
from jmopso.core.pytree import STATIC, as_leafless, register
from jmopso.core.state import State
from jmopso.parts.decomposition import weights

Measure = Callable[[State], Any]


def _measure(name: str, function: Any) -> Measure:
    if not callable(function):
        raise TypeError(f"{name} must be a function of the state, not {function!r}")
    return function if isinstance(function, Hypervolume) else as_leafless(function)


@register
@dataclasses.dataclass(frozen=True, eq=False)
class Hypervolume:
    """The hypervolume of the front so far, as a function of the state. `reference` is in the user's signs."""

    reference: Any

    def __post_init__(self) -> None:
        vars(self).update(reference=checks.real_number("reference", checks.as_array(self.reference)))

    def __call__(self, state: State) -> jax.Array:
        best, space = state.memory.best, state.space
        feasible = best.violation == 0  # dominated points add no volume, so they need no sorting out
        return indicators.hypervolume(
            space.signed(best.f), self.reference, mask=feasible, maximize=space.maximize
        )


@register
@dataclasses.dataclass(frozen=True, eq=False)
class Record:
    """Keep `measure(state)` after every `every` steps, and after the last, in `Result.history`."""

    measure: Measure
    every: int = field(default=1, metadata=STATIC)

    def __post_init__(self) -> None:
        vars(self).update(
            measure=_measure("record", self.measure), every=checks.whole_number("every", self.every)
        )


class Stop:
    """A rule that ends one seed. It may keep notes from step to step."""

    ending: ClassVar[str] = "target"

    def begin(self, state: State) -> Any:
        return ()

    def update(self, notes: Any, state: State) -> Any:
        return notes

    def reached(self, notes: Any, state: State) -> jax.Array:
        raise NotImplementedError


@register
@dataclasses.dataclass(frozen=True, eq=False)
class Target(Stop):
    """End a seed once `measure(state)` is at least `value`."""

    measure: Measure
    value: float

    def __post_init__(self) -> None:
        vars(self).update(
            measure=_measure("stop", self.measure), value=checks.real_number("value", self.value)
        )

    def reached(self, notes: Any, state: State) -> jax.Array:
        measured = jnp.asarray(self.measure(state))
        if measured.shape:
            raise ValueError(f"a stop function must return one value, not shape {measured.shape}")
        return measured.astype(state.x.dtype) >= jnp.asarray(self.value, state.x.dtype)


@register
@dataclasses.dataclass(frozen=True, eq=False)
class Stagnation(Stop):
    """End a seed whose front has not advanced for `patience` steps.

    It advances when its violation falls, or when its best Tchebycheff value, averaged over 32 weights,
    falls by more than `tolerance` of its range. With one objective, any fall counts.
    """

    ending = "stagnation"
    patience: int = 30
    tolerance: float = 1e-4

    def __post_init__(self) -> None:
        patience, tolerance = checks.whole_number("patience", self.patience), self.tolerance
        vars(self).update(patience=patience, tolerance=checks.real_number("tolerance", tolerance, 0))

    def begin(self, state: State) -> Any:
        best = state.memory.best
        return best.f, best.violation.min(), state.step

    def update(self, notes: Any, state: State) -> Any:
        before, violation, _ = notes
        best = state.memory.best
        now = best.only(best.front()).f
        both = jnp.concatenate([before, now])
        low, span = extent(both, both[:, 0] < jnp.inf)
        weight = np.maximum(weights(32, now.shape[1]), 1e-3).astype(now.dtype)[:, None, :]
        old, new = ((weight * ((f - low) / span)[None]).max(axis=2).min(axis=1).mean() for f in (before, now))
        advanced = (best.violation.min() < violation) | (old - new > self.tolerance)
        return jax.tree.map(
            lambda a, b: jnp.where(advanced, a, b), (now, best.violation.min(), state.step), notes
        )

    def reached(self, notes: Any, state: State) -> jax.Array:
        return state.step - notes[2] >= self.patience


@dataclasses.dataclass(frozen=True)
class TimeLimit:
    """End the whole call after this much wall-clock time, compilation aside.

    No call of a host function begins after it. Every seed of a JAX problem gets at least one step.
    """

    seconds: float

    def __post_init__(self) -> None:
        checks.real_number("seconds", self.seconds, 0)


@dataclasses.dataclass(frozen=True)
class Checkpoint:
    """Save the run to `path` about every `every` seconds, and carry on from that file if it exists."""

    path: str | os.PathLike[str]
    every: float = 5.0

    def __post_init__(self) -> None:
        if not isinstance(self.path, str | os.PathLike):
            raise TypeError(f"checkpoint must be a path, not {self.path!r}")
        checks.real_number("every", self.every, 0)


def read_stops(stop: Any) -> tuple[tuple[Stop, ...], float | None]:
    """The rules that end a seed, and the time limit in seconds."""
    rules = [] if stop is None else stop if isinstance(stop, list | tuple) else [stop]
    seconds = [rule.seconds for rule in rules if isinstance(rule, TimeLimit)]
    if any(isinstance(rule, Hypervolume) for rule in rules):
        raise TypeError("stop needs a value to reach: use Target(Hypervolume(reference), value)")
    per_seed = (
        rule if isinstance(rule, Stop) else Target(rule, 1)
        for rule in rules
        if not isinstance(rule, TimeLimit)
    )
    return tuple(per_seed), min(seconds, default=None)
