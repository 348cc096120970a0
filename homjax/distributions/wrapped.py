"""Wrapped normals: a Gaussian tangent vector at the mean, followed along its geodesic."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from homjax.distributions import domains
from homjax.distributions.base import Distribution
from homjax.linalg.products import squared_norm
from homjax.linalg.series import ratios
from homjax.spaces.flat import Torus
from homjax.spaces.hyperbolic import Hyperbolic

_TURN = 2 * math.pi


class _Wrapped(Distribution):
    reparameterized = True
    mean: Array
    scale: Array

    def __init__(self, mean: Any, scale: Any) -> None:
        if domains.is_scalar(scale):
            scale = domains.positive.check("scale", scale)[None]
        super().__init__(mean, scale)
        if self.scale.shape[-1] not in (1, self.space.dim):
            raise ValueError(
                f"scale has shape {self.scale.shape}, but mean is on {self.space!r}. Pass a last "
                f"axis of size {self.space.dim}, or scale[..., None] for one scale per law."
            )

    def _mode(self) -> Array:
        return self.space.nearest(self.mean)

    def _sample(self, key: Array, size: int) -> Array:
        steps = jnp.atleast_1d(self.scale)[None] * jax.random.normal(key, (size, self.space.dim))
        return jax.vmap(self.space.exp_at, (None, 0))(self.mean, steps)


class WrappedNormal(_Wrapped):
    """Independent normal angles, wrapped onto [−π, π). Its draws have derivatives.

    Args:
        mean: Angles of shape `(..., n)`, for `Torus(n)`. A number gives the law of one angle, whose
            data are a flat vector, and for which an array of scales is a batch.
        scale: Their standard deviations before wrapping: a number, or of shape `(..., n)` or
            `(..., 1)`.
    """

    _space: Torus | None = None  # Set for one angle, which a batch of means would hide.

    def __init__(self, mean: Any, scale: Any) -> None:
        if domains.is_scalar(mean):
            self._space = Torus()
            Distribution.__init__(self, mean, scale)
        else:
            super().__init__(mean, scale)

    @property
    def _parameters(self) -> dict[str, domains.Domain]:  # type: ignore[override]
        return {"mean": self._points, "scale": domains.positive if self._space else domains.scales}

    @property
    def _points(self) -> domains.Domain:  # type: ignore[override]
        return domains.angle if self._space else domains.angles

    @property
    def space(self) -> Torus:
        return self._space or Torus(self.mean.shape[-1])

    def _log_prob(self, x: Array) -> Array:
        return jnp.sum(_log_wrapped(self.scale, self.space.nearest(x - self.mean)))

    def _entropy(self) -> Array:
        def of_one(scale: Array) -> Array:
            # The midpoint rule, since the integrand is periodic or else has died away.
            spacing = jnp.minimum(10 * scale, jnp.pi) / 48
            log_f = _log_wrapped(scale, spacing * (jnp.arange(48, dtype=scale.dtype) + 0.5))
            return -2 * spacing * jnp.sum(jnp.exp(log_f) * log_f)

        return jnp.sum(jnp.broadcast_to(jax.vmap(of_one)(self.scale.ravel()), (self.space.dim,)))


class HyperbolicWrappedNormal(_Wrapped):
    """The wrapped normal on hyperbolic space. Its draws have derivatives.

    A Gaussian vector at the origin is carried to the mean by parallel transport, and then followed
    along its geodesic.

    Args:
        mean: A point of `Hyperbolic(n)`, of shape `(..., n + 1)`.
        scale: The standard deviations along the axes at the origin: a number, or of shape
            `(..., n)` or `(..., 1)`.
    """

    _points = domains.hyperboloid

    @property
    def _parameters(self) -> dict[str, domains.Domain]:  # type: ignore[override]
        return {"mean": domains.hyperbolic_mean(), "scale": domains.scales}

    @property
    def space(self) -> Hyperbolic:
        return Hyperbolic(self.mean.shape[-1] - 1)

    def _log_prob(self, x: Array) -> Array:
        v = self.space.log_at(self.mean, x)
        sinhc = ratios(-squared_norm(v), any_sign=True).sinc
        return jnp.sum(_log_normal(self.scale, v)) - (len(v) - 1) * jnp.log(sinhc)


def _log_normal(scale: Array, x: Array) -> Array:
    return -((x / scale) ** 2) / 2 - jnp.log(scale) - math.log(_TURN) / 2


def _log_wrapped(scale: Array, angle: Array) -> Array:
    """At angles in [−π, π]: by images below scale 2 and by Fourier series above, to 1e-16."""
    narrow = scale < 2
    small, large = jnp.where(narrow, scale, 2), jnp.where(narrow, 2, scale)
    others = (_TURN * k for k in (-3, -2, -1, 1, 2, 3))
    images = sum(jnp.exp(-turn * (angle + turn / 2) / small**2) for turn in others)
    waves = sum(2 * jnp.exp(-((k * large) ** 2) / 2) * jnp.cos(k * angle) for k in range(1, 5))
    wide = jnp.log1p(waves) - math.log(_TURN)
    return jnp.where(narrow, _log_normal(small, angle) + jnp.log1p(images), wide)
