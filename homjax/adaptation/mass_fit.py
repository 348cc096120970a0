"""The mass, from pairs of a displacement Δq and the change of force Δf across it.

On a Gaussian Δf = −HΔq, so the M⁻¹ that solves M⁻¹ Cov(Δf) M⁻¹ = Cov(Δq) is exactly H⁻¹ as soon as
the pairs span the space. The chains need not have mixed, nor found the same mode. With independent
draws it is the estimate of Seyboldt, Carlson and Carpenter's nutpie.

A fit corrects the previous mass, so what few pairs cannot show stays as it was. Throughout, X has
the displacements and F the changes of force, with axes (pair, generator).
"""

from collections.abc import Callable
from types import ModuleType
from typing import NamedTuple, TypeAlias

import numpy as np
from jax import Array

from homjax.adaptation.history import Pairs
from homjax.backend import Backend, namespace, product, select
from homjax.dynamics.mass import Dense, Diagonal, LowRank
from homjax.kernels.noise import fixed_normal
from homjax.spaces.base import Space
from homjax.spaces.geometry import has_idle_generators

MASS_CHOICES = ("auto", "dense", "low_rank", "diagonal", "isotropic")

_LARGEST_DENSE = 128
_LARGEST_LOW_RANK = 32_768
_RANK = 24
_OUTSIZE = 5.0  # times the typical size of a pair
_LARGEST_DROP = 1e-4  # of the mass, in one fit
_LEAK = 1e-8  # the share of a direction that may lie along tied generators
_SOUND_VARIANCES = 1e-36, 1e36  # which float32 holds
_SUBSPACE_ITERATIONS = 3
_RESOLVED = 100  # epsilons of a sum of squares
# The ridge of a fit with as many pairs as generators, and how fast it falls with more.
_RIDGE, _RIDGE_DECAY = 0.1, 6
_LEAST_NOISE = 0.01  # in the squared logarithm of a stretch

Learnt: TypeAlias = Diagonal | Dense | LowRank


class _Sample(NamedTuple):
    """The pairs, in the units of the mass that is being corrected."""

    X: Array
    F: Array
    size: Array  # how many are usable. The others are zero.


def default_structure(space: Space) -> str:
    """The richest structure whose product with a vector costs about as much as a drift."""
    if space.num_generators <= _LARGEST_DENSE:
        return "dense"
    return "low_rank" if space.num_generators <= _LARGEST_LOW_RANK else "diagonal"


def first_mass(structure: str, scale: Array) -> Learnt:
    """The mass for each generator's standard deviation, which tied generators must share."""
    xp = namespace(scale)
    scale = xp.where((scale > 0) & xp.isfinite(scale), scale, 1)
    if structure == "dense":
        return Dense.from_roots(xp.diag(1 / scale), xp.diag(scale))
    if structure == "low_rank":
        rank = min(_RANK, scale.size)
        return LowRank(scale, xp.zeros((scale.size, rank)), xp.ones(rank))
    return Diagonal((xp.full_like(scale, scale.min()) if structure == "isotropic" else scale) ** 2)


def widened(mass: Learnt, factor: Array) -> Learnt:
    """The mass with every standard deviation multiplied by a number."""
    if isinstance(mass, Dense):
        assert mass.inverse_root is not None
        return Dense.from_roots(mass.root / factor, mass.inverse_root * factor)
    if isinstance(mass, LowRank):
        return mass._replace(scale=mass.scale * factor)
    return Diagonal(mass.inverse * factor**2)


def variances(mass: Learnt) -> Array:
    """The diagonal of M⁻¹."""
    if isinstance(mass, LowRank):
        return mass.scale**2 * (1 + (mass.U**2 * (mass.stretch - 1)).sum(axis=1))
    return (mass.diagonal if isinstance(mass, Dense) else mass).inverse


