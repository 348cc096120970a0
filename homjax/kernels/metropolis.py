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
    at, P = start
    kinetic = H.kinetic(P) if kinetic is None else kinetic
    energy = kinetic - at.value
    end = integrator.integrate(H, start, step_size, num_steps)
    error, outside = judge(end[0].value, H.kinetic(end[1]), energy, kinetic)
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
