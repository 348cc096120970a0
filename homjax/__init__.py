"""Hamiltonian Monte Carlo on spheres, rotations, frames and other homogeneous spaces.

The names listed here, `homjax.plot` and `homjax.interop` are the public interface.
"""

from homjax import distributions, symmetries
from homjax.diagnostics.problem import SamplingWarning
from homjax.dynamics.integrators import (
    Integrator,
    campostrini,
    force_gradient,
    leapfrog,
    omelyan,
    position_leapfrog,
)
from homjax.dynamics.trajectory import PhasePoint, shadow_hamiltonian, trajectory
from homjax.estimators.expectation import expectation
from homjax.estimators.laplace import laplace
from homjax.estimators.normalizer import log_normalizer
from homjax.linalg.exponential import expm
from homjax.sampling.algorithms import hmc, nuts
from homjax.sampling.result import Result, load
from homjax.sampling.sample import sample
from homjax.sampling.window_adaptation import window_adaptation
from homjax.spaces.base import Space
from homjax.spaces.correlation import Correlation
from homjax.spaces.flat import Euclidean, Positive, Simplex, Torus
from homjax.spaces.groups import SO, SU, U
from homjax.spaces.homogeneous import Homogeneous
from homjax.spaces.hyperbolic import DeSitter, Hyperbolic
from homjax.spaces.interval import Interval
from homjax.spaces.ordered import Ordered
from homjax.spaces.power import Power
from homjax.spaces.quotient import Quotient
from homjax.spaces.rigid import SE
from homjax.spaces.spd import SPD
from homjax.spaces.sphere import ComplexProjective, RealProjective, Sphere
from homjax.spaces.stiefel import Grassmann, Stiefel

__all__ = [
    "SE",
    "SO",
    "SPD",
    "SU",
    "ComplexProjective",
    "Correlation",
    "DeSitter",
    "Euclidean",
    "Grassmann",
    "Homogeneous",
    "Hyperbolic",
    "Integrator",
    "Interval",
    "Ordered",
    "PhasePoint",
    "Positive",
    "Power",
    "Quotient",
    "RealProjective",
    "Result",
    "SamplingWarning",
    "Simplex",
    "Space",
    "Sphere",
    "Stiefel",
    "Torus",
    "U",
    "campostrini",
    "distributions",
    "expectation",
    "expm",
    "force_gradient",
    "hmc",
    "laplace",
    "leapfrog",
    "load",
    "log_normalizer",
    "nuts",
    "omelyan",
    "position_leapfrog",
    "sample",
    "shadow_hamiltonian",
    "symmetries",
    "trajectory",
    "window_adaptation",
]
