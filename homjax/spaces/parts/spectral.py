"""The factor by which `exp` stretches volumes of positive definite matrices.

It is a smooth function of a symmetric matrix, but its eigenvectors are not smooth where
eigenvalues repeat, as they do at the base itself. So its first two derivatives are written out, by
the formulas of Lewis and Sendov for functions of a spectrum.
"""

import math

import jax
import jax.numpy as jnp
from jax import Array

from homjax.linalg.products import matmul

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


def _of_values(values: Array) -> Array:
    gaps = jnp.abs(values[:, None] - values[None]) / 2
    near = gaps < _NEAR
    s, h = jnp.where(near, values[:, None] - values[None], 0) ** 2 / 4, jnp.where(near, 1, gaps)
    series = jnp.zeros_like(s)
    for coefficient in reversed(_SERIES):
        series = s * (coefficient + series)
    direct = h + jnp.log((1 - jnp.exp(-2 * h)) / h) - math.log(2)
    return jnp.sum(jnp.where(near, series, direct)) / 2


@jax.custom_jvp
def log_sinh_ratios(S: Array) -> Array:
    """Σ log(sinh h / h), over the half gaps h between pairs of eigenvalues of a symmetric S."""
    return _of_values(jnp.linalg.eigvalsh(S))


@log_sinh_ratios.defjvp
def _value_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return log_sinh_ratios(*primals), jnp.sum(_gradient(*primals) * tangents[0])


@jax.custom_jvp
def _gradient(S: Array) -> Array:
    values, V = jnp.linalg.eigh(S)
    return matmul(V * jax.grad(_of_values)(values)[None], V.T)


@_gradient.defjvp
def _gradient_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    values, V = jnp.linalg.eigh(*primals)
    E = matmul(matmul(V.T, (tangents[0] + tangents[0].T) / 2), V)
    slopes, curvature = jax.grad(_of_values)(values), jax.hessian(_of_values)(values)

    gaps, own = values[:, None] - values[None], jnp.diagonal(curvature)
    tied = jnp.abs(gaps) < float(jnp.finfo(gaps.dtype).eps) ** (1 / 3)
    quotients = (slopes[:, None] - slopes[None]) / jnp.where(tied, 1, gaps)
    limits = (own[:, None] + own[None]) / 2 - curvature  # 0 on the diagonal
    across = jnp.where(tied, limits, quotients) * E
    along = jnp.diag(jnp.sum(curvature * jnp.diagonal(E)[None], axis=1))
    return _gradient(*primals), matmul(matmul(V, across + along), V.T)
