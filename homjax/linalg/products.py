"""Matrix products at full precision, in the form that XLA runs fastest."""

import functools
import operator

import jax
import jax.numpy as jnp
from jax import Array

_LARGEST_UNROLLED = 7


def matmul(A: Array, B: Array) -> Array:
    """A @ B over the last two axes, never in the reduced precision that GPUs and TPUs prefer."""
    inner = A.shape[-1]
    if 0 < inner <= _LARGEST_UNROLLED:
        # Unrolled so that XLA fuses it with its neighbours; a tiny `@` is a separate, slower call.
        terms = (A[..., :, i : i + 1] * B[..., i : i + 1, :] for i in range(inner))
        return functools.reduce(operator.add, terms)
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
