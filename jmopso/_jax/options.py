"""The options that we give XLA. Each is a speed-up, and any release may lack it."""

from typing import Any

import jax
import numpy as np

DROPS_BARRIERS = jax.__version_info__ < (0, 12)  # ahead of fusion, unless that pass is skipped
JOINS_KERNELS = not DROPS_BARRIERS  # before, a joined kernel could not hold a barrier
# For a program that is better compiled soon than well. The emitters that JAX 0.12 dropped are the quicker.
_QUICK: dict[str, Any] = {"xla_backend_optimization_level": 0}
_QUICK |= {"xla_cpu_use_fusion_emitters": False} if DROPS_BARRIERS else {}
_missing: set[str] = set()


def cpu_options(splits: bool, is_light: bool = False) -> dict[str, Any]:
    """For a program that keeps its barriers. With `splits`, each kernel is shared between threads."""
    # A loop that is made one kernel runs slower, and before JAX 0.12 cannot hold a barrier.
    skipped = ["small-while-loop-hoisting"]
    skipped += ["cse_barrier_expander"] * DROPS_BARRIERS + ["cpu-parallel-task-assigner"] * (not splits)
    return {
        "xla_disable_hlo_passes": ",".join(skipped),
        "xla_cpu_prefer_vector_width": 512,  # XLA keeps to 256 bits unless asked
        "xla_llvm_disable_expensive_passes": True,  # they make no step faster
        **(_QUICK if is_light else {}),
    }


def compile_with(lowered: jax.stages.Lowered, options: dict[str, Any]) -> jax.stages.Compiled:
    """Compile with those of the options that this XLA has."""
    options = {name: value for name, value in options.items() if name not in _missing}
    try:
        return lowered.compile(options or None)
    except Exception:
        if not (refused := {name for name, value in options.items() if not _is_known(name, value)}):
            raise
    _missing.update(refused)
    return compile_with(lowered, options)


def _is_known(name: str, value: Any) -> bool:
    try:
        jax.jit(lambda x: -x).lower(np.float32(1)).compile({name: value})
    except Exception as error:
        return "RESOURCE_EXHAUSTED" in str(error)  # that is no fault of the option's
    return True
