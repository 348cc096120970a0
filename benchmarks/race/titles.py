"""What the tables call the targets and the samplers."""

from typing import NamedTuple


class Problem(NamedTuple):
    title: str
    parameters: int


PROBLEMS = {
    "bingham": Problem("A spread-out axis in 50 dimensions", 49),
    "pose": Problem("A pose from 40 matched points", 6),
    "pca": Problem("PCA of 30 measurements on 569 tumours", 88),
    "network": Problem("A social network of 77 people", 229),
    "covariance": Problem("A robust covariance of 178 wines", 91),
    "pose-graph": Problem("A robot's map of 300 poses", 900),
    "field": Problem("500 headings with unknown noise", 502),
    "single-index": Problem("Logistic regression on a direction, with 50,000 rows", 40),
    "large-network": Problem("A network of 270 nodes", 808),
    "voxel": Problem("A diffusion tensor from 65 readings", 8),
    "epidemic": Problem("An epidemic's ODE, from 14 counts", 2),
    "lattice": Problem("Lattice gauge theory, with 1,024 SU(3) matrices", 8192),
}
_LIBRARIES = {
    "homjax": "homjax",
    "stan": "CmdStan",
    "stanli": "stanli",
    "nutpie": "nutpie",
    "blackjax": "BlackJAX",
    "numpyro": "NumPyro",
    "mici": "Mici",
    "geosss": "GeoSSS",
}
_VARIANTS = {"direct": "with nothing set", "jit": "under `jit`", "chees": "ChEES", "mclmc": "MCLMC"}


def library(sampler: str) -> str:
    return _LIBRARIES[sampler.partition("-")[0]]


def in_full(sampler: str) -> str:
    """The library, with its algorithm or the form of its mass."""
    variant = sampler.partition("-")[2]
    return f"{library(sampler)} {_VARIANTS.get(variant, variant)}".strip()
