"""A focus: the worst acceptable value of some objectives, which a search treats as soft constraints.

An algorithm sees one more constraint for each objective, ahead of the problem's own. A feasible point that
misses the focus gets a violation that is far smaller than any real one. So constrained dominance puts the
points inside the focus first, then the other feasible points by their distance from it, and then the rest.

If the least distance stops falling, the focus cannot be met. It is then relaxed to just beyond the nearest
point, so that the search goes on by Pareto dominance and ends on the nearest part of the front.
"""

import dataclasses
from collections.abc import Mapping
from types import ModuleType
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from jmopso._jax.compiler import when
from jmopso._jax.tracing import has_tracer
from jmopso.core import checks
from jmopso.core.functions import Values
from jmopso.core.points import safe_divisor
from jmopso.core.problem import Problem, Traits
from jmopso.core.pytree import float_dtype
from jmopso.core.table import objective_names

_DISTANCE_RANGE = (2.0**-20, 2.0**29)  # a distance is clipped to this, and multiplied by the next
_DISTANCE_UNIT = 2.0**-100
_LEAST_REAL_VIOLATION = 2.0**-70
_PROGRESS = 0.02  # the least distance must fall by this fraction...
_PATIENCE = 0.25  # ...within this fraction of the budget
# A relaxed limit lies beyond the nearest point by a fraction of the scale, or of the miss if that is less.
_MARGIN_OF_SCALE, _MARGIN_OF_MISS = 0.1, 0.5


