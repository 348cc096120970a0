"""The integrator and the acceptance rate that `sample` uses when it is not told."""

from homjax.dynamics.integrators import Integrator, omelyan

# Under a good mass, one or two of its steps span a quarter period with almost no energy error. That
# beats leapfrog by the gradient in few dimensions as well as in many.
DEFAULT_INTEGRATOR = omelyan


def default_acceptance(integrator: Integrator) -> float:
    """Schemes with several stages stay accurate until they near instability, so they aim higher."""
    return 0.85 if integrator.stages == 1 else 0.92
