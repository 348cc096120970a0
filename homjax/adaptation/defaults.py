"""The integrator and the acceptance rate that `sample` uses when it is not told."""

from typing import Any

from homjax.dynamics.integrators import Integrator, as_integrator, omelyan

# Under a good mass, one or two of its steps span a quarter period with almost no energy error. That
# beats leapfrog by the gradient in few dimensions as well as in many.
DEFAULT_INTEGRATOR = omelyan


def integrator_or_default(integrator: Any) -> Integrator:
    """The `integrator` argument, checked."""
    return DEFAULT_INTEGRATOR if integrator is None else as_integrator(integrator)


def default_acceptance(integrator: Integrator) -> float:
    """Schemes with several stages stay accurate until they near instability, so they aim higher."""
    return 0.85 if integrator.stages == 1 else 0.92
