"""More points from the default while a step's rows are still being evaluated.

They belong to no step, so their values come back as the chain's `late` rows.
"""

import dataclasses

import jax

from jmopso._jax import programs
from jmopso.algorithms.adaptive_mopso import AdaptiveMOPSO, Chain
from jmopso.core.state import State
from jmopso.kernels.draws import Draws
from jmopso.parts.default import Model


@jax.default_matmul_precision("highest")
def _spare_rows(
    algorithm: AdaptiveMOPSO, state: State[Chain], flying: jax.Array, count: jax.Array, salt: jax.Array
) -> jax.Array:
    """From the parts that need no answer of their own. The first `count` rows of `flying` are in flight."""
    chain = state.memory.informed(state)
    members, parts = chain.members, tuple(part for part in chain.parts if hasattr(part, "informed"))
    for model in (part for part in parts if isinstance(part, Model)):
        members = model.hoping(members, flying, count, state.space)
    state = dataclasses.replace(state, memory=chain._replace(members=members, parts=parts))
    return algorithm.propose(state, Draws(~state.key, salt))[0]


spare_rows = programs.Program(_spare_rows)
