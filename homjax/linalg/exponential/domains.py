"""The sets of matrices on which methods are defined, and tests of membership up to rounding."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from homjax.linalg.products import adjoint, matmul, squared_norm

_ROUNDINGS = 100


class Domain(NamedTuple):
    """A set of square matrices. `contains(A, **options)` answers for each matrix of a batch."""

    description: str
    contains: Callable[..., Array]


def frobenius(A: Array) -> Array:
    """√tr(AA†), which bounds the spectral norm."""
    return jnp.sqrt(squared_norm(A, axis=(-2, -1)))


def _negligible(defect: Array, scale: Array) -> Array:
    # Beside the I in exp(A), a defect of a few roundings of 1 is harmless however small A is.
    return defect <= _ROUNDINGS * jnp.finfo(defect.dtype).eps * jnp.maximum(scale, 1)


def is_finite(A: Array, **options: object) -> Array:
    """Whether every entry is finite."""
    return jnp.all(jnp.isfinite(A), axis=(-2, -1))


def _is_anti_hermitian(A: Array) -> Array:
    return _negligible(frobenius(A + adjoint(A)), frobenius(A))


def _is_in_so(A: Array) -> Array:
    return _is_anti_hermitian(A) & _negligible(frobenius(jnp.imag(A)), frobenius(A))


def _is_in_su(A: Array) -> Array:
    trace = jnp.trace(A, axis1=-2, axis2=-1)
    return _is_anti_hermitian(A) & _negligible(jnp.abs(trace), frobenius(A))


def _is_normal(A: Array) -> Array:
    # Without its trace, which adds to the norm but not to the commutator.
    n = A.shape[-1]
    B = A - jnp.trace(A, axis1=-2, axis2=-1)[..., None, None] / n * jnp.eye(n, dtype=A.dtype)
    commutator = matmul(B, adjoint(B)) - matmul(adjoint(B), B)
    size = jnp.maximum(frobenius(B), jnp.finfo(A.dtype).eps)
    return _negligible(frobenius(commutator) / size, frobenius(A))


ANY = Domain("any square matrix", is_finite)
SO = Domain("a real antisymmetric matrix", _is_in_so)
SU = Domain("a traceless anti-Hermitian matrix", _is_in_su)
NORMAL = Domain("a normal matrix (AA† = A†A)", _is_normal)
