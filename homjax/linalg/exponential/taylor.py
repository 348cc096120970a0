"""The Taylor series reduced by Cayley-Hamilton, and the norms at which it meets a tolerance.

These are CharPoly and ExpPoly of Barp, Kennedy and Girolami, evaluated on numbers, not symbols.
"""

import math

import jax
import jax.numpy as jnp
from jax import Array

from homjax.linalg.exponential.domains import Domain, frobenius
from homjax.linalg.exponential.options import require_count, require_fraction
from homjax.linalg.products import matmul

TERMS = 20
ALPHA = 0.9


def char_poly(traces: list[Array]) -> list[Array]:
    """c₀, …, cₙ of det(λ − A) = Σ cₖ λᵏ, from tr A, …, tr Aⁿ.

    Newton's identities sum the paper's partitions of n in n² operations.
    """
    c = [jnp.ones_like(traces[0])]
    for k in range(1, len(traces) + 1):
        c.insert(0, -sum(c[j] * traces[j] for j in range(k)) / jnp.asarray(k, c[0].dtype))
    return c


def exp_poly(A: Array, terms: int) -> Array:
    """Σ Aʲ/j! over j < terms, as a polynomial r(A) of degree below n."""
    n = A.shape[-1]
    powers = [jnp.broadcast_to(jnp.eye(n, dtype=A.dtype), A.shape), A]
    while len(powers) < min(n, terms):
        powers.append(matmul(powers[-1], A))
    r = series = jnp.asarray([1 / math.factorial(j) for j in range(terms)], A.dtype)
    if terms > n:
        traces = [jnp.sum(power * A.mT, axis=(-2, -1)) for power in powers[:n]]
        c = jnp.stack(char_poly(traces)[:n], axis=-1)

        def horner(r: Array, term: Array) -> tuple[Array, None]:
            """λ·r + term, with λⁿ replaced by its remainder −Σ cₖ λᵏ."""
            return jnp.roll(r, 1, axis=-1).at[..., 0].set(term) - r[..., -1:] * c, None

        r, _ = jax.lax.scan(horner, jnp.zeros_like(c), series, reverse=True)
    total = jnp.zeros_like(A)
    for k in reversed(range(r.shape[-1])):
        total += r[..., k, None, None] * powers[k]
    return total


def radius(terms: int, tolerance: float, alpha: float) -> float:
    """δ = min(αN, (ε N! (1 − α))^(1/N)): up to this norm, N terms err by at most ε."""
    require_count("terms", terms, least=2)
    require_fraction("tolerance", tolerance)
    require_fraction("alpha", alpha)
    logarithm = math.log(tolerance) + math.lgamma(terms + 1) + math.log1p(-alpha)
    return min(alpha * terms, math.exp(logarithm / terms))


def norm_in_radii(A: Array, terms: int, tolerance: float | None, alpha: float) -> Array:
    """An upper bound on ‖A‖/δ in the spectral norm. No tolerance means one rounding."""
    bound = frobenius(A)
    if not jnp.iscomplexobj(A):
        # The singular values of a real antisymmetric matrix come in pairs.
        bound = jnp.minimum(bound, frobenius(A - A.mT) / math.sqrt(8) + frobenius(A + A.mT) / 2)
    rounding = float(jnp.finfo(A.dtype).eps) / 2
    return bound / radius(terms, rounding if tolerance is None else tolerance, alpha)


def taylor(
    A: Array, *, terms: int = TERMS, tolerance: float | None = None, alpha: float = ALPHA
) -> Array:
    """exp(A) to within `tolerance` from `terms` terms, or NaN if A is too large to promise that."""
    inside = _is_small(jax.lax.stop_gradient(A), terms, tolerance, alpha)
    return jnp.where(inside, 1.0, jnp.nan)[..., None, None] * exp_poly(A, terms)


def _is_small(
    A: Array, terms: int = TERMS, tolerance: float | None = None, alpha: float = ALPHA
) -> Array:
    return norm_in_radii(A, terms, tolerance, alpha) <= 1


SMALL = Domain(
    "a norm of at most δ = (tolerance · terms! · (1 − alpha))^(1/terms), "
    "so raise terms or tolerance, or use 'scaling_squaring'",
    _is_small,
)
