"""The mass, from pairs of a displacement Δq and the change of force Δf across it.

On a Gaussian Δf = −HΔq, so the M⁻¹ that solves M⁻¹ Cov(Δf) M⁻¹ = Cov(Δq) is exactly H⁻¹ as soon as
the pairs span the space. The chains need not have mixed, nor found the same mode. With independent
draws it is the estimate of Seyboldt, Carlson and Carpenter's nutpie.

A fit corrects the previous mass, so what few pairs cannot show stays as it was.
"""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from homjax.adaptation.history import Pairs
from homjax.backend import Backend, namespace, product, select
from homjax.dynamics.mass import Dense, Diagonal, LowRank
from homjax.kernels.noise import fixed_normal
from homjax.spaces.base import Space

MASS_CHOICES = ("auto", "dense", "low_rank", "diagonal", "isotropic")

_LARGEST_DENSE = 128
_LARGEST_LOW_RANK = 32_768
_RANK = 24
_OUTSIZE = 5.0  # times the typical size of a pair
_LARGEST_DROP = 1e-4  # of the mass, in one fit
_LEAK = 1e-8  # the share of a direction that may lie along tied generators

Learnt: TypeAlias = Diagonal | Dense | LowRank


def default_structure(space: Space) -> str:
    """The richest structure whose product with a vector costs about as much as a drift."""
    if space.num_generators <= _LARGEST_DENSE:
        return "dense"
    return "low_rank" if space.num_generators <= _LARGEST_LOW_RANK else "diagonal"


def first_mass(structure: str, scale: Any) -> Learnt:
    """The mass for each generator's standard deviation, which tied generators must share."""
    xp = namespace(scale)
    scale = xp.where((scale > 0) & xp.isfinite(scale), scale, 1)
    if structure == "dense":
        return Dense.from_roots(xp.diag(1 / scale), xp.diag(scale))
    if structure == "low_rank":
        rank = min(_RANK, scale.size)
        return LowRank(scale, xp.zeros((scale.size, rank)), xp.ones(rank))
    return Diagonal((xp.full_like(scale, scale.min()) if structure == "isotropic" else scale) ** 2)


def widened(mass: Learnt, factor: Any) -> Learnt:
    """The mass with every standard deviation multiplied by a number."""
    if isinstance(mass, Dense):
        return Dense.from_roots(mass.root / factor, mass.inverse_root * factor)
    if isinstance(mass, LowRank):
        return mass._replace(scale=mass.scale * factor)
    return Diagonal(mass.inverse * factor**2)


def variances(mass: Learnt) -> Any:
    """The diagonal of M⁻¹."""
    if isinstance(mass, LowRank):
        return mass.scale**2 * (1 + (mass.U**2 * (mass.stretch - 1)).sum(axis=1))
    return (mass.diagonal if isinstance(mass, Dense) else mass).inverse


def fit_mass(
    backend: Backend, space: Space, structure: str, previous: Any, pairs: Pairs, counted: Any
) -> Learnt:
    """The mass that suits the pairs at the `counted` times."""
    xp, tied, least = backend.xp, pairs.ties[1], space.least_mass
    tie = backend.averaging(lambda v: space.tie(pairs.frame, v)[0], pairs.ties[0])
    X, F = pairs.displacement, pairs.change
    # Where the force never changes, the diameter sets the scale, or else the distance travelled.
    travelled = xp.mean(xp.sum(xp.where(counted[:, None], X, 0), axis=1) ** 2, axis=0)
    flat = xp.all(F == 0, axis=(0, 1)) & (least == 0) & (travelled > 0)
    X, F = (A.reshape(-1, len(tied)) for A in (X, F + xp.where(flat, 1 / travelled, least) * X))
    usable = (counted & pairs.moved).ravel()

    # The previous frame may have allowed scales that this one must share.
    scale = tie(previous.scale if structure == "low_rank" else xp.sqrt(variances(previous)))
    if structure == "dense":
        # No pair shows a generator that moves nothing, so corrections would compound its error.
        afresh = (space.num_generators > space.dim) & (xp.sum(usable) >= xp.sum(~tied))
        root = xp.where(afresh | tied | tied[:, None], xp.diag(1 / scale), previous.root)
        X, F = product(X, root.T), product(F, backend.decompose("inv", root))
    else:
        X, F = X / scale, F * scale
    X, F, count = _weighted(xp, X, F + _LARGEST_DROP * X, usable)
    rescale = _rescale(xp, xp.sum if structure == "isotropic" else tie, X, F)
    if structure in ("diagonal", "isotropic"):
        return _sound(xp, Diagonal((scale * rescale) ** 2), previous)

    X, F, dim = xp.where(tied, 0, X / rescale), xp.where(tied, 0, F * rescale), xp.sum(~tied)
    enough = (dim > 1) & (count >= xp.minimum(dim, _LARGEST_DENSE))
    if structure == "dense":
        return _sound(
            xp, _dense(backend, root / rescale[:, None], X, F, count, tied, enough), previous
        )
    # Unless the directions in use stay orthonormal, momenta would be drawn for another mass.
    kept = xp.where(_leaks(xp, previous.U, tied), 1, previous.stretch)
    old = LowRank(scale * xp.where(xp.any(kept != 1), 1, rescale), previous.U, kept)
    mass = backend.when(enough, lambda: _low_rank(backend, scale * rescale, X, F, count, tied), old)
    return _sound(xp, mass._replace(U=xp.where(tied[:, None], 0, mass.U)), previous)


