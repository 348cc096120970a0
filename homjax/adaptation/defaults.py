"""The integrator and the acceptance rate that `sample` picks when it is not told."""

from homjax.dynamics.integrators import Integrator, omelyan
from homjax.spaces.base import Space


def default_integrator(space: Space) -> Integrator:
    return omelyan


def default_acceptance(integrator: Integrator) -> float:
    """Schemes with several stages stay accurate until they near instability, so they aim higher."""
    return 0.85 if integrator.stages == 1 else 0.92
