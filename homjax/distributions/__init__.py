"""Normalised distributions with exact samplers: for directions, angles, poses and covariances."""

from homjax.distributions.angular_gaussian import AngularGaussian
from homjax.distributions.base import Distribution
from homjax.distributions.covariances import LKJ, InverseWishart, Wishart
from homjax.distributions.fisher_bingham import Bingham, FisherBingham, Kent, MatrixFisher
from homjax.distributions.isotropic import IsotropicGaussian
from homjax.distributions.tangent import TangentNormal
from homjax.distributions.von_mises import SineVonMises, VonMises
from homjax.distributions.von_mises_fisher import VonMisesFisher
from homjax.distributions.watson import Watson
from homjax.distributions.wrapped import HyperbolicWrappedNormal, WrappedNormal

__all__ = [
    "LKJ",
    "AngularGaussian",
    "Bingham",
    "Distribution",
    "FisherBingham",
    "HyperbolicWrappedNormal",
    "InverseWishart",
    "IsotropicGaussian",
    "Kent",
    "MatrixFisher",
    "SineVonMises",
    "TangentNormal",
    "VonMises",
    "VonMisesFisher",
    "Watson",
    "Wishart",
    "WrappedNormal",
]
