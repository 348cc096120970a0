"""`hmc` and `nuts`: the transitions as `init`/`step` pairs, in BlackJAX's form."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from homjax.arguments import between, count, counter, is_traced, prng_key
from homjax.dynamics.hamiltonian import Evaluation, Hamiltonian, LogDensity
from homjax.dynamics.integrators import Integrator, as_integrator, leapfrog
from homjax.dynamics.mass import mass_and_frame
from homjax.kernels.hmc import divide, hmc_transition
from homjax.kernels.no_u_turn import no_u_turn_transition
from homjax.kernels.noise import draw_noise
from homjax.kernels.transition import Info
from homjax.spaces.base import Point, Space
from homjax.spaces.membership import accept_points
from homjax.spaces.product import as_space


class State(NamedTuple):
    """The state of one chain.

    Attributes:
        position: The point.
        logdensity: The log density there.
        site: The position as the dynamics carries it, with its gradient.
        momentum: What partial refreshment keeps between transitions.
    """

    position: Point
    logdensity: Array
    site: Evaluation
    momentum: Array


class Kernel(NamedTuple):
    """A Markov kernel.

    Attributes:
        init: `init(position, rng_key=None) -> state`. The key draws the first momentum, which
            only partial refreshment uses; without one, the momentum starts at zero.
        step: `step(rng_key, state) -> (state, info)`.
    """

    init: Callable[..., State]
    step: Callable[[Array, State], tuple[State, Info]]


def hmc(
    logdensity: LogDensity,
    space: Any,
    step_size: float | Array = 0.1,
    num_steps: int | Array = 10,
    *,
    integrator: Integrator = leapfrog,
    mass: Any = None,
    reference: Point | None = None,
    jitter: float = 0.5,
    persistence: float | Array = 0.0,
    retry: bool = False,
) -> Kernel:
    """Hamiltonian Monte Carlo with a Metropolis test. `window_adaptation` tunes its arguments.

    Args:
        logdensity: A function of a point, up to a constant.
        space: A space, or a pytree of spaces.
        step_size: The time of one step. With `jitter`, that of the longest step.
        num_steps: The mean number of steps in a trajectory.
        integrator: The schedule of one step.
        mass: As for `trajectory`, or the one that `window_adaptation` found.
        reference: As for `trajectory`.
        jitter: Each trajectory's length is uniform within this fraction of the mean, so that it
            cannot lock onto a period of the motion. With 0, vmapped chains stay in step.
        persistence: The correlation of the momentum from one transition to the next. Above 0 it
            is refreshed only partly, and flipped on rejection.
        retry: Whether to try an unstable trajectory again with smaller steps, as `sample` does.
    """
    H = _hamiltonian(logdensity, space, step_size, mass, reference)
    integrator = as_integrator(integrator)
    num_steps = num_steps if is_traced(num_steps) else counter("num_steps", num_steps)
    between("jitter", jitter, 0, 1, closed=True)
    between("persistence", persistence, 0, 1, closed=True)

    def step(rng_key: Array, state: State) -> tuple[State, Info]:
        noise, (u_accept, u_length) = draw_noise(rng_key, H.space.num_generators, 2)
        fresh = H.momentum(state.site.Q, noise)
        P = persistence * state.momentum + jnp.sqrt(1 - persistence**2) * fresh
        steps, size = num_steps, step_size
        if jitter:
            steps, size = divide(num_steps * step_size, step_size, jitter * (2 * u_length - 1))
        (at, P), info, _ = hmc_transition(
            H, integrator, (state.site, P), size, steps, u_accept, retry=retry
        )
        return state_at(H, at, P), info

    return _kernel(H, step)


def nuts(
    logdensity: LogDensity,
    space: Any,
    step_size: float | Array = 0.1,
    *,
    integrator: Integrator = leapfrog,
    mass: Any = None,
    reference: Point | None = None,
    max_depth: int = 10,
) -> Kernel:
    """The No-U-Turn sampler, which picks each trajectory's length. Arguments are as for `hmc`.

    A trajectory has fewer than 2^`max_depth` steps. Under `vmap`, chains wait for the longest.
    """
    H = _hamiltonian(logdensity, space, step_size, mass, reference)
    integrator, max_depth = as_integrator(integrator), count("max_depth", max_depth)
    between("max_depth", max_depth, 0, 31)

    def step(rng_key: Array, state: State) -> tuple[State, Info]:
        momentum_key, tree_key = jax.random.split(rng_key)
        P = H.momentum(state.site.Q, jax.random.normal(momentum_key, state.momentum.shape))
        at, info = no_u_turn_transition(
            H, integrator, (state.site, P), step_size, 2**max_depth - 1, tree_key, max_depth
        )
        return state_at(H, at, state.momentum), info

    return _kernel(H, step)


def sampleable(space: Any) -> Space:
    """`space` as a `Space`, if momenta on it have a distribution."""
    space = as_space(space)
    if np.any(space.signature < 0):
        raise ValueError(
            f"space {space!r} cannot be sampled: its kinetic energy is indefinite, so exp(−kinetic "
            "energy) has no finite integral and the momentum has no distribution. Use "
            "homjax.trajectory to follow its dynamics."
        )
    return space


def _hamiltonian(
    logdensity: LogDensity, space: Any, step_size: Any, mass: Any, reference: Point | None
) -> Hamiltonian:
    space = sampleable(space)
    between("step_size", step_size, 0, math.inf)
    return Hamiltonian(logdensity, space, *mass_and_frame(space, mass, reference), True)


def state_at(H: Hamiltonian, at: Evaluation, P: Array) -> State:
    """The state at an evaluated position."""
    return State(H.space.point(at.Q), H.logdensity_at(at), at, P)


def _kernel(H: Hamiltonian, step: Callable[[Array, State], tuple[State, Info]]) -> Kernel:
    def init(position: Point, rng_key: Array | None = None) -> State:
        x = accept_points(H.space, position, "position")
        if H.space.batch_shape(x):
            raise ValueError("position holds several points. Pass one, or use jax.vmap(init).")
        at, P = H.evaluate(H.space.lift(x)), jnp.zeros(H.space.num_generators)
        if rng_key is not None:
            P = H.momentum(at.Q, jax.random.normal(prng_key(rng_key), P.shape))
        return state_at(H, at, P)

    return Kernel(init, step)
