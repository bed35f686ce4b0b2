"""The interface that the default's parts share, and the rule by which they share a step's rows.

The default holds a tuple of parts. A `Batch` passes through them in order, and each may rewrite rows.
The `Outcome` passes back in reverse, so the first part, the elite, has the last word on what is kept.
"""

from typing import Any, NamedTuple, Protocol, Self

import jax
import jax.numpy as jnp

from jmopso.core.request import Request
from jmopso.core.state import State
from jmopso.kernels.draws import Draws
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
    request: Request  # to the problem's side
    is_bred: jax.Array  # the row is still the elite's child
    is_closed: Any = False  # the step is spoken for, so later parts must wait
    seen: Any = None  # hashes of evaluated points, where some variables are discrete
    walkers: Any = None  # stacked, with the slopes that they measured
    # From the elite:
    parents: Any = None  # `Members`: the one that each row was bred from
    partners: Any = None  # `(3, rows, n_var)`: its leader and two rivals
    elite: Any = None  # `Members`: all those whose turn it is to breed
    rate: Any = 0  # what its children have lately gained on their parents, for each evaluation
    slack: Any = 0  # the violation that counts as none

    def taken(self, rows: jax.Array, x: jax.Array, *, movable: Any = True) -> "Batch":
        """With the flagged rows given over to other points."""
        request = self.request._replace(movable=jnp.where(rows, movable, self.request.movable))
        x = jnp.where(rows[:, None], x, self.x)
        return self._replace(x=x, request=request, is_bred=self.is_bred & ~rows)


class Outcome(NamedTuple):
    """The rows of the last step, evaluated, and the members that they compete with."""

    born: Members
    members: Members
    request: Request  # answered
    is_bred: jax.Array
    has_failed: Any = False  # a row may also be empty because it was not due, or a part kept it out

    def without(self, rows: jax.Array) -> "Outcome":
        """With the flagged rows kept out of the competition."""
        return self._replace(born=self.born._replace(points=self.born.points.only(~rows)))


class Late(NamedTuple):
    """Points that were evaluated apart from any step."""

    born: Members
    has_failed: Any


class Part(Protocol):
    """A pytree of fixed shapes. It calls none of the user's code.

    One that needs slopes also has `asked(request, space)`, which gives the request its shapes.
    One that can learn from points of no step also has `informed(late, members, state)`.
    """

    def proposed(self, batch: Batch, members: Members, state: State, draws: Draws) -> tuple[Batch, Self]: ...

    def learned(self, outcome: Outcome, state: State) -> tuple[Outcome, Self]: ...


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
            screening.front_gains(outcome.born.points, outcome.members),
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
