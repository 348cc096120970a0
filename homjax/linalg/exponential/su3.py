"""The closed form on su(3), in the variables of Morningstar and Peardon.

Q = −iA is Hermitian and traceless, so Q³ = c₁Q + c₀ and exp(iQ) = f₀ + f₁Q + f₂Q². Its eigenvalues
are 2u and −u ± w. With 2u the largest in magnitude, which is never repeated unless Q = 0, both u
and w² are smooth in Q, and nothing below depends on w except through w².
"""

import math

import jax
import jax.numpy as jnp
from jax import Array

from homjax.linalg import planes
from homjax.linalg.exponential.default import scale_and_square, with_default_derivatives
from homjax.linalg.products import matmul, squared_norm
from homjax.linalg.series import ratios
from homjax.platforms import by_platform

_NEAR_ZERO = 0.05  # of c₁; the eigenvalues are then below 0.26


def _series(c0: Array, c1: Array) -> list[Array]:
    """The f's of the Taylor series, by Horner's rule modulo Q³ = c₁Q + c₀."""
    degree = 8 if c0.dtype == jnp.float32 else 14
    f0 = f1 = f2 = jnp.zeros_like(c0)
    for j in reversed(range(degree + 1)):
        f0, f1, f2 = 1j**j / math.factorial(j) + c0 * f2, f0 + c1 * f2, f1
    return [f0, f1, f2]


def _isolated_root(c0: Array, c1: Array) -> Array:
    """The root of x³ = c₁x + c₀ that is largest in magnitude."""
    radius = jnp.where(c0 < 0, -2, 2) * jnp.sqrt(c1 / 3)
    r = 4 * c0 / radius**3
    # y = cos(arccos(r) / 3) by Newton's method on 4y³ − 3y = r, which is untroubled when rounding
    # puts r above 1. The guess is right to 4e-4, and each step doubles the digits.
    y = 0.8662 + r * (0.1605 - 0.0270 * r)
    for _ in range(2 if c0.dtype == jnp.float32 else 3):
        y = (8 * y**3 + r) / (12 * y**2 - 3)
    return radius * y


def _spectral(Q: Array, Q2: Array, c0: Array, c1: Array) -> list[Array]:
    """The f's of e^(2iu) P + e^(−iu) (cos w (I − P) + i (sin w / w) B).

    P projects onto the eigenvalue 2u, and B = Q + u − 3uP has the eigenvalues 0 and ±w.
    """
    u = _isolated_root(c0, c1) / 2
    inverse_gaps = 1 / (12 * u**2 - c1)
    P = [(4 * u**2 - c1) * inverse_gaps, 2 * u * inverse_gaps, inverse_gaps]
    B = [u - 3 * u * P[0], 1 - 3 * u * P[1], -3 * u * P[2]]
    # w² is also c₁ − 3u², which cancels when two eigenvalues of a large Q are close.
    cos, sinc, _ = ratios(_half_squared_norm(_combine(B, Q, Q2)))
    phase = jax.lax.complex(jnp.cos(u), -jnp.sin(u))
    on_P, on_B = jnp.conj(phase) ** 2 - phase * cos, 1j * phase * sinc
    f0, f1, f2 = (on_P * p + on_B * b for p, b in zip(P, B, strict=True))
    return [f0 + phase * cos, f1, f2]


def _combine(f: list[Array], Q: Array, Q2: Array) -> Array:
    f0, f1, f2 = (coefficient[..., None, None] for coefficient in f)
    return f0 * jnp.eye(3, dtype=Q.dtype) + (f1 * Q + f2 * Q2)


def _half_squared_norm(X: Array) -> Array:
    return squared_norm(X, axis=(-2, -1)) / 2


# Differentiating the formula itself is slower, both to compile and to run.
@with_default_derivatives
def su3(A: Array) -> Array:
    """exp(A) on su(3), from one product and elementwise operations."""
    return _closed_form(A)


@with_default_derivatives
def quickest_su3(A: Array) -> Array:
    """The same, but for many matrices on a CPU, where the default's series is quicker."""
    if planes.suits(A):
        return by_platform(A, cpu=scale_and_square, other=_closed_form)
    return _closed_form(A)


def _closed_form(A: Array) -> Array:
    Q = -1j * A
    Q2 = matmul(Q, Q)
    c0, c1 = jnp.sum(jnp.real(Q2 * jnp.conj(Q)), axis=(-2, -1)) / 3, _half_squared_norm(Q)
    near = c1 < _NEAR_ZERO
    series, spectral = _series(c0, c1), _spectral(Q, Q2, c0, jnp.where(near, 1, c1))
    X = _combine([jnp.where(near, a, b) for a, b in zip(series, spectral, strict=True)], Q, Q2)
    return X if jnp.iscomplexobj(A) else jnp.real(X)