class Focus(NamedTuple):
    """A focus, and what a search has learned of it. Each array has an entry for every minimised objective."""

    wish: jax.Array  # infinite for an objective without a limit
    limits: jax.Array  # the wish, or its relaxation
    scale: jax.Array  # the spread of the first points, or 0 until that is known
    nearest: jax.Array  # the objectives of the feasible point that is nearest to the wish
    record: jax.Array  # that point's distance, and the run's progress, when it last fell noticeably

    @classmethod
    def begin(cls, wish: Any) -> Self:
        xp: ModuleType = jnp if has_tracer(wish) else np
        wish, dtype = xp.asarray(wish).astype(float_dtype()), float_dtype()
        unknown: list[Any] = [
            np.zeros(len(wish), dtype),
            np.full(len(wish), np.inf, dtype),
            np.array([np.inf, 0], dtype),
        ]
        return cls(wish, wish, *unknown)

    def _scaled_excess(self, f: jax.Array, limits: jax.Array) -> jax.Array:
        """Return how far each objective is above its limit, or -1 where there is no limit."""
        return jnp.where(limits[None] < jnp.inf, (f - limits[None]) / self.divisors[None], -1)

    @property
    def divisors(self) -> jax.Array:
        return safe_divisor(self.scale)

    def squared_distance(self, f: jax.Array, limits: jax.Array | None = None) -> jax.Array:
        return (self._scaled_excess(f, self.limits if limits is None else limits).clip(min=0) ** 2).sum(
            axis=1
        )

    def encode(self, f: jax.Array, violation: jax.Array) -> jax.Array:
        """Return the violation that an algorithm sees. `strip_focus` undoes this."""
        distance = jnp.sqrt(self.squared_distance(f)).clip(*_DISTANCE_RANGE) * _DISTANCE_UNIT
        soft = jnp.where((f > self.limits[None]).any(axis=1), distance, 0)
        return jnp.where(violation <= 0, soft, jnp.maximum(violation, _LEAST_REAL_VIOLATION))

    def apply(self, f: jax.Array, values: Values) -> Values:
        """Return the values that an algorithm sees. `f` holds their minimised objectives."""
        constraints = jnp.concatenate([self._scaled_excess(f, self.limits), values.constraints], axis=1)
        return values._replace(violation=self.encode(f, values.violation), constraints=constraints)

    def extend_jacobians(self, jacobians: jax.Array) -> jax.Array:
        """Insert the rows of the focus's constraints, after those of the objectives."""
        of_objectives, rest = jnp.split(jacobians, [len(self.wish)], axis=1)
        factors = jnp.where(self.limits < jnp.inf, 1 / self.divisors, 0)
        return jnp.concatenate([of_objectives, of_objectives * factors[None, :, None], rest], axis=1)

    def observe(
        self, f: jax.Array, violation: jax.Array, is_evaluated: jax.Array, progress: jax.Array
    ) -> "Focus":
        """Learn from new points, and relax the limits if the wish has come no nearer for long."""
        is_finite = is_evaluated & jnp.isfinite(f).all(axis=1) & jnp.isfinite(violation)

        def measure_spread() -> jax.Array:  # from the least to the median, which outliers do not move
            ordered, count = jnp.sort(jnp.where(is_finite[:, None], f, jnp.inf), axis=0), is_finite.sum()
            spread = ordered[count // 2] - ordered[0]
            spread = jnp.where(spread > 0, spread, ordered[(count - 1).clip(min=0)] - ordered[0])
            return jnp.where((self.scale == 0) & (spread > 0) & (spread < jnp.inf), spread, self.scale)

        focus = self._replace(scale=when((self.scale == 0).any(), measure_spread, self.scale))
        candidates = jnp.concatenate(
            [self.nearest[None], jnp.where((is_finite & (violation <= 0))[:, None], f, jnp.inf)]
        )
        distances = jnp.sqrt(focus.squared_distance(candidates, self.wish))
        nearest, least = candidates[distances.argmin()], distances.min()
        has_fallen = least < (1 - _PROGRESS) * self.record[0]
        record = jnp.where(has_fallen, jnp.stack([least, progress]), self.record)

        is_due = (
            (abs(progress - record[1]) > _PATIENCE) & (least < jnp.inf) & (self.limits == self.wish).all()
        )
        margin = jnp.minimum(_MARGIN_OF_SCALE * focus.scale, _MARGIN_OF_MISS * (nearest - self.wish))
        limits = jnp.where(is_due & (nearest > self.wish), nearest + margin, self.limits)
        return focus._replace(limits=jnp.where(least > 0, limits, self.wish), nearest=nearest, record=record)


def strip_focus(violation: jax.Array) -> jax.Array:
    """Return the problem's own violation, given the one that an algorithm saw."""
    return jnp.where(violation < _LEAST_REAL_VIOLATION, 0, violation)


def add_focus(traits: Traits, n_obj: int) -> Traits:
    """Return the traits that an algorithm sees under a focus, whose constraints are not free to call."""
    if traits.n_focus:
        return traits
    return dataclasses.replace(
        traits, n_constraints=traits.n_constraints + n_obj, n_focus=n_obj, has_free_constraints=False
    )


def prefer_focus(f: np.ndarray, violation: np.ndarray, wish: np.ndarray | None) -> np.ndarray:
    """Return a violation by which to select among known points, with minimised objectives `f`."""
    if wish is None:
        return violation
    return np.where((violation == 0) & (f > wish).any(axis=1), _DISTANCE_UNIT, violation)


def read_focus(focus: Any, problem: Problem) -> Any:
    """Check the argument `focus`, and return a limit for each minimised objective, or None for none."""
    if focus is None:
        return None
    names = objective_names(problem.names, problem.n_obj)
    focus = focus.to_dict() if hasattr(focus, "iloc") and set(focus.index) <= set(names) else focus
    if not (isinstance(focus, Mapping | list | tuple) or getattr(focus, "ndim", 0) == 1):
        raise TypeError(
            f"focus must be a dict such as {{{names[0]!r}: 0.5}}, "
            f"or a list with None for no limit, not {focus!r}"
        )
    given = list(checks.order_by_objective(focus, names, None))
    if len(given) != len(names):
        raise ValueError(
            f"focus has {len(given)} values for {len(names)} objectives: give None where there is no limit"
        )
    if all(value is None for value in given):
        return None
    limits = []
    for name, value, sign in zip(
        names, given, np.where(problem.maximize, -1.0, np.ones(len(names))).tolist(), strict=True
    ):
        if value is None or (not has_tracer(value) and np.ndim(value) == 0 and value == sign * np.inf):
            limits.append(np.inf)
        elif np.ndim(value := checks.real_number(f"the focus on {name}", value)):
            raise ValueError(f"the focus on {name} must be one number, its worst acceptable value")
        else:
            limits.append(sign * (value.astype(float_dtype()) if has_tracer(value) else value))
    return checks.as_array(limits)


def describe_miss(result: Any) -> str | None:
    """Say by how much the nearest point misses the focus, if some run has a front but no point inside."""
    if (focus := result.state.focus) is None:
        return None
    n_obj, signs = len(result.names), np.where(result.maximize, -1, 1)
    wishes, scales = (np.asarray(row, float).reshape(-1, 1, n_obj) for row in (focus.wish, focus.scale))
    f = np.asarray(result.f, float).reshape(len(wishes), -1, n_obj) * signs
    mask = np.asarray(result.mask).reshape(f.shape[:2])
    misses = (np.where(mask[..., None], f, 0) - wishes).clip(min=0)
    distances = np.where(mask, np.linalg.norm(misses / np.where(scales > 0, scales, 1), axis=-1), np.inf)
    missed = np.flatnonzero(mask.any(axis=1) & (distances.min(axis=1) > 0))
    if not len(missed):
        return None
    run = missed[0]
    nearest = distances[run].argmin()
    amounts = ", and ".join(
        f"{name} by {miss:.4g} ({sign * value:.6g} for {sign * wish:.6g})"
        for name, miss, value, wish, sign in zip(
            result.names, misses[run, nearest], f[run, nearest], wishes[run, 0], signs, strict=True
        )
        if miss > 0
    )
    runs = f" in {len(missed)} of {len(wishes)} runs" if len(wishes) > 1 else ""
    return (
        f"no point meets the focus{runs}, so the result is the part of the front that comes nearest. "
        f"Its nearest point misses {amounts}. Loosen the focus, or raise the budget"
    )
