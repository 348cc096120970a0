"""The default exponential: a Taylor polynomial, squared only as often as the norm requires."""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from homjax.linalg import planes
from homjax.linalg.exponential.derivatives import apply_reversibly
from homjax.linalg.exponential.squaring import square, square_planes
from homjax.linalg.products import matmul, squared_norm
from homjax.linalg.storing import stored
from homjax.platforms import by_platform

# Up to this norm θ, the term θᵐ/m! is below a rounding for m = 9 in float32 and 16 in float64.
# That is the first term missing from the derivative, so the value has a margin.
_RADIUS = 0.65


def _taylor(powers: list[Array], product: Callable[[Array, Array], Array]) -> Array:
    """Σ Aʲ/j! from I, A and A², up to j = block², in few products (Paterson and Stockmeyer)."""
    A = powers[1]
    block = 4 if jnp.finfo(A.dtype).nmant > 23 else 3
    while len(powers) <= block:
        powers.append(product(powers[-1], A))

    def add_block(total: Array, start: int) -> Array:
        for j in reversed(range(block)):
            total = total + powers[j] * (1 / math.factorial(start + j))
        return total

    total = add_block(powers[block] * (1 / math.factorial(block**2)), block**2 - block)
    for start in reversed(range(0, block**2 - block, block)):
        total = add_block(product(total, powers[block]), start)
    return total


def scale_and_square(A: Array) -> Array:
    """The `default`, with forward derivatives alone."""
    if planes.suits(A):
        return by_platform(A, cpu=_in_planes, other=_in_matrices)
    return _in_matrices(A)


def _in_matrices(A: Array) -> Array:
    A2 = matmul(A, A)
    fourth_power = squared_norm(jax.lax.stop_gradient(A2), axis=(-2, -1))[..., None, None]
    squarings, scale = _scaling(fourth_power)
    powers = [jnp.eye(A.shape[-1], dtype=A.dtype), A * scale, A2 * scale**2]
    return square(_taylor(powers, matmul), squarings)


def _in_planes(matrices: Array) -> Array:
    A = planes.from_matrices(matrices)
    A2 = planes.product(A, A)
    squarings, scale = _scaling(jnp.sum(jax.lax.stop_gradient(A2) ** 2, axis=(0, 1, 2)))
    powers = [planes.identity(A), *stored([A * scale, A2 * scale**2])]
    X = _taylor(powers, planes.product)
    return square_planes(X, squarings, matrices.shape)


def _scaling(fourth_power: Array) -> tuple[Array, Array]:
    """The squarings, and the factor on A that they undo, for ‖A²‖²."""
    digits = jnp.finfo(fourth_power.dtype).nmant
    # √‖A²‖ governs the series as ‖A‖ does, and is far smaller for a matrix far from normal, where
    # needless squarings would cost accuracy (Al-Mohy and Higham).
    needed = jnp.ceil(jnp.log2(fourth_power / _RADIUS**4) / 4)
    # Each squaring doubles the error, so after `digits` of them nothing is left. NaN fails too.
    feasible = needed <= digits
    squarings = jnp.where(feasible, jnp.maximum(needed, 0), 0).astype(int)
    # A shift, because `exp2` is not exact.
    scale = jnp.where(feasible, 1 / (1 << squarings).astype(fourth_power.dtype), jnp.nan)
    return squarings, scale


def default(A: Array) -> Array:
    """exp(A) for any square matrix, from products alone, with derivatives of every order."""
    return apply_reversibly(scale_and_square, A)


def with_default_derivatives(exponential: Callable[[Array], Array]) -> Callable[[Array], Array]:
    """Give an exact method the default's derivatives, which survive repeated eigenvalues."""
    wrapped = jax.custom_jvp(exponential)

    @wrapped.defjvp
    def jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
        return wrapped(*primals), jax.jvp(default, primals, tangents)[1]

    # Reverse mode through a loop can drop a bare `custom_jvp`, leaving the second derivative to
    # the method's own formula. Inside a primitive the rule stays.
    @functools.wraps(exponential)
    def method(A: Array) -> Array:
        return apply_reversibly(wrapped, A)

    return method
