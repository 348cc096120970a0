"""Normalised distributions with exact samplers: for directions, rotations, poses and angles."""

from homjax.distributions.base import Distribution
from homjax.distributions.fisher_bingham import Bingham, FisherBingham, Kent, MatrixFisher
from homjax.distributions.isotropic import IsotropicGaussian
from homjax.distributions.tangent import TangentNormal
from homjax.distributions.von_mises_fisher import VonMisesFisher
from homjax.distributions.watson import Watson
from homjax.distributions.wrapped import HyperbolicWrappedNormal, WrappedNormal

__all__ = [
    "Bingham",
    "Distribution",
    "FisherBingham",
    "HyperbolicWrappedNormal",
    "IsotropicGaussian",
    "Kent",
    "MatrixFisher",
    "TangentNormal",
    "VonMisesFisher",
    "Watson",
    "WrappedNormal",
]