def fit_mass(
    backend: Backend, space: Space, structure: str, previous: Learnt, pairs: Pairs, counted: Array
) -> Learnt:
    """The mass that suits the pairs at the `counted` times."""
    xp, tied = backend.xp, pairs.tied
    tie = backend.averaging(lambda v: space.tie(pairs.frame, v)[0], pairs.averaged)
    X, F = _bounded_pairs(xp, space, pairs, counted)
    usable = (counted & pairs.moved).ravel()

    # The previous frame may have allowed scales that this one must share.
    scale = tie(previous.scale if isinstance(previous, LowRank) else xp.sqrt(variances(previous)))
    if isinstance(previous, Dense):
        # No pair shows a generator that moves nothing, so corrections would compound its error.
        afresh = has_idle_generators(space) & (xp.sum(usable) >= xp.sum(~tied))
        root = xp.where(afresh | tied | tied[:, None], xp.diag(1 / scale), previous.root)
        X, F = product(X, root.T), product(F, backend.decompose("inv", root))
    else:
        X, F = X / scale, F * scale
    sample = _weighted(xp, X, F + _LARGEST_DROP * X, usable)
    rescale = _rescale(xp, xp.sum if structure == "isotropic" else tie, sample)
    if isinstance(previous, Diagonal):
        return _sound(xp, Diagonal((scale * rescale) ** 2), previous)

    # What is left to explain are correlations, of which tied generators have none.
    X, F = xp.where(tied, 0, sample.X / rescale), xp.where(tied, 0, sample.F * rescale)
    sample = sample._replace(X=X, F=F)
    dim = xp.sum(~tied)
    enough = (dim > 1) & (sample.size >= xp.minimum(dim, _LARGEST_DENSE))
    if isinstance(previous, Dense):
        return _sound(xp, _dense(backend, root / rescale[:, None], sample, tied, enough), previous)

    # Unless the directions in use stay orthonormal, momenta would be drawn for another mass.
    kept = xp.where(_leaks(xp, previous.U, tied), 1, previous.stretch)
    old = LowRank(scale * xp.where(xp.any(kept != 1), 1, rescale), previous.U, kept)
    mass = backend.when(enough, lambda: _low_rank(backend, scale * rescale, sample, tied), old)
    return _sound(xp, mass._replace(U=xp.where(tied[:, None], 0, mass.U)), previous)


def _bounded_pairs(
    xp: ModuleType, space: Space, pairs: Pairs, counted: Array
) -> tuple[Array, Array]:
    """Where the force never changes, the diameter sets the scale, or else the way travelled."""
    X, F, least = pairs.displacement, pairs.change, space.least_mass
    travelled = xp.mean(xp.sum(xp.where(counted[:, None], X, 0), axis=1) ** 2, axis=0)
    flat = xp.all(F == 0, axis=(0, 1)) & (least == 0) & (travelled > 0)
    F = F + xp.where(flat, 1 / travelled, least) * X
    return X.reshape(-1, len(least)), F.reshape(-1, len(least))


def _sound(xp: ModuleType, mass: Learnt, previous: Learnt) -> Learnt:
    """A mass that overflowed gives way to one for the same scale everywhere, fit for any frame."""
    spread = variances(mass)
    structure = {Dense: "dense", LowRank: "low_rank", Diagonal: "diagonal"}[type(mass)]
    plain = first_mass(structure, xp.full_like(spread, xp.sqrt(xp.min(variances(previous)))))
    least, most = _SOUND_VARIANCES
    return select(xp.all((spread > least) & (spread < most)), mass, plain)


def _weighted(xp: ModuleType, X: Array, F: Array, usable: Array) -> _Sample:
    """Outsize pairs are scaled down, lest a few from the neck of a funnel drown the rest."""
    norm = xp.sqrt(xp.sum(X**2 + F**2, axis=1))
    usable = usable & (norm > 0) & xp.isfinite(norm)
    typical = xp.exp(xp.sum(xp.where(usable, xp.log(norm), 0)) / xp.sum(usable))
    norm = xp.maximum(norm, _OUTSIZE * typical)[:, None]
    size = xp.sum(usable).astype(X.dtype)
    return _Sample(select(usable, X / norm, 0.0), select(usable, F / norm, 0.0), size)


def _rescale(xp: ModuleType, pool: Callable[[Array], Array], sample: _Sample) -> Array:
    ratio = pool(xp.sum(sample.X**2, axis=0)) / pool(xp.sum(sample.F**2, axis=0))
    return xp.where((ratio > 0) & xp.isfinite(ratio), xp.sqrt(xp.sqrt(ratio)), 1)


