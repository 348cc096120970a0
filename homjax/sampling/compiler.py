"""XLA's options for the sampler's own programs. They apply to nothing else in the process."""

from typing import Any

import jax

# The older emitters compile these programs in half the time, and their code is no slower. Options
# come and go between versions of XLA, so any that is not known is dropped.
_OPTIONS = {"xla_cpu_use_fusion_emitters": False}


def compile_quickly(lowered: jax.stages.Lowered, runs_once: bool = False) -> jax.stages.Compiled:
    """Compile a program; with the least effort if it `runs_once`."""
    options: dict[str, Any] = dict(_OPTIONS)
    if runs_once:
        options["xla_backend_optimization_level"] = 0
    while True:
        try:
            return lowered.compile(options)
        except jax.errors.JaxRuntimeError as error:
            unknown = [name for name in options if name in str(error)]
            if not unknown:
                raise
            del options[unknown[0]]
