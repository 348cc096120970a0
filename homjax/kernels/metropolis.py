"""Hamiltonian Monte Carlo with a trajectory of given length and a Metropolis test."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from homjax.backend import select
from homjax.dynamics.hamiltonian import Hamiltonian
from homjax.dynamics.integrators import Integrator, Phase
from homjax.kernels.transition import DIVERGENCE, Info, judge


def metropolis_transition(
    H: Hamiltonian,
    integrator: Integrator,
    start: Phase,
    step_size: Any,
    num_steps: Any,
    uniform: Array,
    kinetic: Array | None = None,
) -> tuple[Phase, Info]:
    """Integrate, and accept with probability min(1, exp(−δH)). A rejection flips the momentum.

    The `kinetic` energy at the start saves a product with the mass, if the caller knows it.
    """
    kinetic = H.kinetic(start[1]) if kinetic is None else kinetic
    end = integrator.integrate(H, start, step_size, num_steps)
    return metropolis_test(start, end, kinetic, H.kinetic(end[1]), num_steps, uniform)


def metropolis_test(
    start: Phase, end: Phase, kinetic: Array, kinetic_at_end: Array, num_steps: Any, uniform: Array
) -> tuple[Phase, Info]:
    """Choose between the two ends of a trajectory."""
    at, P = start
    energy = kinetic - at.value
    error, outside = judge(end[0].value, kinetic_at_end, energy, kinetic)
    probability = jnp.exp(jnp.minimum(-error, 0))
    accept = uniform < probability
    info = Info(
        acceptance_rate=probability,
        is_accepted=accept,
        is_divergent=error > DIVERGENCE,
        is_outside=outside,
        energy=jnp.where(accept, energy + error, energy),
        energy_error=error,
        num_integration_steps=jnp.asarray(num_steps, jnp.int32),
    )
    return select(accept, end, (at, -P)), info
