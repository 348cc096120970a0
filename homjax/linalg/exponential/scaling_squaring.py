"""The paper's Exp: r(A/k)ᵏ, with k chosen for a tolerance and the power taken in binary."""

import jax
import jax.numpy as jnp
from jax import Array

from homjax.linalg.exponential.derivatives import apply_reversibly
from homjax.linalg.exponential.taylor import ALPHA, TERMS, exp_poly, norm_in_radii
from homjax.linalg.products import matmul


def binary_power(X: Array, k: Array) -> Array:
    """Xᵏ for each matrix of a batch and its own integer k ≥ 0, in O(log k) products."""

    def step(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        product, square, bits = state
        square = matmul(square, square)
        return jnp.where(bits & 1, matmul(product, square), product), square, bits >> 1

    k = k[..., None, None]
    start = jnp.where(k & 1, X, jnp.eye(X.shape[-1], dtype=X.dtype)), X, k >> 1
    return jax.lax.while_loop(lambda state: jnp.any(state[2] > 0), step, start)[0]


def _exp(A: Array, terms: int, tolerance: float | None, alpha: float) -> Array:
    size = norm_in_radii(jax.lax.stop_gradient(A), terms, tolerance, alpha)
    k = jnp.maximum(jnp.ceil(size ** (terms / (terms - 1))), 1)
    # The power multiplies the rounding error by k, so past 1/eps nothing is left. NaN fails too.
    feasible = k * jnp.finfo(A.dtype).eps <= 1
    root = exp_poly(A / jnp.where(feasible, k, jnp.nan)[..., None, None], terms)
    return binary_power(root, jnp.where(feasible, k, 1).astype(int))


def scaling_squaring(
    A: Array, *, terms: int = TERMS, tolerance: float | None = None, alpha: float = ALPHA
) -> Array:
    """exp(A) to a relative error of the order of `tolerance`, by default one rounding."""
    return apply_reversibly(_exp, A, terms, tolerance, alpha)
