"""Positive definite matrices, carried as a factor: Σ = Q Qᵀ."""

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular

from homjax.arguments import choice, count
from homjax.linalg.exponential import METHODS, check_drift
from homjax.linalg.products import matmul, squared_norm
from homjax.linalg.small import divide_unit_lower
from homjax.spaces.base import AnyMass, Frame, gaussian, real
from homjax.spaces.parts.logarithms import log_gram
from homjax.spaces.parts.triangles import from_triangle, to_triangle

# Signals are often in float32, so even a covariance in float64 has errors of its square.
_SINGLE = float(np.finfo(np.float32).eps)
_SINGULAR = (
    "is singular but for rounding, so distances to it mean nothing. Add a small variance to its "
    "diagonal, or leave out a variable that the others determine."
)


@dataclasses.dataclass(frozen=True, repr=False, init=False)
class SPD(AnyMass):
    """Covariance matrices: the symmetric positive definite matrices, GL(n)/O(n).

    A point is an `(n, n)` matrix Σ. `measure` says what densities refer to, and has no default:
    `"lebesgue"` is dΣ on the n(n + 1)/2 free entries, as in textbook Wishart densities, and
    `"invariant"` is det(Σ)^(−(n + 1)/2) dΣ. A step costs O(n³).

    So that a draw always has a Cholesky factor, a step diverges where the correlation matrix of Σ
    has an eigenvalue below about 2√n roundings.

    Without a mass matrix the generators are symmetric, and `expm` names the exponential to drift
    with. Under one they are lower triangular instead. Those move the Cholesky factor,
    have full rank everywhere, and need no exponential.
    """

    n: int
    measure: str = dataclasses.field(kw_only=True)
    expm: str | None = dataclasses.field(default=None, kw_only=True)

    def __init__(self, n: int, measure: str | None = None, *, expm: str | None = None) -> None:
        if measure is None:
            raise TypeError(
                "SPD needs a measure, since the wrong one biases every draw. Pass "
                'measure="lebesgue" for a density in the entries of the matrix, such as a Wishart, '
                'or measure="invariant" for one with respect to det(Σ)^(−(n + 1)/2) dΣ.'
            )
        object.__setattr__(self, "n", count("n in SPD(n)", n))
        object.__setattr__(self, "measure", choice("measure", measure, ("lebesgue", "invariant")))
        object.__setattr__(self, "expm", expm)
        if expm is not None:
            check_drift(expm, self.n, "symmetric")

    @property
    def dim(self) -> int:
        return self.n * (self.n + 1) // 2

    @property
    def template(self) -> jax.ShapeDtypeStruct:
        return real(self.n, self.n)

    @property
    def compact(self) -> bool:
        return False

    def random(self, key: Array) -> Array:
        A = gaussian(key, self.template)
        return (jnp.eye(self.n) + self.point(A) / self.n) / 2

    def nearest(self, x: Array) -> Array:
        x = (x + x.T) / 2
        values, vectors = jnp.linalg.eigh(x)
        largest = jnp.max(jnp.abs(values))
        floor = math.sqrt(jnp.finfo(x.dtype).eps) * jnp.where(largest > 0, largest, 1)
        clipped = self.point(vectors * jnp.sqrt(jnp.maximum(values, floor))[None])
        return jnp.where(_is_positive_definite(x), x, clipped)

    def violations(self, x: Array) -> dict[str, Array]:
        return {
            "it is not positive definite": jnp.where(_is_positive_definite(x), 0.0, jnp.inf),
            "it is {} from symmetric": jnp.max(jnp.abs(x - x.T)) / jnp.max(jnp.abs(x)),
        }

    def operand_doubts(self, x: Array) -> dict[str, Array]:
        scales = jax.lax.rsqrt(jnp.diagonal(x))
        values = jnp.linalg.eigvalsh(x * scales[None] * scales[:, None])
        in_float32 = jnp.all(x == jax.lax.reduce_precision(x, exponent_bits=8, mantissa_bits=23))
        rounding = self.n * jnp.where(in_float32, _SINGLE, _SINGLE**2)
        return {_SINGULAR: values[0] < rounding.astype(x.dtype) * values[-1]}

    def exp_at(self, base: Array, v: Array) -> Array:
        return self.point(matmul(self.lift(base), METHODS["auto"].function(self.matrix(v) / 2)))

    def matrix(self, v: Array) -> Array:
        """The symmetric matrix with coordinates v, which has the same length."""
        return from_triangle(v, self.n, 0, 1) * self._weights(math.sqrt(0.5))

    def log_at(self, base: Array, x: Array) -> Array:
        S = log_gram(solve_triangular(self.lift(base), self.lift(x), lower=True))
        return to_triangle((S + S.T) * self._weights(math.sqrt(2)) / 2, 0)

    def lift(self, x: Array) -> Array:
        return jnp.linalg.cholesky(x)

    def point(self, Q: Array) -> Array:
        return matmul(Q, Q.T)

    def features(self, Q: Array) -> Array:
        scale = jnp.diagonal(Q)
        return to_triangle(Q / scale[None], 0) + to_triangle(jnp.diag(jnp.log(scale)), 0)

    def _weights(self, off_diagonal: float) -> Array:
        return jnp.asarray(np.where(np.eye(self.n), 1, off_diagonal), self.template.dtype)

    def drift(self, frame: Frame, Q: Array, P: Array, W: Array) -> tuple[Array, Array]:
        if frame is None:
            return matmul(Q, METHODS[self.expm or "auto"].function(self.matrix(W))), P
        # D cayley(N) D, with D from the generator's diagonal and N the rest: −W inverts it.
        T = from_triangle(W, self.n, 0, 0)
        D = jnp.exp(jnp.diagonal(T) / 2)[None]
        L = Q * D
        solved = divide_unit_lower(L, -math.sqrt(0.5) * T)
        return (2 * solved - L) * D, P

    def force(self, frame: Frame, Q: Array, gradient: Array) -> Array:
        M = matmul(Q.T, gradient)
        return to_triangle(((M + M.T) / 2 if frame is None else M) * self._weights(math.sqrt(2)), 0)

    def log_volume(self, frame: Frame, Q: Array) -> Array | float:
        lebesgue = (self.n + 1) * (self.measure == "lebesgue")
        # NaN where Q Qᵀ is singular to rounding, so that such a point is never accepted. A density
        # sees only that rounding, and beside the true volume of Q it can look like a high peak.
        wall = jnp.where(_survives_rounding(jax.lax.stop_gradient(Q), frame), 0.0, jnp.nan)
        if frame is None:
            return wall + (lebesgue * jnp.linalg.slogdet(Q)[1] if lebesgue else 0.0)
        # Triangular drifts preserve right Haar measure; the invariant measure is the left one.
        powers = lebesgue + self.n - 1 - 2 * np.arange(self.n)
        return wall + jnp.sum(powers.astype(Q.dtype) * jnp.log(_diagonal(Q)))

    def chord(self, frame: Frame, Q: Array, origin: Array) -> Array:
        if frame is None:
            S = (jnp.eye(self.n) - self.point(jnp.linalg.solve(Q, origin))) / 2
            return to_triangle(S * self._weights(math.sqrt(2)), 0)
        R = solve_triangular(Q, origin, lower=True)
        D = jnp.sqrt(jnp.diagonal(R))
        N = jnp.tril(R / D[None] / D[:, None], -1) * math.sqrt(0.5)
        return -to_triangle(N + jnp.diag(2 * jnp.log(D)), 0)

    @property
    def origin(self) -> Array:
        return jnp.eye(self.n)

    @property
    def has_coordinates(self) -> bool:
        return True

    def coordinates(self, x: Array) -> tuple[Array, Array]:
        """The Cholesky factor, with the logarithms of its diagonal."""
        L = self.lift(x)
        logs = jnp.log(jnp.diagonal(L))
        powers = (self.n + 1) * (self.measure == "lebesgue") - np.arange(self.n)
        log_jacobian = self.n * math.log(2) + jnp.sum(powers.astype(L.dtype) * logs)
        return to_triangle(jnp.tril(L, -1) + jnp.diag(logs), 0), log_jacobian

    def from_coordinates(self, key: Array, u: Array) -> Array:
        T = from_triangle(u, self.n, 0, 0)
        return self.point(jnp.tril(T, -1) + jnp.diag(jnp.exp(jnp.diagonal(T))))


def _diagonal(Q: Array) -> Array:
    """By a masked sum, since the gradient of `diagonal` is a scatter."""
    return jnp.sum(Q * jnp.eye(len(Q)), axis=1)


def _survives_rounding(Q: Array, frame: Frame) -> Array:
    """Whether Q Qᵀ is within range, and its correlation matrix C is safely positive definite."""
    limits, variances = jnp.finfo(Q.dtype), squared_norm(Q, axis=1)
    if frame is None:
        inverse = jnp.linalg.inv(Q)
    else:
        reciprocals = 1 / _diagonal(Q)[None]
        inverse = divide_unit_lower(reciprocals * jnp.eye(len(Q)), Q * reciprocals)
    precisions = squared_norm(inverse, axis=0)
    # The sum is tr C⁻¹, whose reciprocal bounds the eigenvalues of C from below.
    definite = jnp.sum(variances * precisions) < 1 / (2 * math.sqrt(len(Q)) * float(limits.eps))
    return definite & (jnp.max(jnp.maximum(variances, precisions)) < float(limits.max) / 16)


def _is_positive_definite(x: Array) -> Array:
    return jnp.all(jnp.diagonal(jnp.linalg.cholesky(x)) > 0)
