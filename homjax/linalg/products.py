"""Matrix products at full precision, in the form that XLA runs fastest."""

import jax
import jax.numpy as jnp
from jax import Array

from homjax.linalg.unrolled import LARGEST_UNROLLED, unrolled_product


def matmul(A: Array, B: Array) -> Array:
    """A @ B over the last two axes, never in the reduced precision that GPUs and TPUs prefer."""
    if 0 < A.shape[-1] <= LARGEST_UNROLLED:
        return unrolled_product(A, B)
    return jnp.matmul(A, B, precision=jax.lax.Precision.HIGHEST)


def adjoint(A: Array) -> Array:
    """The conjugate transpose over the last two axes."""
    return jnp.conj(jnp.swapaxes(A, -1, -2))


def squared_norm(x: Array, axis: int | tuple[int, ...] | None = None) -> Array:
    """Σ|x|², whose derivatives, unlike those of `abs` and `norm`, are finite at zero."""
    return jnp.sum(jnp.real(x * jnp.conj(x)), axis=axis)


def inner(x: Array, y: Array) -> Array:
    """x†y for vectors."""
    # Not sum(x * y): jaxlib 0.10 miscompiles x − y sum(x * y) on a CPU, for a large batch of y.
    return jnp.vdot(x, y, precision=jax.lax.Precision.HIGHEST)


def as_real(x: Array) -> Array:
    """The entries of x in one real vector: real parts, then any imaginary parts."""
    x = jnp.ravel(x)
    return jnp.concatenate([x.real, x.imag]) if jnp.iscomplexobj(x) else x
