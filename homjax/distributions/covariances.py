"""Priors for covariance and correlation matrices, with respect to Lebesgue measure."""

import abc
import math
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular
from jax.scipy.special import digamma, multigammaln

from homjax.arguments import count, is_traced
from homjax.distributions import domains
from homjax.distributions.base import ExponentialFamily
from homjax.distributions.domains import Domain
from homjax.distributions.special import gamma_gap
from homjax.linalg.products import matmul
from homjax.spaces.correlation import Correlation
from homjax.spaces.deferred import mark_lebesgue
from homjax.spaces.spd import SPD


class _Wisharts(ExponentialFamily):
    """Under both, a ratio T of Cholesky factors makes T Tᵀ a draw of Wishart(ν, I)."""

    reparameterized = True
    df: Array
    scale: Array
    _space: SPD
    _sign: ClassVar[int]  # of the power to which the point is raised in T Tᵀ

    def __init__(self, df: Any, scale: Any) -> None:
        scale = domains.positive_definite.check("scale", scale)
        self._space = SPD(scale.shape[-1], "lebesgue")
        super().__init__(df, scale)

    @property
    def space(self) -> SPD:
        return self._space

    @property
    def _parameters(self) -> dict[str, Domain]:  # type: ignore[override]
        least = self._space.n - 1
        cure = f"To fit it without a bound, fit the logarithm of df − {least}."
        df = Domain(0, f"a number above {least}", cure, lambda x: (x > least) & (x < np.inf))
        return {"df": df, "scale": domains.positive_definite}

    _points = domains.positive_definite

    def _check_point(self, x: Any) -> Array:
        x = super()._check_point(x)
        mark_lebesgue(type(self).__name__, x)
        return x

    @abc.abstractmethod
    def _ratio(self, root: Array, scale_root: Array) -> Array:
        """T, from the Cholesky factors of the point and of the scale."""

    def _log_prob(self, x: Array) -> Array:
        n, root = self._space.n, jnp.linalg.cholesky(x)
        # Measured from its typical size, since with many degrees of freedom the terms would cancel.
        squares = self._ratio(root, jnp.linalg.cholesky(self.scale)) ** 2 / self.df
        diagonal = jnp.diagonal(squares)
        misfit = jnp.sum(diagonal - 1 - jnp.log(diagonal)) + jnp.sum(jnp.tril(squares, -1))
        return self._constant(self.df) - self.df / 2 * misfit - (n + 1) / 2 * _log_det(root)

    def _log_normalizer(self) -> Array:
        n, log_scale = self._space.n, _log_det(jnp.linalg.cholesky(self.scale))
        volume = n * math.log(2) + self._sign * log_scale
        return self.df / 2 * volume + multigammaln(self.df / 2, n)

    def _entropy(self) -> Array:
        n, log_scale = self._space.n, _log_det(jnp.linalg.cholesky(self.scale))
        constant, mean_misfit = jax.jvp(self._constant, (self.df,), (self.df,))
        log_standard = jnp.sum(digamma(self.df / 2 - self._shifts)) + n * math.log(2)
        return mean_misfit - constant + (n + 1) / 2 * (log_scale + self._sign * log_standard)

    @property
    def _shifts(self) -> Array:
        return jnp.arange(self._space.n, dtype=float) / 2

    def _constant(self, df: Array) -> Array:
        n = self._space.n
        return jnp.sum(gamma_gap(df / 2, self._shifts)) - n * (n - 1) / 4 * math.log(math.pi)

    def _bartlett(self, key: Array, size: int) -> Array:
        """Draws of T."""
        n, (gamma_key, normal_key) = self._space.n, jax.random.split(key)
        halves = jax.random.gamma(gamma_key, jnp.tile(self.df / 2 - self._shifts, (size, 1)))
        below = jnp.tril(jax.random.normal(normal_key, (size, n, n)), -1)
        return below + jax.vmap(jnp.diag)(jnp.sqrt(2 * halves))


class Wishart(_Wisharts):
    """Matrices with density ∝ det(X)^((ν − n − 1)/2) exp(−tr(S⁻¹X)/2). Its draws have derivatives.

    The density refers to `SPD(n, measure="lebesgue")`. A sampler raises an error if it is given a
    point of the other measure.

    Args:
        df: The degrees of freedom ν > n − 1.
        scale: S, positive definite and of shape `(..., n, n)`. The mean is νS.
    """

    _sign = 1

    @property
    def mode(self) -> Array:
        """(ν − n − 1) S. There is none unless that is positive."""
        least = self._space.n + 1
        _require_mode(self.df, least, f"df is above {least}")
        return super().mode

    def _mode(self) -> Array:
        multiple = self.df - self._space.n - 1
        return jnp.where(multiple > 0, multiple, jnp.nan) * self.scale

    def _ratio(self, root: Array, scale_root: Array) -> Array:
        return solve_triangular(scale_root, root, lower=True)

    def _sample(self, key: Array, size: int) -> Array:
        root = jnp.linalg.cholesky(self.scale)
        return jax.vmap(lambda T: _from_root(matmul(root, T)))(self._bartlett(key, size))


