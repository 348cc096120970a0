"""The angular central Gaussian: the direction of a normal vector, or the span of several."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from homjax.arguments import count
from homjax.distributions import domains
from homjax.distributions.base import ExponentialFamily
from homjax.distributions.domains import Domain
from homjax.linalg.orthonormal import gram_schmidt
from homjax.linalg.products import matmul, squared_norm
from homjax.spaces.sphere import Sphere, log_area
from homjax.spaces.stiefel import Stiefel

# The range and the spacing of log t in the integral for the entropy, which is then good to 1e-15.
_LOG_TIMES = (-40.0, 80.0, 0.25)


class AngularGaussian(ExponentialFamily):
    """Axes, with density ∝ (xᵀΣ⁻¹x)^(−p/2): y/|y| for a normal y. Its draws have derivatives.

    With `k` it is Chikuse's matrix form on `Stiefel(p, k)`, with density ∝ det(XᵀΣ⁻¹X)^(−p/2). That
    depends only on the span of X, so it is also the density on `Grassmann(p, k)`.

    Args:
        covariance: Σ, positive definite and of shape `(..., p, p)`. Its multiples give one law.
        k: The number of columns, which is less than p. By default a point is one unit vector.
    """

    _parameters: ClassVar = {"covariance": domains.positive_definite._replace(least_size=2)}
    reparameterized = True
    covariance: Array
    _space: Sphere | Stiefel

    def __init__(self, covariance: Any, k: int | None = None) -> None:
        super().__init__(covariance)
        p = self.covariance.shape[-1]
        if k is not None and count("k", k) >= p:
            raise ValueError(f"k is {k}, but covariance is {p} × {p}. Pass a k below {p}.")
        self._space = Sphere(p - 1) if k is None else Stiefel(p, k)

    def __repr__(self) -> str:
        return f"AngularGaussian(covariance={self.covariance}, k={getattr(self._space, 'k', None)})"

    @property
    def space(self) -> Sphere | Stiefel:
        return self._space

    @property
    def _points(self) -> Domain:  # type: ignore[override]
        return domains.unit_vector if isinstance(self._space, Sphere) else domains.frame

    def _mode(self) -> Array:
        axes = jnp.linalg.eigh(self.covariance).eigenvectors[:, ::-1]
        return axes[:, : self._space.columns[1]].reshape(self.event_shape)

    def _log_prob(self, x: Array) -> Array:
        p, k = self._space.columns
        whiten = solve_triangular(jnp.linalg.cholesky(self.covariance), jnp.eye(p), lower=True)
        Y = matmul(whiten, x.reshape(p, k))
        if k == 1:
            log_det = jnp.log(squared_norm(Y))
        else:  # Not from YᵀY, which would square the condition number.
            log_det = jnp.sum(jnp.log(jnp.diagonal(jnp.linalg.qr(Y).R) ** 2))
        return -p / 2 * log_det - self._log_normalizer()

    def _log_normalizer(self) -> Array:
        p, k = self._space.columns
        log_root = jnp.sum(jnp.log(jnp.diagonal(jnp.linalg.cholesky(self.covariance))))
        return k * log_root + (log_area(p - 1) if isinstance(self._space, Sphere) else 0.0)

    def _entropy(self) -> Array:
        p, k = self._space.columns
        if k > 1:
            return super()._entropy()
        # For a uniform u, E log uᵀΣu = ∫ ((1 + t)^(−p/2) − det(I + tΣ)^(−1/2)) dt/t.
        size, log_t = jnp.trace(self.covariance) / p, jnp.arange(*_LOG_TIMES)
        log_variances = jnp.log(jnp.linalg.eigvalsh(self.covariance / size))
        log_dets = jnp.sum(jax.nn.softplus(log_t[:, None] + log_variances[None]), axis=1)
        gaps = jnp.exp(-p / 2 * jax.nn.softplus(log_t)) - jnp.exp(-log_dets / 2)
        return self._log_normalizer() - p / 2 * (jnp.log(size) + _LOG_TIMES[2] * jnp.sum(gaps))

    def _sample(self, key: Array, size: int) -> Array:
        (p, k), root = self._space.columns, jnp.linalg.cholesky(self.covariance)

        def draw(noise: Array) -> Array:
            Y = matmul(root, noise[:p])
            if k == 1:
                return (Y / jnp.sqrt(squared_norm(Y))).reshape(self.event_shape)
            # Gram and Schmidt's basis favours its first column, so it is turned at random.
            return matmul(gram_schmidt(Y), gram_schmidt(noise[p:]))

        return jax.vmap(draw)(jax.random.normal(key, (size, p + k, k)))
