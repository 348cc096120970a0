"""Rodrigues' formula on each invariant plane of A in so(n), in real arithmetic.

With Pⱼ the projector onto the eigenvalue θⱼ² of S = −A²,

    exp A = Σ (cos θⱼ + (sin θⱼ / θⱼ) A) Pⱼ.

Lagrange's products for Pⱼ divide by the gaps between eigenvalues, so neither form here uses them
as they stand. Both work with A², so their error grows as ‖A‖² roundings.
"""

import jax.numpy as jnp
from jax import Array

from homjax.linalg.exponential.default import with_default_derivatives
from homjax.linalg.products import adjoint, matmul, squared_norm
from homjax.linalg.series import ratios


@with_default_derivatives
def so5(A: Array) -> Array:
    """exp(A) on so(4) and so(5), whose two angles are the roots of a quadratic."""
    identity = jnp.eye(A.shape[-1], dtype=A.dtype)
    S = -matmul(A, A)
    mean = squared_norm(A, axis=(-2, -1))[..., None, None] / 4
    spread = squared_norm(S, axis=(-2, -1))[..., None, None] / 4 - mean**2  # the paper's Δ / 16
    # Σ g(θ±²) P± is the line through g at θ±² = mean ± gap. Where the roots meet, holding them
    # this far apart keeps the slope finite and moves the line by one rounding.
    gap = jnp.sqrt(jnp.maximum(spread, jnp.finfo(A.dtype).eps * (1 + mean)))
    upper, lower = ratios(mean + gap), ratios(mean - gap, any_sign=True)
    difference = (S - mean * identity) / gap  # P₊ − P₋, wherever A is not zero

    def line(at_upper: Array, at_lower: Array) -> Array:
        return (at_upper + at_lower) / 2 * identity + (at_upper - at_lower) / 2 * difference

    odd, even = line(upper.sinc, lower.sinc), line(upper.versinc, lower.versinc)
    return identity + matmul(A, odd + matmul(A, even))


@with_default_derivatives
def projectors(A: Array) -> Array:
    """exp(A) on so(n), with Pⱼ = vⱼvⱼᵀ from the eigenvectors of S, in whatever basis they come."""
    _, V = jnp.linalg.eigh(-matmul(A, A))
    AV = matmul(A, V)
    # |Avⱼ|² keeps the digits of a small angle beside a large one, which the eigenvalue loses.
    squared_angles = squared_norm(AV, axis=-2)[..., None, :]
    _, sinc, versinc = ratios(squared_angles)
    change = sinc * AV - squared_angles * versinc * V
    return jnp.eye(A.shape[-1], dtype=A.dtype) + matmul(change, adjoint(V))
