"""The step size, by Robbins and Monro's stochastic approximation of a mean acceptance rate."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from homjax.dynamics.integrators import Integrator
from homjax.kernels.transition import Info

# The mass scales every motion to about unit frequency, and no integrator is stable far past 3.
_BOUNDS = math.log(1e-30), math.log(3.0)


class Averaged(NamedTuple):
    """A logarithm that is being tuned, and its mean over the window, which favours its end."""

    log: Array
    average: Array

    def moved_to(self, log: Array, count: Array) -> "Averaged":
        return Averaged(log, self.average + (log - self.average) * 2 / (count + 1))


def natural_step(integrator: Integrator, dim: int) -> float:
    """A cautious step size for a good mass."""
    return 0.5 * integrator.stages * dim**-0.25


def update(
    step: Averaged, info: Info, target: Any, count: Array, penalties: tuple[Any, Any] = (0, 0)
) -> Averaged:
    """Learn from the chains' `count`-th transition.

    A divergence, and else a hopeless first trajectory, cost as many rejections as the `penalties`.
    """
    penalty = jnp.where(
        info.is_divergent, penalties[0], (info.acceptance_rate < 1e-3) * penalties[1]
    )
    rate = info.acceptance_rate - jnp.where(info.is_outside, 0, penalty)
    # Leaving the support says that the trajectory was too long, unless it was a single step.
    counts = ~info.is_outside | (info.num_integration_steps == 1)
    excess = jnp.mean(jnp.where(counts, rate - target, 0))
    change = jnp.maximum(excess * 3 * (count + 3) ** -0.7, -3 / jnp.sqrt(count + 3))
    return step.moved_to(jnp.clip(step.log + change, *_BOUNDS), count)
