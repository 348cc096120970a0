"""Hamiltonian Monte Carlo on spheres, rotations, frames and other homogeneous spaces."""

from homjax.dynamics.integrators import (
    Integrator,
    campostrini,
    force_gradient,
    leapfrog,
    omelyan,
    position_leapfrog,
)
from homjax.dynamics.trajectory import PhasePoint, shadow_hamiltonian, trajectory
from homjax.kernels.algorithms import hmc, nuts
from homjax.linalg.exponential import expm
from homjax.spaces.base import Space
from homjax.spaces.flat import Euclidean, Positive, Simplex, Torus
from homjax.spaces.groups import SO, SU, U
from homjax.spaces.hyperbolic import DeSitter, Hyperbolic
from homjax.spaces.power import Power
from homjax.spaces.spd import SPD
from homjax.spaces.sphere import ComplexProjective, RealProjective, Sphere
from homjax.spaces.stiefel import Grassmann, Stiefel
from homjax.sampling.result import Result
from homjax.sampling.sample import sample
from homjax.sampling.warnings import SamplingWarning