class InverseWishart(_Wisharts):
    """Matrices with density ∝ det(X)^(−(ν + n + 1)/2) exp(−tr(SX⁻¹)/2). Its draws have derivatives.

    The density refers to `SPD(n, measure="lebesgue")`, as for `Wishart`.

    Args:
        df: The degrees of freedom ν > n − 1.
        scale: S, positive definite and of shape `(..., n, n)`. The mean is S/(ν − n − 1).
    """

    _sign = -1

    def _mode(self) -> Array:
        return self.scale / (self.df + self._space.n + 1)

    def _ratio(self, root: Array, scale_root: Array) -> Array:
        return solve_triangular(root, scale_root, lower=True)

    def _sample(self, key: Array, size: int) -> Array:
        root = jnp.linalg.cholesky(self.scale)

        def draw(T: Array) -> Array:
            return _from_root(solve_triangular(T, root.T, lower=True).T)

        return jax.vmap(draw)(self._bartlett(key, size))


class LKJ(ExponentialFamily):
    """Correlation matrices, with density ∝ det(C)^(η − 1). Its draws have derivatives.

    Args:
        n: The number of variables. Points are those of `Correlation(n)`, and not Cholesky factors.
        concentration: η > 0. At 1 the law is uniform, and above it correlations shrink to zero.
    """

    _parameters: ClassVar = {"concentration": domains.positive}
    _points = domains.correlation
    reparameterized = True
    concentration: Array
    _space: Correlation

    def __init__(self, n: int, concentration: Any) -> None:
        self._space = Correlation(count("n", n, 2))
        super().__init__(concentration)

    def __repr__(self) -> str:
        return f"LKJ(n={self._space.n}, concentration={self.concentration})"

    @property
    def space(self) -> Correlation:
        return self._space

    @property
    def mode(self) -> Array:
        """The identity. There is none if η < 1."""
        _require_mode(self.concentration, np.nextafter(1, 0), "concentration is 1 or more")
        return super().mode

    def _mode(self) -> Array:
        return jnp.where(self.concentration >= 1, self._space.origin, jnp.nan)

    def _log_prob(self, x: Array) -> Array:
        return (self.concentration - 1) * _log_det(jnp.linalg.cholesky(x)) - self._log_normalizer()

    def _log_normalizer(self) -> Array:
        return self._log_mass(self.concentration)

    def _entropy(self) -> Array:
        eta = self.concentration
        log_mass, mean_exponent = jax.jvp(self._log_mass, (eta,), (eta - 1,))
        return log_mass - mean_exponent

    def _sample(self, key: Array, size: int) -> Array:
        n = self._space.n
        shapes = jnp.append(self._shapes(self.concentration), 1)
        # The inverse tanh of 2 Beta(b, b) − 1 is half the log of a ratio of Gamma(b) draws.
        above, below = jax.random.loggamma(key, jnp.broadcast_to(shapes, (2, size, n, n)))
        return jax.vmap(self._space.point)(jnp.tril(above - below, -1) / 2)

    def _shapes(self, eta: Array) -> Array:
        """For each column but the last, the b for which its partial correlations are Beta(b, b)."""
        return eta + (self._counts - 1) / 2

    @property
    def _counts(self) -> Array:
        return jnp.arange(self._space.n - 1, 0, -1, dtype=float)

    def _log_mass(self, eta: Array) -> Array:
        a, zero = self._shapes(eta) + 0.5, jnp.zeros(())
        log_betas = math.log(math.pi) / 2 + gamma_gap(a, zero) - gamma_gap(a, zero + 0.5)
        return jnp.sum(self._counts * log_betas)


def _from_root(root: Array) -> Array:
    """With its diagonal rounded up, so that a draw that is nearly singular stays definite."""
    n, eps = len(root), float(jnp.finfo(root.dtype).eps)
    return matmul(root, root.T) * (1 + 2 * n * eps * jnp.eye(n))


def _log_det(root: Array) -> Array:
    """Of a matrix, from its Cholesky factor."""
    return 2 * jnp.sum(jnp.log(jnp.diagonal(root)))


def _require_mode(parameter: Array, floor: float, condition: str) -> None:
    if not is_traced(parameter) and np.any(np.asarray(parameter, float) <= floor):
        raise ValueError(
            f"The law has a mode only if {condition}. Otherwise its density is highest towards "
            "singular matrices. Use a draw, or space.origin, as a typical point."
        )
