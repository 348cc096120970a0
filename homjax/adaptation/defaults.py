"""The integrator and the acceptance rate that `sample` picks when it is not told."""

from homjax.dynamics.integrators import Integrator, leapfrog, omelyan
from homjax.spaces.base import Space

_LARGEST_FOR_LEAPFROG = 30


def default_integrator(space: Space) -> Integrator:
    """Energy errors add up over dimensions, so a more accurate step pays on all but small spaces."""
    return leapfrog if space.dim <= _LARGEST_FOR_LEAPFROG else omelyan


def default_acceptance(integrator: Integrator) -> float:
    """Schemes with several stages stay accurate until they near instability, so they aim higher."""
    return 0.85 if integrator.stages == 1 else 0.9
