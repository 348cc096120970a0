"""Closed forms for the algebras whose elements turn through a single angle."""

import jax.numpy as jnp
from jax import Array

from homjax.linalg.products import matmul, squared_norm
from homjax.linalg.series import ratios


def _squared_angle(A: Array) -> Array:
    return squared_norm(A, axis=(-2, -1))[..., None, None] / 2


def rodrigues(A: Array) -> Array:
    """I + (sin θ / θ) A + ((1 − cos θ) / θ²) A² on so(2) and so(3), with θ² = −½ tr A²."""
    _, sinc, versinc = ratios(_squared_angle(A))
    return jnp.eye(A.shape[-1], dtype=A.dtype) + (sinc * A + versinc * matmul(A, A))


def su2(A: Array) -> Array:
    """cos θ I + (sin θ / θ) A on su(2), where A² = −θ² I."""
    cos, sinc, _ = ratios(_squared_angle(A))
    return cos * jnp.eye(2, dtype=A.dtype) + sinc * A
