"""The points of the next step, and which piece made each."""

import enum
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jmopso._jax.programs import Program
from jmopso.core.space import Space
from jmopso.core.state import State
from jmopso.kernels.draws import Draws
from jmopso.parts import elite

ABSENT: Any = None  # in place of an array that a piece has no use for, so that its shape does not count

# An offspring's origin is the index of its operator. These are the other origins.
SAMPLE, SCREENED, PROBE, LINE, RESTORED, OTHER = range(-6, 0)


def piece(function: Callable) -> Program:
    """A program whose matrix products keep all their bits. On some GPUs they would keep 10."""
    return Program(jax.default_matmul_precision("highest")(function))


def light_piece(function: Callable) -> Program:
    """A `piece` that runs seldom or computes little, and so is better compiled soon than well."""
    return Program(piece(function).function, is_light=True)


class Proposal(NamedTuple):
    """It always has `size` rows. A smaller step evaluates the first few."""

    x: jax.Array
    origin: jax.Array
    movable: Any  # the rows that may be projected onto the constraints; None without constraints

    def with_rows(self, flags: jax.Array, x: jax.Array, origin: Any, *, movable: bool = True) -> "Proposal":
        """With other points in the flagged rows."""
        return Proposal(
            jnp.where(flags[:, None], x, self.x),
            jnp.where(flags, origin, self.origin).astype(jnp.int32),
            None if self.movable is None else jnp.where(flags, movable, self.movable),
        )


def inner_box(state: State) -> Space:
    """Where new points may lie: until late in a run, a few roundings short of the upper bounds."""
    return elite.inset(state.space, state.progress)


def spread_order(size: int) -> Any:
    """An order of the rows whose first few are spread evenly over all, by steps of the golden ratio."""
    stride = next(k for k in range(round(0.618 * size), 2 * size) if math.gcd(k, size) == 1)
    return np.arange(size, dtype=np.int32) * stride % size


class Stream(enum.IntEnum):
    """The pieces that draw random numbers."""

    VARIATION, SURROGATE, RESTORATION, MIXED_INTEGER, RESAMPLING = range(1, 6)

    def draws(self, state: State) -> Draws:
        return Draws(state.key, state.step, self.value)
