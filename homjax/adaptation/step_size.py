"""The step size, by stochastic approximation of a mean acceptance rate."""

import jax.numpy as jnp
from jax import Array

from homjax.kernels.transition import Info

# The mass scales every motion to about unit frequency, and no integrator is stable far past this.
_LARGEST = 3.0
# One divergence in a hundred weighs as much as this many points of acceptance.
_DIVERGENCE_PENALTY = 20.0
_HOPELESS = 1e-3  # an acceptance rate


def next_log_step(
    log_step: Array, info: Info, caution: Array, target: Array, count: Array, settled: Array
) -> Array:
    """The log step size after the `count`-th transition of a window, pooled over chains."""
    penalty = settled * _DIVERGENCE_PENALTY * (info.is_divergent & ~info.is_outside)
    # Leaving the support says that the trajectory was too long, unless it was a single step.
    weight = jnp.where(info.is_outside, info.num_integration_steps == 1, 1)
    # A success with a cautious step says nothing of the shared one.
    weight *= (caution == 1) | (info.acceptance_rate < _HOPELESS)
    excess = jnp.mean(weight * (info.acceptance_rate - penalty - target))
    change = jnp.maximum(excess * 3 * (count + 3) ** -0.7, -3 / jnp.sqrt(count + 3))
    return jnp.clip(log_step + change, jnp.log(jnp.finfo(log_step.dtype).eps), jnp.log(_LARGEST))


def next_caution(caution: Array, info: Info) -> Array:
    """Each chain's own factor on the step size, which frees one that lags in a steep place."""
    return jnp.clip(caution * jnp.where(info.acceptance_rate < _HOPELESS, 0.4, 2.5), 1e-12, 1)
