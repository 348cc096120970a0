"""Schur-Parlett: A = Ω T Ω† with T triangular, and F = exp T from the fact that FT = TF.

The recurrence divides by differences of eigenvalues. As in Davies and Higham, close ones are first
gathered into diagonal blocks, which are exponentiated by a series.
"""

import jax
import jax.numpy as jnp
from jax import Array

from homjax.linalg.exponential.default import default, with_default_derivatives
from homjax.linalg.exponential.domains import is_finite
from homjax.linalg.products import adjoint, matmul


def _leaders(T: Array) -> Array:
    """For each eigenvalue, the index of the rightmost one in its cluster."""
    values = jnp.diagonal(T)
    # Each division amplifies errors by about |Tᵢⱼ| / gap, so "close" widens with the entries.
    close = jnp.maximum(0.1, jnp.max(jnp.abs(jnp.triu(T, 1))) / 2)
    linked = jnp.abs(values[:, None] - values) <= close
    for _ in range((len(T) - 1).bit_length()):
        linked = jnp.any(linked[:, :, None] & linked, axis=1)
    return jnp.argmax(jnp.where(linked, values.real, -jnp.inf), axis=1)


def _gather(T: Array, basis: Array, labels: Array) -> tuple[Array, Array, Array]:
    """Bubble-sort the diagonal of T by label, exchanging neighbours by plane rotations."""
    n = len(T)

    def exchange(step: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        T, basis, labels = state
        i = step % (n - 1)
        pair = jnp.stack([i, i + 1])
        # The eigenvector of the 2 × 2 block for its second eigenvalue becomes the first axis.
        eigenvector = jnp.stack([T[i, i + 1], T[i + 1, i + 1] - T[i, i]])
        x, y = eigenvector / jnp.linalg.norm(eigenvector)
        rotation = jnp.array([[x, -y.conj()], [y, x.conj()]])
        G = jnp.where(labels[i] > labels[i + 1], rotation, jnp.eye(2, dtype=T.dtype))
        T = T.at[pair].set(matmul(adjoint(G), T[pair]))
        T, basis = (X.at[:, pair].set(matmul(X[:, pair], G)) for X in (T, basis))
        return T, basis, labels.at[pair].set(jnp.sort(labels[pair]))

    if n > 1:
        T, basis, labels = jax.lax.fori_loop(0, (n - 1) ** 2, exchange, (T, basis, labels))
    return jnp.triu(T), basis, labels


def _parlett(T: Array, F: Array, in_block: Array) -> Array:
    """Fill in F above its diagonal blocks, a superdiagonal at a time."""
    n, values = len(T), jnp.diagonal(T)
    i = jnp.arange(n)

    def superdiagonal(offset: Array, F: Array) -> Array:
        j = (i + offset) % n
        # (FT − TF)ᵢⱼ, from which only the terms in Fᵢⱼ itself are missing.
        known = jnp.sum(F * T[:, j].T - T * F[:, j].T, axis=1)
        unknown = (i < j) & ~in_block[i, j]
        return F.at[i, j].add(jnp.where(unknown, known / (values - values[j]), 0))

    return jax.lax.fori_loop(1, n, superdiagonal, F)


def _exponential(A: Array) -> Array:
    T, basis = jax.scipy.linalg.schur(A, output="complex")
    values = jnp.diagonal(T)
    T, basis, leaders = _gather(T, basis, _leaders(T))
    in_block, shifts = leaders[:, None] == leaders, values[leaders]
    blocks = jnp.exp(shifts) * default(jnp.where(in_block, T, 0) - jnp.diag(shifts))
    return matmul(matmul(basis, _parlett(T, blocks, in_block)), adjoint(basis))


@with_default_derivatives
def schur(A: Array) -> Array:
    """exp(A) for any square matrix, on CPU only, as JAX's Schur decomposition is."""
    finite = is_finite(A)[..., None, None]
    # Given NaN, LAPACK iterates to its limit before it gives up.
    X = jnp.vectorize(_exponential, signature="(n,n)->(n,n)")(jnp.where(finite, A, 0))
    return jnp.where(finite, X if jnp.iscomplexobj(A) else X.real, jnp.nan)
