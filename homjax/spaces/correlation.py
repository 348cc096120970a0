"""Correlation matrices, carried as their partial correlations."""

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from homjax.arguments import count
from homjax.linalg.products import matmul, squared_norm
from homjax.spaces.base import Frame, real
from homjax.spaces.flat import Flat
from homjax.spaces.parts.triangles import from_triangle, to_triangle
from homjax.spaces.spd import SPD


@dataclasses.dataclass(frozen=True, repr=False)
class Correlation(Flat):
    """Correlation matrices: symmetric and positive definite, with ones on the diagonal.

    A point has shape `(n, n)`. Densities refer to Lebesgue measure on the entries below the
    diagonal, so the LKJ prior is `(eta - 1) * slogdet(C)[1]`. A step costs O(n³).

    Below its diagonal, the position Q holds the inverse tanh of the canonical partial correlations,
    which that prior makes independent (Lewandowski, Kurowicka and Joe). Eigenvalues stay above
    about 2√n roundings, so that a density can always take the Cholesky factor.
    """

    n: int

    def __post_init__(self) -> None:
        object.__setattr__(self, "n", count("n in Correlation(n)", self.n, 2))

    @property
    def _covariances(self) -> SPD:
        return SPD(self.n, "lebesgue")

    @property
    def dim(self) -> int:
        return self.n * (self.n - 1) // 2

    @property
    def template(self) -> jax.ShapeDtypeStruct:
        return real(self.n, self.n)

    def random(self, key: Array) -> Array:
        return standardise(self._covariances.random(key))

    def nearest(self, x: Array) -> Array:
        return standardise(self._covariances.nearest(x))

    def violations(self, x: Array) -> dict[str, Array]:
        diagonal = jnp.max(jnp.abs(jnp.diagonal(x) - 1))
        return self._covariances.violations(x) | {"its diagonal is {} from 1": diagonal}

    def operand_doubts(self, x: Array) -> dict[str, Array]:
        return self._covariances.operand_doubts(x)

    def lift(self, x: Array) -> Array:
        L, below = jnp.linalg.cholesky(x), np.tri(self.n, k=-1, dtype=bool)
        rest_of_row = matmul(L**2, jnp.asarray(below, L.dtype))
        return jnp.where(below, jnp.arcsinh(L / jnp.sqrt(jnp.where(below, rest_of_row, 1))), 0)

    def point(self, Q: Array) -> Array:
        # Each entry of the Cholesky factor takes the share tanh Q of what is left of its row.
        below, one = np.tri(self.n, k=-1, dtype=bool), np.eye(self.n, dtype=Q.dtype)
        left = jnp.exp(matmul(_log_sech(Q), jnp.asarray(below.T, Q.dtype)))
        L = jnp.where(below, jnp.tanh(Q), one) * left
        L = L / jnp.sqrt(squared_norm(L, axis=1))[:, None]
        shrink = 1 - 2 * math.sqrt(self.n) * float(jnp.finfo(Q.dtype).eps)
        return _with_unit_diagonal(shrink * matmul(L, L.T))

    def drift(self, frame: Frame, Q: Array, P: Array, W: Array) -> tuple[Array, Array]:
        return Q + from_triangle(W, self.n, -1, 0), P

    def force(self, frame: Frame, Q: Array, gradient: Array) -> Array:
        return to_triangle(gradient, -1)

    def log_volume(self, frame: Frame, Q: Array) -> Array:
        powers = np.tri(self.n, k=-1) * (self.n - np.arange(self.n))
        return jnp.sum(powers.astype(Q.dtype) * _log_sech(Q))

    @property
    def origin(self) -> Array:
        return jnp.eye(self.n)

    def features(self, Q: Array) -> Array:
        return to_triangle(Q, -1)

    def coordinates(self, x: Array) -> tuple[Array, Array]:
        Q = self.lift(x)
        return to_triangle(Q, -1), self.log_volume((), Q)

    def from_coordinates(self, key: Array, u: Array) -> Array:
        return self.point(from_triangle(u, self.n, -1, 0))


def _log_sech(x: Array) -> Array:
    return math.log(2) - jnp.logaddexp(x, -x)


def standardise(covariance: Array) -> Array:
    """The correlation matrix of a covariance."""
    scale = jnp.sqrt(jnp.diagonal(covariance))
    return _with_unit_diagonal(covariance / scale[None] / scale[:, None])


def _with_unit_diagonal(C: Array) -> Array:
    return jnp.where(np.eye(len(C), dtype=bool), 1, (C + C.T) / 2)
