"""The compiler options that we give XLA. Each is only a speed-up, and any release may lack it."""

import jax
import numpy as np

Options = dict[str, str | int | bool]

# These releases remove optimisation barriers before fusion, unless that pass is disabled.
DROPS_BARRIERS = jax.__version_info__ < (0, 12)
CAN_MERGE_KERNELS = not DROPS_BARRIERS  # Before JAX 0.12, a merged kernel cannot hold a barrier.
# These options trade run time for compile time. The older emitters, which JAX 0.12 lacks, compile faster.
_FAST_COMPILE: Options = {"xla_backend_optimization_level": 0}
_FAST_COMPILE |= {"xla_cpu_use_fusion_emitters": False} if DROPS_BARRIERS else {}
_unsupported: set[str] = set()  # the options that this XLA has refused


def cpu_options(splits: bool, is_light: bool = False, is_users: bool = False) -> Options:
    """Return the options for a CPU, under which a program keeps its optimisation barriers.

    With `splits`, each kernel is split between threads. With `is_light`, LLVM does not optimise. With
    `is_users`, most of the time goes to the user's code, which gains from the passes that ours does not.
    """
    # A loop that is hoisted into one kernel runs slower, and before JAX 0.12 it cannot hold a barrier.
    disabled_passes = [] if is_users and not DROPS_BARRIERS else ["small-while-loop-hoisting"]
    if DROPS_BARRIERS:
        disabled_passes.append("cse_barrier_expander")
    if not splits:
        disabled_passes.append("cpu-parallel-task-assigner")
    return {
        "xla_disable_hlo_passes": ",".join(disabled_passes),
        "xla_cpu_prefer_vector_width": 512,  # XLA keeps to 256 bits unless asked.
        "xla_llvm_disable_expensive_passes": not is_users,  # They make none of our steps faster.
        **(_FAST_COMPILE if is_light else {}),
    }


def compile_with(lowered: jax.stages.Lowered, options: Options) -> jax.stages.Compiled:
    """Compile a lowered function with those of the options that this XLA supports."""
    options = {name: value for name, value in options.items() if name not in _unsupported}
    try:
        return lowered.compile(options or None)
    except Exception:
        if not (refused := {name for name, value in options.items() if not _is_supported(name, value)}):
            raise
    _unsupported.update(refused)
    return compile_with(lowered, options)


def _is_supported(name: str, value: str | int | bool) -> bool:
    try:
        jax.jit(lambda x: -x).lower(np.float32(1)).compile({name: value})
    except Exception as error:
        return "RESOURCE_EXHAUSTED" in str(error)  # Running out of memory is not the option's fault.
    return True