def _sound(xp: Any, mass: Learnt, previous: Learnt) -> Learnt:
    """A mass that overflowed gives way to one for the same scale everywhere, fit for any frame."""
    spread = variances(mass)
    structure = {Dense: "dense", LowRank: "low_rank", Diagonal: "diagonal"}[type(mass)]
    plain = first_mass(structure, xp.full_like(spread, xp.sqrt(xp.min(variances(previous)))))
    return select(xp.all((spread > 1e-36) & (spread < 1e36)), mass, plain)


def _weighted(xp: Any, X: Any, F: Any, usable: Any) -> tuple[Any, Any, Any]:
    """Outsize pairs are scaled down, lest a few from the neck of a funnel drown the rest."""
    size = xp.sqrt(xp.sum(X**2 + F**2, axis=1))
    usable = usable & (size > 0) & xp.isfinite(size)
    typical = xp.exp(xp.sum(xp.where(usable, xp.log(size), 0)) / xp.sum(usable))
    size = xp.maximum(size, _OUTSIZE * typical)[:, None]
    return *select(usable, (X / size, F / size), (0.0, 0.0)), xp.sum(usable).astype(X.dtype)


def _rescale(xp: Any, pool: Callable, X: Any, F: Any) -> Any:
    ratio = pool(xp.sum(X**2, axis=0)) / pool(xp.sum(F**2, axis=0))
    return xp.where((ratio > 0) & xp.isfinite(ratio), xp.sqrt(xp.sqrt(ratio)), 1)


def _leaks(xp: Any, U: Any, tied: Any) -> Any:
    return ~(xp.sum(xp.where(tied[:, None], U, 0) ** 2, axis=0) < _LEAK)


def _dense(
    backend: Backend, root: Any, X: Any, F: Any, count: Any, tied: Any, enough: Any
) -> Dense:
    """`root` is upper triangular, and stays so. Any of its rows and columns can then be cut."""
    xp, eye = backend.xp, np.eye(len(tied))

    def corrected() -> Any:
        U, stretch = _correlations(backend, X, F, count, xp.sum(~tied), eye * tied)
        M = eye + xp.where(tied | tied[:, None], 0, product(U * (1 / stretch - 1), U.T))
        return product(backend.decompose("cholesky", M).T, root)

    root = backend.when(enough, corrected, root)
    return Dense.from_roots(root, backend.decompose("inv", root))


def _low_rank(backend: Backend, scale: Any, X: Any, F: Any, count: Any, tied: Any) -> LowRank:
    """The correction within the subspace in which XᵀX and FᵀF differ most."""
    xp, dim = backend.xp, backend.xp.sum(~tied)
    basis = product((X - F).T, fixed_normal(len(X), min(_RANK, len(tied))).astype(X.dtype))
    for _ in range(3):
        difference = product(X.T, product(X, basis)) - product(F.T, product(F, basis))
        basis = backend.decompose("qr", difference)[0]
    # A few extreme directions drag the diagonal with them, which the rest must not suffer.
    whole = xp.stack([xp.sum(X**2), xp.sum(F**2)])
    X, F = product(X, basis), product(F, basis)
    rest = whole - xp.stack([xp.sum(X**2), xp.sum(F**2)])
    resolved = xp.all(rest > 100 * np.finfo(X.dtype).eps * whole) & (dim > 2 * _RANK)
    bulk = xp.where(resolved, (rest[0] / rest[1]) ** 0.25, 1)
    white = product(basis.T * tied, basis)
    U, stretch = _correlations(backend, X / bulk, F * bulk, count, dim, white, whole[0])
    U = product(basis, U)
    return LowRank(scale * xp.where(tied, 1, bulk), U, xp.where(_leaks(xp, U, tied), 1, stretch))


def _correlations(
    backend: Backend, X: Any, F: Any, count: Any, dim: Any, white: Any, total: Any = None
) -> tuple[Any, Any]:
    """Directions and stretches of M⁻¹. Stretches that noise could explain become 1.

    Tied generators have no pairs. They count as `white`, or rounding would give them stretches.
    `total` is the sum of squares of the displacements, over all `dim` generators.
    """
    xp, size, dim = backend.xp, X.shape[1], dim.astype(X.dtype)
    unit = xp.sqrt((xp.sum(X**2) if total is None else total) / dim)
    X, F = X / unit, F / unit
    ridge = 0.1 * xp.exp(-6 * xp.maximum(count / dim - 1, 0)) + 10 * size * np.finfo(X.dtype).eps
    prior = white + ridge * np.eye(size)
    L = backend.decompose("cholesky", product(X.T, X) + prior)
    values, V = backend.decompose("eigh", product(L.T, product(product(F.T, F) + prior, L)))
    root = product(L, V) / xp.sqrt(xp.sqrt(xp.maximum(values, ridge**2)))
    stretch, U = backend.decompose("eigh", product(root, root.T))

    # Two sample covariances differ by the Marchenko-Pastur edge, less what the samples share.
    shared = xp.sum(X * F) / xp.sum(product(F, root) ** 2)
    noise = 2 * xp.maximum(1 - shared**2, 0) * dim / count + 0.01
    logs = xp.log(xp.maximum(stretch, ridge))
    logs = xp.sign(logs) * xp.sqrt(xp.maximum(logs**2 - noise, 0))
    return select(xp.all(xp.isfinite(logs)), (U, xp.exp(logs)), (0.0, 1.0))
