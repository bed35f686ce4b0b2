"""Jumps in one variable, out of local optima. Half of them repeat a length that has paid before."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jmopso.core.state import State
from jmopso.kernels.draws import Draws
from jmopso.kernels.pairs import indices, settled
from jmopso.parts import elite

_OCTAVES = 8  # of a variable's range; each remembers one length, so that no scale is given up
_REPEATED = 0.5
_BLUR = 0.05  # of a repeated length, so that a poor one cannot last
_SHARE = 0.56  # of the rows that `elite.jumps` would take: they make no other move


class Jumps(NamedTuple):
    known: jax.Array  # for each octave, the length that last paid, as a share of the range
    made: jax.Array  # by each row being evaluated; 0 if it did not jump

    @classmethod
    def begin(cls, rows: int, dtype: Any) -> "Jumps":
        return cls(0.75 * 0.5 ** jnp.arange(_OCTAVES, dtype=dtype), jnp.zeros(rows, dtype))

    def drawn(self, draws: Draws, state: State) -> tuple[jax.Array, "Jumps"]:
        """Steps for some of the rows, and fewer as the run nears its end."""
        chance, lot, blur = draws.uniforms(3, self.made.shape)
        drawn, variable = elite.jump_lengths(draws, chance < _SHARE, state.space.n_var, state.progress**2)
        known = self.known[_octave(abs(drawn))] * (1 + _BLUR * (2 * blur - 1))
        length = settled(jnp.where(lot < _REPEATED, jnp.sign(drawn) * known, drawn))
        return jnp.where(variable, length[:, None] * state.space.width, 0), Jumps(self.known, abs(length))

    def learned(self, gains: jax.Array) -> "Jumps":
        """From how far each row beat its parent."""
        is_in = (self.made > 0)[:, None] & (_octave(self.made)[:, None] == indices(_OCTAVES)[None, :])
        gains = jnp.where(is_in, gains[:, None], 0)
        return self._replace(
            known=jnp.where(gains.max(axis=0) > 0, self.made[gains.argmax(axis=0)], self.known)
        )


def _octave(length: jax.Array) -> jax.Array:
    return (-jnp.log2(length)).clip(0, _OCTAVES - 1).astype(jnp.int32)