def _leaks(xp: ModuleType, U: Array, tied: Array) -> Array:
    return ~(xp.sum(xp.where(tied[:, None], U, 0) ** 2, axis=0) < _LEAK)


def _dense(backend: Backend, root: Array, sample: _Sample, tied: Array, enough: Array) -> Dense:
    """`root` is upper triangular, and stays so. Any of its rows and columns can then be cut."""
    xp, eye = backend.xp, np.eye(len(tied))

    def corrected() -> Array:
        total = xp.sum(sample.X**2)
        U, stretch = _correlations(backend, sample, xp.sum(~tied), tied * eye, total)
        M = eye + xp.where(tied | tied[:, None], 0, product(U * (1 / stretch - 1), U.T))
        return product(backend.decompose("cholesky", M).T, root)

    root = backend.when(enough, corrected, root)
    return Dense.from_roots(root, backend.decompose("inv", root))


def _low_rank(backend: Backend, scale: Array, sample: _Sample, tied: Array) -> LowRank:
    """The correction within the subspace in which XᵀX and FᵀF differ most."""
    xp, X, F = backend.xp, sample.X, sample.F
    dim = xp.sum(~tied)
    basis = product((X - F).T, fixed_normal(len(X), min(_RANK, len(tied))).astype(X.dtype))
    for _ in range(_SUBSPACE_ITERATIONS):
        difference = product(X.T, product(X, basis)) - product(F.T, product(F, basis))
        basis, _ = backend.decompose("qr", difference)

    # A few extreme directions drag the diagonal with them, which the rest must not suffer.
    whole_X, whole_F = xp.sum(X**2), xp.sum(F**2)
    X, F = product(X, basis), product(F, basis)
    rest_X, rest_F = whole_X - xp.sum(X**2), whole_F - xp.sum(F**2)
    rounding = _RESOLVED * np.finfo(X.dtype).eps
    resolved = (rest_X > rounding * whole_X) & (rest_F > rounding * whole_F) & (dim > 2 * _RANK)
    bulk = xp.where(resolved, (rest_X / rest_F) ** 0.25, 1)

    within = _Sample(X / bulk, F * bulk, sample.size)
    U, stretch = _correlations(backend, within, dim, product(basis.T * tied, basis), whole_X)
    U = product(basis, U)
    return LowRank(scale * xp.where(tied, 1, bulk), U, xp.where(_leaks(xp, U, tied), 1, stretch))


def _correlations(
    backend: Backend, sample: _Sample, dim: Array, white: Array, total: Array
) -> tuple[Array, Array]:
    """Directions and stretches of M⁻¹. Stretches that noise could explain become 1.

    Tied generators have no pairs. They count as `white`, or rounding would give them stretches.
    `total` is the sum of squares of the displacements, over all `dim` generators.
    """
    xp, width, dtype = backend.xp, sample.X.shape[1], sample.X.dtype
    dim = dim.astype(dtype)
    unit = xp.sqrt(total / dim)
    X, F = sample.X / unit, sample.F / unit
    surplus = xp.maximum(sample.size / dim - 1, 0)
    ridge = _RIDGE * xp.exp(-_RIDGE_DECAY * surplus) + 10 * width * np.finfo(dtype).eps
    prior = white + ridge * np.eye(width)
    L = backend.decompose("cholesky", product(X.T, X) + prior)
    values, V = backend.decompose("eigh", product(L.T, product(product(F.T, F) + prior, L)))
    root = product(L, V) / xp.sqrt(xp.sqrt(xp.maximum(values, ridge**2)))
    stretch, U = backend.decompose("eigh", product(root, root.T))

    # Two sample covariances differ by the Marchenko-Pastur edge, less what the samples share.
    shared = xp.sum(X * F) / xp.sum(product(F, root) ** 2)
    noise = 2 * xp.maximum(1 - shared**2, 0) * dim / sample.size + _LEAST_NOISE
    logs = xp.log(xp.maximum(stretch, ridge))
    logs = xp.sign(logs) * xp.sqrt(xp.maximum(logs**2 - noise, 0))
    return select(xp.all(xp.isfinite(logs)), (U, xp.exp(logs)), (0.0, 1.0))
