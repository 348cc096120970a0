"""Logarithms of unit vectors, rotations, unitary and positive definite matrices.

Each is accurate up to the cut locus, and has derivatives of every order where eigenvalues repeat.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from homjax.linalg.exponential.default import default
from homjax.linalg.exponential.derivatives import apply_reversibly
from homjax.linalg.orthonormal import polar
from homjax.linalg.products import adjoint, matmul, squared_norm


def arc(cos: Array, sin: Array) -> Array:
    """The vector along `sin` whose length is the angle of (cos, |sin|). Their scale is free."""
    eps = jnp.finfo(sin.dtype).eps
    # At the antipode every direction is right, so take the first.
    sin = jnp.where((cos < 0) & (squared_norm(sin) < eps**2), eps * jnp.eye(1, sin.size)[0], sin)
    s = squared_norm(sin)
    near = (cos > 0) & (s < 1e-4 * cos**2)
    # The unused branch must stay finite too: `where` multiplies its derivative by zero.
    length, adjacent = jnp.sqrt(jnp.where(near, 1, s)), jnp.where(near, cos, 1)
    z = s / adjacent**2
    series = (1 - z * (1 / 3 - z * (1 / 5 - z / 7))) / adjacent
    return sin * jnp.where(near, series, jnp.arctan2(length, cos) / length)


def rotation_vector(R: Array) -> Array:
    """The axis of a 3 × 3 rotation times its angle, from the largest row of 4 q qᵀ (Shepperd)."""
    (a, b, c), (d, e, f), (g, h, i) = R
    rows = [
        (1 + a + e + i, h - f, c - g, d - b),
        (h - f, 1 + a - e - i, b + d, c + g),
        (c - g, b + d, 1 - a + e - i, f + h),
        (d - b, c + g, f + h, 1 - a - e + i),
    ]
    q, largest = jnp.stack(rows[0]), rows[0][0]
    for j in 1, 2, 3:
        q = jnp.where(rows[j][j] > largest, jnp.stack(rows[j]), q)
        largest = jnp.maximum(largest, rows[j][j])
    q = jnp.where(q[0] < 0, -q, q)
    return 2 * arc(q[0], q[1:])


def _inverts_exp(*, hermitian: bool) -> Callable[[Callable], Callable[[Array], Array]]:
    """Differentiate a logarithm L, Hermitian or anti-Hermitian, through exp L = A."""

    def decorate(logarithm: Callable[[Array], Array]) -> Callable[[Array], Array]:
        wrapped = jax.custom_jvp(logarithm)

        @wrapped.defjvp
        def jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
            L, unit = wrapped(*primals), 1 if hermitian else 1j
            values, V = jnp.linalg.eigh(jax.lax.stop_gradient(L) / unit)
            half = unit * (values[:, None] - values) / 2
            slopes = jnp.exp(unit * values + half) * jnp.where(half == 0, 1, jnp.sinh(half) / half)

            def solve(_: Callable, E: Array) -> Array:
                dL = matmul(matmul(V, matmul(matmul(adjoint(V), E), V) / slopes), adjoint(V))
                return dL if jnp.iscomplexobj(L) else dL.real

            return L, jax.lax.custom_linear_solve(
                lambda E: jax.jvp(default, (L,), (E,))[1], tangents[0], solve
            )

        batched = jnp.vectorize(wrapped, signature="(n,n)->(n,n)")
        return lambda A: apply_reversibly(batched, A)

    return decorate


@_inverts_exp(hermitian=True)
def _log_positive(A: Array) -> Array:
    U, sizes, _ = jnp.linalg.svd(jnp.linalg.cholesky(A))
    return matmul(U * (2 * jnp.log(sizes)), U.T)


def log_gram(F: Array) -> Array:
    """log F Fᵀ. It is formed where it is nearly diagonal, so that small eigenvalues survive."""
    # The SVD keeps the small directions of rows in very different units only if the largest lead.
    order = jnp.argsort(-jnp.max(jnp.abs(F), axis=1))
    U = jnp.linalg.svd(jax.lax.stop_gradient(F)[order])[0][jnp.argsort(order)]
    graded = matmul(U.T, F)
    return matmul(matmul(U, _log_positive(matmul(graded, graded.T))), U.T)


def _widest_gap(values: Array, low: float, high: float) -> Array:
    """The middle of the widest part of [low, high] that holds none of the values."""
    ends = jnp.sort(jnp.concatenate([jnp.clip(values, low, high), jnp.array([low, high])]))
    i = jnp.argmax(jnp.diff(ends))
    return (ends[i] + ends[i + 1]) / 2


def _eigenangles(U: Array) -> tuple[Array, Array]:
    """From the Cayley transform, which is Hermitian, with its pole far from every eigenvalue."""
    cosines = jnp.clip(jnp.linalg.eigvalsh((U + adjoint(U)) / 2), -1, 1)
    pole = jnp.exp(1j * _widest_gap(jnp.arccos(cosines), 0, math.pi)) * jnp.eye(len(U))
    V = jnp.linalg.eigh(1j * jnp.linalg.solve(pole - U, pole + U))[1]
    return jnp.angle(jnp.sum(jnp.conj(V) * matmul(U, V), axis=0)), V


@_inverts_exp(hermitian=False)
def log_unitary(U: Array) -> Array:
    """The shortest anti-Hermitian logarithm."""
    angles, V = _eigenangles(U)
    return matmul(V * (1j * angles), adjoint(V))


@_inverts_exp(hermitian=False)
def log_special_unitary(U: Array) -> Array:
    """The shortest traceless one: whole turns in the trace come off the most extreme angles."""
    angles, V = _eigenangles(U)
    turns, rank = jnp.round(jnp.sum(angles) / (2 * math.pi)), jnp.argsort(jnp.argsort(angles))
    angles += 2 * math.pi * (1.0 * (rank < -turns) - (rank >= len(U) - turns))
    return matmul(V * (1j * angles), adjoint(V))


@_inverts_exp(hermitian=False)
def log_rotation(R: Array) -> Array:
    """The shortest real antisymmetric logarithm.

    In each plane of rotation it is θ/sin θ times the antisymmetric part of R. Planes that turn
    nearly half way are measured from the half turn instead, where that ratio has no pole.
    """
    n = len(R)
    cos, V = jnp.linalg.eigh((R + R.T) / 2)
    far = cos < _widest_gap(cos, -0.8, 0)
    angle = jnp.arccos(jnp.clip(jnp.where(far, -cos, cos), -1, 1))
    root = jax.lax.rsqrt(jnp.sinc(angle / math.pi))
    K = matmul(matmul(V.T, R - R.T), V) * root * root[:, None]
    K, both_far = (K - K.T) / 4, far & far[:, None]
    generic = np.random.default_rng(0).standard_normal((n, n)).astype(R.dtype)

    def refine(_: int, J: Array) -> Array:
        J = polar(jnp.where(both_far, J, jnp.diag(1.0 * ~far)))
        # Rounding leaves no sense to planes that turn exactly half way, and then any will do.
        J = (J - J.T) / 2
        lost = jnp.eye(n) + matmul(J, J)
        return J + matmul(matmul(lost, generic - generic.T), lost)

    J = jax.lax.fori_loop(0, 4, refine, K)  # A quarter turn in each far plane.
    L = jnp.where(far == far[:, None], jnp.where(both_far, math.pi * J - K, K), 0)
    return matmul(matmul(V, L), V.T)
