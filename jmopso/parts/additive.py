"""A model of how objectives and constraints change, with one term for each variable and option.

It is fitted to recent steps from parent to child, so it predicts from a parent's true values.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp

from jmopso.core.points import divisor
from jmopso.core.space import Space
from jmopso.core.state import State
from jmopso.kernels import pairs
from jmopso.numerics.conjugate_gradients import least_squares
from jmopso.numerics.features import feature_count, features
from jmopso.parts.elite import Members

_STEPS_KEPT = 500
_ROUNDS = 8
_TRUSTED = 0.3  # the largest share of a column's changes that the model may miss


class Additive(NamedTuple):
    """Columns are the objectives, then the constraints, then the equalities."""

    slopes: jax.Array  # (columns, features)
    steps: jax.Array  # recent changes of the features, newest first
    changes: jax.Array  # (columns, steps)
    missed: jax.Array  # the share of each column's recent changes that it failed to foresee

    @classmethod
    def begin(cls, members: Members, space: Space) -> Self:
        columns, count, dtype = members.outputs.shape[1], feature_count(space, squares=True), members.v.dtype
        shapes = (columns, count), (_STEPS_KEPT, count), (columns, _STEPS_KEPT)
        slopes, steps, changes = (jnp.zeros(shape, dtype) for shape in shapes)
        return cls(slopes, steps, changes, jnp.ones(columns, dtype))

    @property
    def trusted(self) -> jax.Array:
        return self.missed < _TRUSTED

    def learned(self, state: State, born: Members, parents: Members) -> Self:
        """A child without a parent, as in the first step, is compared with the row before it."""
        space, is_known = state.space, parents.points.finite[:, None]
        both = (parents.points.x, born.points.x), (parents.outputs, born.outputs)
        origins, before = (jnp.where(is_known, own, jnp.roll(other, 1, axis=0)) for own, other in both)
        changes = born.outputs - before
        steps = self._features(space.snap(born.points.x), space) - self._features(space.snap(origins), space)
        length = jnp.linalg.norm(steps, axis=1, keepdims=True)
        usable = jnp.isfinite(changes).all(axis=1, keepdims=True) & (length > 0)
        steps, changes = (jnp.where(usable, rows / (length + 0.01), 0) for rows in (steps, changes))
        used, slopes = slice(changes.shape[1]), self.slopes[: changes.shape[1]]
        missed = abs(changes - steps @ slopes.T).sum(axis=0) / divisor(abs(changes).sum(axis=0))
        missed = jnp.where(usable.any(), (self.missed[used] + missed.clip(max=1)) / 2, self.missed[used])

        kept = pairs.rows_of(jnp.pad(usable[:, 0], (0, _STEPS_KEPT), constant_values=True))[:_STEPS_KEPT]
        steps = pairs.take(jnp.concatenate([steps, self.steps]), kept)
        changes = pairs.take(jnp.concatenate([changes, self.changes[used].T]), kept).T
        unit = divisor(abs(changes).max(axis=1, keepdims=True))
        residual = (changes - slopes @ steps.T) / unit
        slopes += unit * least_squares(lambda d: d @ steps.T, lambda r: r @ steps, residual, _ROUNDS)
        slopes = jnp.where(jnp.isfinite(slopes), slopes, 0)
        return type(self)(
            self.slopes.at[used].set(slopes),
            steps,
            self.changes.at[used].set(changes),
            self.missed.at[used].set(missed),
        )

    @staticmethod
    def _features(x: jax.Array, space: Space) -> jax.Array:
        return features(x, space, squares=True)

    def change(
        self, x: jax.Array, origins: jax.Array, space: Space, columns: slice = slice(None)
    ) -> jax.Array:
        """What a step from each origin is expected to add to those columns."""
        return (self._features(x, space) - self._features(origins, space)) @ self.slopes[columns].T

    def of_bits(self, space: Space) -> jax.Array:
        """`(columns, bits)`: what turning each bit on adds."""
        options = space.layout.options()
        return self.slopes[:, (first := 2 * int((options == 0).sum())) : first + int((options == 2).sum())]
