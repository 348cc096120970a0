"""Many small complex matrices as *planes*: real numbers on axes (part, row, column, matrix).

The two parts are the real and the imaginary. With the matrices on the last axis, a CPU's vector
unit works on several at once, where otherwise it would take one entry at a time.
"""

import math

import jax
import jax.numpy as jnp
from jax import Array

from homjax.linalg.storing import stored
from homjax.linalg.unrolled import LARGEST_UNROLLED

_FEWEST = 32  # matrices, that repay the change of layout


def suits(A: Array) -> bool:
    """Whether a batch of matrices, on any leading axes, is quicker in this form."""
    is_many = math.prod(A.shape[:-2]) >= _FEWEST
    return jnp.iscomplexobj(A) and 1 < A.shape[-1] <= LARGEST_UNROLLED and is_many


def from_matrices(A: Array) -> Array:
    last = jnp.moveaxis(A.reshape(-1, *A.shape[-2:]), 0, -1)
    return stored(jnp.stack([last.real, last.imag]))


def to_matrices(X: Array, shape: tuple[int, ...]) -> Array:
    return stored(jnp.moveaxis(jax.lax.complex(X[0], X[1]), -1, 0).reshape(shape))


def identity(like: Array) -> Array:
    eye = jnp.eye(like.shape[1], dtype=like.dtype)
    return jnp.stack([eye, 0 * eye])[..., None]


def product(A: Array, B: Array) -> Array:
    real, imaginary = A
    turned = B[::-1] * jnp.array([-1, 1], B.dtype)[:, None, None, None]  # i B
    terms = (
        real[:, k, None] * B[:, None, k] + imaginary[:, k, None] * turned[:, None, k]
        for k in range(len(real))
    )
    return stored(sum(terms))
