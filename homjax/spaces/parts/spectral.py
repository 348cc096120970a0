"""The factors by which `exp` stretches volumes on spaces of matrices.

Each is a smooth function of a Hermitian matrix, but its eigenvectors are not smooth where
eigenvalues repeat, as they do at the base itself. So its first two derivatives are written out, by
the formulas of Lewis and Sendov for functions of a spectrum.
"""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from homjax.linalg.products import adjoint, matmul
from homjax.linalg.series import ratios

OfValues = Callable[[Array], Array]  # a symmetric function of eigenvalues

_NEAR = 0.5  # a half gap, below which the series is good to rounding
# Of log(sinh h / h), in powers of h².
_SERIES = (
    1 / 6,
    -1 / 180,
    1 / 2835,
    -1 / 37800,
    1 / 467775,
    -691 / 3831077250,
    2 / 127702575,
    -3617 / 2605132530000,
    43867 / 350813659321125,
)
_SINE_TERMS = 20  # of sin²θ in powers of θ², which is then good to rounding up to θ = π


def log_sinh_ratios(S: Array) -> Array:
    """Σ log(sinh h / h), over the half gaps h between pairs of eigenvalues of a symmetric S."""
    return _spectral(_of_positive_definite, S)


def log_rotation_stretch(A: Array) -> Array:
    """On SO(n), at an antisymmetric A."""
    return _spectral(_of_rotation, 1j * A)


def log_unitary_stretch(A: Array) -> Array:
    """On U(n) or SU(n), at an anti-Hermitian A."""
    return _spectral(_of_unitary, 1j * A)


def log_subspace_stretch(B: Array) -> Array:
    """On a Grassmann manifold, at coordinates (n − k, k), whose singular values are angles."""
    B = B if B.shape[0] >= B.shape[1] else B.T
    excess = B.shape[0] - B.shape[1]
    return _spectral(functools.partial(_of_subspace, excess), matmul(B.T, B))


def _of_positive_definite(values: Array) -> Array:
    gaps = jnp.abs(values[:, None] - values[None]) / 2
    near = gaps < _NEAR
    s, h = jnp.where(near, values[:, None] - values[None], 0) ** 2 / 4, jnp.where(near, 1, gaps)
    series = jnp.zeros_like(s)
    for coefficient in reversed(_SERIES):
        series = s * (coefficient + series)
    direct = h + jnp.log((1 - jnp.exp(-2 * h)) / h) - math.log(2)
    return jnp.sum(jnp.where(near, series, direct)) / 2


def _of_rotation(values: Array) -> Array:
    sums = (values[:, None] + values[None])[np.triu_indices(len(values), 1)]
    return jnp.sum(_log_sinc(sums**2 / 4))


def _of_unitary(values: Array) -> Array:
    return jnp.sum(_log_sinc((values[:, None] - values[None]) ** 2 / 4))


def _of_subspace(excess: int, squares: Array) -> Array:
    """Each pair of angles gives (sin²α − sin²β)/(α² − β²), by Horner's rule for that quotient."""
    first, second = (squares[index] for index in np.triu_indices(len(squares), 1))
    partial, quotient = jnp.zeros_like(first), jnp.zeros_like(first)
    for m in range(_SINE_TERMS, 0, -1):
        partial = first * partial - (-4) ** m / (2 * math.factorial(2 * m))
        quotient = second * quotient + partial
    return excess * jnp.sum(_log_sinc(squares)) + jnp.sum(jnp.log(jnp.abs(quotient)))


def _log_sinc(square: Array) -> Array:
    return jnp.log(jnp.abs(ratios(square).sinc))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _spectral(of_values: OfValues, S: Array) -> Array:
    return of_values(jnp.linalg.eigvalsh(S))


@_spectral.defjvp
def _value_jvp(
    of_values: OfValues, primals: tuple[Array], tangents: tuple[Array]
) -> tuple[Array, Array]:
    change = jnp.sum(jnp.conj(_gradient(of_values, *primals)) * tangents[0]).real
    return _spectral(of_values, *primals), change


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _gradient(of_values: OfValues, S: Array) -> Array:
    values, V = jnp.linalg.eigh(S)
    return matmul(V * jax.grad(of_values)(values)[None], adjoint(V))


@_gradient.defjvp
def _gradient_jvp(
    of_values: OfValues, primals: tuple[Array], tangents: tuple[Array]
) -> tuple[Array, Array]:
    values, V = jnp.linalg.eigh(*primals)
    E = matmul(matmul(adjoint(V), (tangents[0] + adjoint(tangents[0])) / 2), V)
    slopes, curvature = jax.grad(of_values)(values), jax.hessian(of_values)(values)

    gaps, own = values[:, None] - values[None], jnp.diagonal(curvature)
    tied = jnp.abs(gaps) < float(jnp.finfo(gaps.dtype).eps) ** (1 / 3)
    quotients = (slopes[:, None] - slopes[None]) / jnp.where(tied, 1, gaps)
    limits = (own[:, None] + own[None]) / 2 - curvature  # 0 on the diagonal
    across = jnp.where(tied, limits, quotients) * E
    along = jnp.diag(jnp.sum(curvature * jnp.diagonal(E)[None], axis=1))
    return _gradient(of_values, *primals), matmul(matmul(V, across + along), adjoint(V))
