"""Diagonal Padé approximants, of which the Cayley transform is the first.

They are q(−A)⁻¹ q(A) for a polynomial q. However far that is from exp(A), it is undone by −A, and
it keeps every quadratic form that exp(A) keeps.
"""

import math

import jax.numpy as jnp
from jax import Array

from homjax.linalg.exponential.domains import Domain, is_finite
from homjax.linalg.exponential.options import require_count
from homjax.linalg.products import matmul


def cayley(A: Array) -> Array:
    """(I − A/2)⁻¹ (I + A/2), which is exp(A) + A³/12 + …, for one linear solve."""
    return pade(A, order=1)


def pade(A: Array, *, order: int = 3) -> Array:
    """The [order/order] approximant, which is exp(A) + O(‖A‖^(2·order + 1))."""
    require_count("order", order, least=1)
    identity = jnp.eye(A.shape[-1], dtype=A.dtype)
    parts, power = [identity, A / 2], A  # the even and odd parts of q(A)
    for j in range(2, order + 1):
        power = matmul(power, A)
        parts[j % 2] += power * (math.comb(order, j) / math.perm(2 * order, j))
    even, odd = parts
    # Solving for the difference from I keeps the digits of a small step.
    return identity + jnp.linalg.solve(even - odd, 2 * odd)


CAYLEY_REGULAR = Domain("a matrix without the eigenvalue 2", lambda A: is_finite(cayley(A)))
PADE_REGULAR = Domain(
    "a matrix with no eigenvalue at a pole of the approximant",
    lambda A, **options: is_finite(pade(A, **options)),
)
