"""How the tests, and the processes that they start, compile."""

import jax

from homjax.runtime import compiler

_AS_FOR_USERS = dict(compiler._QUICK)


def optimise(wanted):
    """Compile as for users, or else twice as fast into code that is several times as slow."""
    jax.config.update("jax_disable_most_optimizations", not wanted)
    compiler._QUICK |= _AS_FOR_USERS if wanted else {"xla_backend_optimization_level": 0}
