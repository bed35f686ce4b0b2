"""The rows of a step on their way to a tactic and back, and a tactic's share of the steps."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jmopso.parts import screening
from jmopso.parts.elite import Members

_WON, _OUTDONE, _IDLE = 3.0, 0.8, 0.5  # what a round does to a part's merit
_MOST_MERIT = 16.0  # so that four idle rounds in a row start a rest
_WANING = 6.0  # two idle rounds below the most
_LEAST_MERIT = 0.2  # of a part that gains, however little
_BIAS = 0.3  # the others' best row of many flatters them


class Batch(NamedTuple):
    """The rows of the next step."""

    x: jax.Array

    def taken(self, rows: jax.Array, x: jax.Array) -> "Batch":
        """With the flagged rows given over to other points."""
        return Batch(jnp.where(rows[:, None], x, self.x))


class Outcome(NamedTuple):
    """The rows of the last step, evaluated, and the members that they compete with."""

    born: Members
    members: Members

    def without(self, rows: jax.Array) -> "Outcome":
        """With the flagged rows kept out of the competition."""
        return self._replace(born=self.born._replace(points=self.born.points.only(~rows)))


class Share(NamedTuple):
    """A part's claim on the steps. It takes them all while it gains more for each evaluation than the others.

    Each idle round doubles its rest, so a part that gains nothing costs a logarithm of the run.
    """

    merit: jax.Array  # the share of the steps that it takes, if under 1
    saved: jax.Array
    was_idle: jax.Array  # its last round gained nothing

    @classmethod
    def begin(cls, dtype: Any) -> "Share":
        return cls(jnp.asarray(_MOST_MERIT, dtype), jnp.zeros((), dtype), jnp.bool_(False))

    def waited(self, odds: Any = 1, most: Any = 1) -> tuple[jax.Array, "Share"]:
        """Whether a round starts now. `odds` weigh the merit, and `most` is a cap on the share of steps."""
        saved = self.saved + (odds * self.merit).clip(max=most)
        return saved >= 0.5, self._replace(saved=saved - (saved >= 0.5).astype(saved.dtype))

    def judged(self, outcome: Outcome, own: jax.Array, cost: Any, least: Any = 0, unseen: Any = 0) -> "Share":
        """After a round whose last step held the flagged rows. A gain under `least` counts as none.

        `unseen` is a gain that the front does not show yet.
        """
        gain, others = (
            screening.front_gains(outcome.born.points, outcome.members, outcome.members.scale[1]),
            ~own & outcome.born.points.finite,
        )
        ours, theirs = jnp.where(own, gain, 0).max().clip(min=unseen), jnp.where(others, gain, 0).max()
        is_ahead = ours * others.sum().astype(gain.dtype) >= _BIAS * theirs * jnp.asarray(cost, gain.dtype)
        merit = jnp.where(is_ahead, self.merit * _WON, self.outdone().merit.clip(min=_LEAST_MERIT))
        merit = jnp.where(ours < least, self.merit * _IDLE, merit).clip(max=_MOST_MERIT)
        return self._replace(merit=merit, was_idle=ours < least)

    def outdone(self) -> "Share":
        return self._replace(merit=self.merit * _OUTDONE, was_idle=jnp.bool_(False))

    @property
    def is_waning(self) -> jax.Array:
        """The part should try something else while it still has steps to try it in."""
        return self.was_idle & (self.merit < _WANING)
