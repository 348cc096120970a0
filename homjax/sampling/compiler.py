"""XLA's options for the sampler's own programs. They apply to nothing else in the process."""

from typing import Any

import jax

# Below this much arithmetic a step, a run of the default length is shorter than its compilation.
_LIGHT_WORK = 200_000


def options_for(work: int, runs_once: bool = False) -> dict[str, Any]:
    """Options for a program whose steps each read `work` numbers."""
    if work >= _LIGHT_WORK:
        # A schedule that reuses memory leaves XLA less to hand to other cores, which lanes need.
        return {"xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED"}
    # The older emitters compile in half the time. They are slower only over long arrays.
    options: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False}
    return options | ({"xla_backend_optimization_level": 0} if runs_once else {})


def compile_with(lowered: jax.stages.Lowered, options: dict[str, Any]) -> jax.stages.Compiled:
    """Options come and go between versions of XLA, so any that it does not know is dropped."""
    try:
        return lowered.compile(options)
    except jax.errors.JaxRuntimeError as error:
        known = {name: value for name, value in options.items() if name not in str(error)}
        if known == options:
            raise
        return compile_with(lowered, known)
