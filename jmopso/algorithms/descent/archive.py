"""The points that `ParetoDescent` returns. Only the rows that change are written, since a row may be large.

With exact values, the archive keeps the best point for each weight vector. With noise, choosing by value
would keep the lucky points. So it keeps the latest point for each weight vector, and measures them all again.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jmopso.algorithms.descent.tchebycheff import Tchebycheff
from jmopso.core.functions import total_violation
from jmopso.core.points import Points, extent
from jmopso.core.state import State
from jmopso.kernels.dominance import first_front
from jmopso.kernels.pairs import positions

_ROUNDING = 1e-6  # an unexplained violation up to this is an error of rounding


def write_rows(archive: Points, slots: jax.Array, new: Points) -> Points:
    """Put the new points into their slots. A slot beyond the archive means that the point is not kept."""
    return Points(*(old.at[slots].set(column, mode="drop") for old, column in zip(archive, new, strict=True)))


def offer(archive: Points, new: Points, scalarisation: Tchebycheff) -> Points:
    """Keep the non-dominated points with the least regret.

    A point's regret is how far it is from being the best, for the weight vector that suits it most.
    """
    f, violation = jnp.concatenate([archive.f, new.f]), jnp.concatenate([archive.violation, new.violation])
    is_on_front = first_front(f, violation, distinct=True)
    values = scalarisation._replace(ideal=extent(f, is_on_front)[0]).of_all_pairs(f)
    values = jnp.where(is_on_front[:, None], values, jnp.inf)
    regret = jnp.where(is_on_front, (values - values.min(axis=0, keepdims=True)).min(axis=1), jnp.inf)
    stays, enters = jnp.split(is_on_front & (positions(regret) < archive.size), [archive.size])
    # The k-th point that enters takes the k-th free slot.
    slots = (jnp.cumsum(~stays)[None, :] < jnp.cumsum(enters)[:, None]).sum(axis=1, dtype=jnp.int32)
    kept = Points(
        archive.x, jnp.where(stays[:, None], archive.f, jnp.inf), jnp.where(stays, archive.violation, jnp.inf)
    )
    return write_rows(kept, jnp.where(enters, slots, archive.size), new)


class Measurements(NamedTuple):
    """The sums of fresh measurements of the archive's points, none of which was chosen by its value."""

    sums: (
        jax.Array
    )  # for each point: its count, any violation that the constraints do not explain, and its values
    cursor: jax.Array  # the next point to measure

    @classmethod
    def empty(cls, archive: Points, n_constraints: int) -> "Measurements":
        return cls(
            jnp.zeros((archive.size, 2 + archive.f.shape[1] + n_constraints), archive.f.dtype), jnp.int32(0)
        )

    def list_slots(self, count: int) -> jax.Array:
        return (self.cursor + jnp.arange(count, dtype=jnp.int32)) % len(self.sums)

    def add(self, state: State, new: Points) -> "Measurements":
        constraints, equalities = (
            state.context.constraints[:, state.space.traits.n_focus :],
            state.context.equalities,
        )
        rest = new.violation - total_violation(constraints, equalities, state.space.tolerance)
        rows = jnp.column_stack([jnp.ones_like(rest), rest, new.f, constraints, equalities])
        sums = self.sums.at[self.list_slots(new.size)].add(jnp.where(new.finite[:, None], rows, 0))
        return Measurements(sums, (self.cursor + new.size) % len(sums))

    def average(self, state: State, archive: Points) -> Points:
        """Give the measured points their mean objectives, and the violation of their mean constraints."""
        n_obj, space = state.space.n_obj, state.space
        count, rest, f, constraints, equalities = jnp.split(
            self.sums / self.sums[:, :1].clip(min=1),
            [1, 2, 2 + n_obj, 2 + n_obj + space.traits.n_own_constraints],
            axis=1,
        )
        violation = total_violation(constraints, equalities, space.tolerance)
        violation = jnp.where(rest[:, 0] > _ROUNDING, rest[:, 0] + violation, violation)
        violation = violation if state.focus is None else state.focus.encode(f, violation)
        return Points(
            archive.x,
            jnp.where(count > 0, f, archive.f),
            jnp.where(count[:, 0] > 0, violation, archive.violation),
        )

    def average_constraints(self, n_obj: int) -> jax.Array:
        """Return each point's mean constraints and equalities, which are +inf until it is measured."""
        counts = self.sums[..., :1]
        return jnp.where(counts > 0, self.sums[..., 2 + n_obj :] / counts.clip(min=1), jnp.inf)
