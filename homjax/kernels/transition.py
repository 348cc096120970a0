"""What every transition reports."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

DIVERGENCE = 1000.0  # An energy error above this, or not finite, is a divergence.


class Info(NamedTuple):
    """What happened in one transition.

    Attributes:
        acceptance_rate: The probability of accepting; for NUTS, its mean over the trajectory.
        is_accepted: Whether the chain moved.
        is_divergent: Whether the energy error was above 1000, NaN or infinite.
        is_outside: Whether the divergence was a well-behaved trajectory that ended where the
            density is zero or undefined. A smaller step would not have helped.
        energy: H at the state that was kept.
        energy_error: δH at the proposal; infinite if it was NaN.
        num_integration_steps: Steps of the integrator, those of any retries included.
    """

    acceptance_rate: Array
    is_accepted: Array
    is_divergent: Array
    is_outside: Array
    energy: Array
    energy_error: Array
    num_integration_steps: Array


def judge(
    value: Array, kinetic: Array, energy: Array, kinetic_before: Array
) -> tuple[Array, Array]:
    """The energy error of a proposal, infinite unless finite, and whether it is just outside."""
    error = kinetic - value - energy
    outside = ~jnp.isfinite(value) & (kinetic - kinetic_before < DIVERGENCE)
    return jnp.where(jnp.isfinite(error), error, jnp.inf), outside
