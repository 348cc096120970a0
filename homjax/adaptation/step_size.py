"""The step size, by Robbins and Monro's stochastic approximation of a mean acceptance rate."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from homjax.dynamics.integrators import Integrator
from homjax.kernels.transition import Info

# The mass scales every motion to about unit frequency, and no integrator is stable far past 3.
_BOUNDS = math.log(1e-30), math.log(3.0)
_HOPELESS = 1e-3  # the acceptance rate of a trajectory that is all but sure to be retried
# The gain at the n-th transition is _GAIN (n + _DELAY)^_DECAY.
_GAIN, _DELAY, _DECAY = 3, 3, -0.7


class Averaged(NamedTuple):
    """A logarithm that is being tuned, and its mean over the window, which favours its end."""

    log: Array
    average: Array

    def moved_to(self, log: Array, count: Array) -> "Averaged":
        return Averaged(log, self.average + (log - self.average) * 2 / (count + 1))


class Aim(NamedTuple):
    """The mean acceptance rate to tune for, and how many rejections two mishaps count as."""

    acceptance: Array | float
    divergence_penalty: Array | float = 0
    retry_penalty: Array | float = 0


def natural_step(integrator: Integrator, dim: int) -> float:
    """A cautious step size for a good mass."""
    return 0.5 * integrator.stages * dim**-0.25


def update(step: Averaged, info: Info, aim: Aim, count: Array) -> Averaged:
    """Learn from the chains' `count`-th transition."""
    for_retry = (info.acceptance_rate < _HOPELESS) * aim.retry_penalty
    penalty = jnp.where(info.is_divergent, aim.divergence_penalty, for_retry)
    rate = info.acceptance_rate - jnp.where(info.is_outside, 0, penalty)
    # Leaving the support says that the trajectory was too long, unless it was a single step.
    counts = ~info.is_outside | (info.num_integration_steps == 1)
    excess = jnp.mean(jnp.where(counts, rate - aim.acceptance, 0))
    largest_fall = -_GAIN / jnp.sqrt(count + _DELAY)
    change = jnp.maximum(excess * _GAIN * (count + _DELAY) ** _DECAY, largest_fall)
    return step.moved_to(jnp.clip(step.log + change, *_BOUNDS), count)
