"""`hmc` and `nuts` for the BlackJAX algorithms that supply the density themselves, such as SMC."""

from collections.abc import Callable
from typing import Any, NamedTuple

from jax import Array

from homjax.dynamics.hamiltonian import LogDensity
from homjax.kernels.algorithms import Kernel, State, sampleable
from homjax.kernels.transition import Info
from homjax.spaces.base import Point

__all__ = ["InnerKernel", "inner_kernel"]


class InnerKernel(NamedTuple):
    """A kernel that is given its density at each call.

    Attributes:
        init: `init(position, logdensity) -> state`, for BlackJAX's `mcmc_init_fn`.
        step: `step(rng_key, state, logdensity, **parameters) -> (state, info)`, for `mcmc_step_fn`.
    """

    init: Callable[[Point, LogDensity], State]
    step: Callable[..., tuple[State, Info]]


def inner_kernel(algorithm: Callable[..., Kernel], space: Any, **options: Any) -> InnerKernel:
    """`algorithm` on `space`, in the form that `blackjax.tempered_smc` and its kin take.

    Args:
        algorithm: `homjax.hmc` or `homjax.nuts`.
        space: A space, or a pytree of spaces.
        options: Arguments of `algorithm` that stay fixed. BlackJAX passes any others, from its
            `mcmc_parameters`.
    """
    if not callable(algorithm):
        raise TypeError("algorithm must be homjax.hmc or homjax.nuts itself. Do not call it first.")
    space = sampleable(space)

    def build(logdensity: LogDensity, parameters: dict[str, Any]) -> Kernel:
        if "persistence" in options | parameters:
            raise ValueError(
                "persistence would bias the particles, as BlackJAX starts each without a key to "
                "draw its momentum with. Leave it out."
            )
        return algorithm(logdensity, space, **options | parameters)

    def init(position: Point, logdensity: LogDensity) -> State:
        return build(logdensity, {}).init(position)

    def step(
        rng_key: Array, state: State, logdensity: LogDensity, **parameters: Any
    ) -> tuple[State, Info]:
        kernel = build(logdensity, parameters)
        if parameters.keys() & {"mass", "reference"}:
            # They choose the frame, and so the measure of the density that `init` stored.
            state = kernel.init(state.position)
        return kernel.step(rng_key, state)

    return InnerKernel(init, step)
