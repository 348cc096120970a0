"""The transition that warm-up tunes, and that sampling then repeats."""

from typing import Any

import jax
from jax import Array

from homjax.adaptation.length import divide
from homjax.dynamics.hamiltonian import Hamiltonian, Site
from homjax.dynamics.integrators import Integrator
from homjax.kernels.metropolis import metropolis_transition
from homjax.kernels.no_u_turn import no_u_turn_transition
from homjax.kernels.transition import Info, draw_noise

_STEP_JITTER = 0.1


def tuned_transition(
    H: Hamiltonian,
    integrator: Integrator,
    kernel: str,
    max_steps: int,
    key: Array,
    site: Site,
    *,
    step_size: Array,
    length: Array,
    iteration: Array,
    allowed_steps: Any,
    caution: Any = 1,
) -> tuple[Site, Info]:
    """One transition of one chain, of at most `allowed_steps` ≤ `max_steps` steps.

    Except under NUTS, chains that share the tuning and the iteration take equally many steps.
    """
    noise, (u_accept, u_step) = draw_noise(key, H.space.num_generators, 2)
    start = site, H.momentum(site.Q, noise)
    factor = caution * (1 + _STEP_JITTER * (2 * u_step - 1))
    if kernel == "nuts":
        tree_key, depth = jax.random.fold_in(key, 2**31), max_steps.bit_length()
        return no_u_turn_transition(
            H, integrator, start, factor * step_size, allowed_steps, tree_key, depth
        )
    steps, taken = divide(length, step_size, iteration, allowed_steps)
    (site, _), info = metropolis_transition(H, integrator, start, factor * taken, steps, u_accept)
    return site, info
