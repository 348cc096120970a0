"""The state that NumPyro carries, and one transition with the tuning that warm-up found."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from homjax.adaptation.length import divide
from homjax.dynamics.hamiltonian import Hamiltonian, Site
from homjax.dynamics.integrators import Integrator
from homjax.dynamics.mass import Mass
from homjax.kernels.metropolis import metropolis_transition
from homjax.kernels.no_u_turn import no_u_turn_transition
from homjax.kernels.transition import Info, draw_noise
from homjax.spaces.base import Frame

_STEP_JITTER = 0.1  # as in warm-up, which tuned the step size under it


class AdaptState(NamedTuple):
    step_size: Array
    trajectory_length: Array


class Shared(NamedTuple):
    """What vectorised chains hold once between them."""

    num_warmup: Array
    mass: Mass
    frame: Frame


class State(NamedTuple):
    """Fields have the names and meanings of NumPyro's `HMCState`, for `extra_fields`."""

    i: Array
    z: dict[str, Array]
    potential_energy: Array
    energy: Array
    energy_error: Array
    num_steps: Array
    accept_prob: Array
    mean_accept_prob: Array
    diverging: Array
    adapt_state: AdaptState
    rng_key: Array
    site: Site
    shared: Any


def transition(
    H: Hamiltonian, integrator: Integrator, kernel: str, max_steps: int, key: Array, state: State
) -> tuple[Site, Info]:
    """Chains with one tuning and one `i` take as many steps as each other, except under NUTS."""
    noise_key, tree_key = jax.random.split(key)
    noise, (u_accept, u_step) = draw_noise(noise_key, H.space.num_generators, 2)
    start = state.site, H.momentum(state.site.Q, noise)
    (step_size, length), jitter = state.adapt_state, 1 + _STEP_JITTER * (2 * u_step - 1)
    if kernel == "nuts":
        depth = max_steps.bit_length()
        return no_u_turn_transition(
            H, integrator, start, jitter * step_size, max_steps, tree_key, depth
        )
    steps, taken = divide(length, step_size, state.i, jnp.asarray(max_steps))
    (site, _), info = metropolis_transition(H, integrator, start, jitter * taken, steps, u_accept)
    return site, info
