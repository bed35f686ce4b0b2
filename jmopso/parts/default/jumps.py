"""Jumps in one variable, out of local optima. Half of them repeat a length that has paid before."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jmopso.core.state import State
from jmopso.kernels.draws import Draws, below
from jmopso.kernels.pairs import indices, settled
from jmopso.parts import elite

_OCTAVES = 8  # of a variable's range; each remembers one length, so that no scale is given up
_REPEATED = 0.5  # half of them from the same variable, and half from any
_BLUR = 0.05  # of a repeated length, so that a poor one cannot last
_SHARE = 0.56  # of the rows that `elite.jumps` would take: they make no other move


class Jumps(NamedTuple):
    known: jax.Array  # for each octave, the length that last paid, as a share of the range
    own: jax.Array  # the same for each variable; 0 if none has
    made: jax.Array  # by each row being evaluated; 0 if it did not jump
    variable: jax.Array  # that each row jumped in

    @classmethod
    def begin(cls, rows: int, n_var: int, dtype: Any) -> "Jumps":
        known, own = 0.75 * 0.5 ** jnp.arange(_OCTAVES, dtype=dtype), jnp.zeros((n_var, _OCTAVES), dtype)
        return cls(known, own, jnp.zeros(rows, dtype), jnp.zeros(rows, jnp.int32))

    def drawn(self, draws: Draws, state: State) -> tuple[jax.Array, "Jumps"]:
        """Steps for the first rows, which the walkers leave alone, and fewer as the run nears its end."""
        rows, n_var = len(self.made), state.space.n_var
        chance, size, which, lot, blur = draws.uniforms(5, (rows,))
        share = _SHARE * elite.jump_odds(n_var, state.progress**2)
        drawn, variable = settled((elite.jump_length(size), below(n_var, which)))
        octave = _octave(abs(drawn))
        own = self.own[variable, octave]
        known = jnp.where((lot < _REPEATED / 2) & (own > 0), own, self.known[octave])
        length = jnp.where(lot < _REPEATED, jnp.sign(drawn) * known * (1 + _BLUR * (2 * blur - 1)), drawn)
        length = settled(jnp.where(indices(rows).astype(chance.dtype) + chance < share * rows, length, 0))
        steps = elite.jump_steps(variable, length, state.space)
        return steps, self._replace(made=abs(length), variable=variable)

    def learned(self, gains: jax.Array) -> "Jumps":
        """From how far each row beat its parent."""
        is_in = (self.made > 0)[:, None] & (_octave(self.made)[:, None] == indices(_OCTAVES)[None, :])
        gains = jnp.where(is_in, gains[:, None], 0)
        best, has_paid = gains.argmax(axis=0), gains.max(axis=0) > 0
        is_own = has_paid[None, :] & (indices(len(self.own))[:, None] == self.variable[best][None, :])
        return self._replace(
            known=jnp.where(has_paid, self.made[best], self.known),
            own=jnp.where(is_own, self.made[best][None, :], self.own),
        )


def _octave(length: jax.Array) -> jax.Array:
    return (-jnp.log2(length)).clip(0, _OCTAVES - 1).astype(jnp.int32)
