"""Exponentials by diagonalising the Hermitian and anti-Hermitian parts of A = H + K."""

import jax.numpy as jnp
from jax import Array

from homjax.linalg.exponential.default import with_default_derivatives
from homjax.linalg.products import adjoint, matmul


@with_default_derivatives
def _hermitian(H: Array) -> Array:
    values, V = jnp.linalg.eigh(H)
    return matmul(V * jnp.exp(values)[..., None, :], adjoint(V))


@with_default_derivatives
def _anti_hermitian(K: Array) -> Array:
    angles, V = jnp.linalg.eigh(-1j * K)
    # The change from I, so that a small step is not swamped by the rounding in V V†.
    change = matmul(V * jnp.expm1(1j * angles)[..., None, :], adjoint(V))
    return jnp.eye(K.shape[-1], dtype=K.dtype) + (change if jnp.iscomplexobj(K) else change.real)


def _parts(A: Array) -> tuple[Array, Array]:
    return (A + adjoint(A)) / 2, (A - adjoint(A)) / 2


@with_default_derivatives
def diagonalize(A: Array) -> Array:
    """exp(A) = exp(H) exp(K) for a normal matrix, whose parts commute.

    Two Hermitian problems give orthonormal eigenvectors however the eigenvalues of A coincide.
    """
    H, K = _parts(A)
    return matmul(_hermitian(H), _anti_hermitian(K))


def splitting(A: Array) -> Array:
    """exp(K/2) exp(H) exp(K/2), which is exp(A) + O(‖A‖³), and exact for a normal matrix.

    It is undone by −A, and stays on any group whose algebra holds both parts, such as SO(p, q).
    """
    H, K = _parts(A)
    half = _anti_hermitian(K / 2)
    return matmul(half, matmul(_hermitian(H), half))
