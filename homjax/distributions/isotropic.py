"""The isotropic Gaussian on SO(3): the heat kernel, at time t = scale²."""

import math
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from homjax.distributions import domains
from homjax.distributions.base import Distribution
from homjax.distributions.quaternions import to_quaternion, to_rotation
from homjax.distributions.rejection import rejection
from homjax.linalg.products import inner, matmul
from homjax.linalg.series import ratios
from homjax.spaces.groups import SO

_CHARACTERS = 9  # At t = 1 the next one adds 1e-17.
_NEAR_ZERO = 1e-2
_ARCSINE = [math.comb(2 * k, k) / (4**k * (2 * k + 1)) for k in reversed(range(9))]


class IsotropicGaussian(Distribution):
    """Where Brownian motion on SO(3) has got to at time scale²; also known as IGSO(3).

    At an angle ω from the mean, the density is Σ (2l + 1) exp(−l(l + 1) scale²/2) χₗ(ω), with
    χₗ(ω) = sin((l + ½)ω)/sin(ω/2).

    Args:
        mean: A rotation of shape `(..., 3, 3)`.
        scale: A positive number. If it is small, it is the standard deviation of the angle about
            each axis, in radians.
    """

    _parameters: ClassVar = {"mean": domains.rotation, "scale": domains.positive}
    _points = domains.rotation
    mean: Array
    scale: Array

    def __init__(self, mean: Any, scale: Any) -> None:
        super().__init__(mean, scale)

    @property
    def space(self) -> SO:
        return SO(3)

    def _mode(self) -> Array:
        return self.mean

    def _log_prob(self, x: Array) -> Array:
        return _log_kernel(self.scale, to_quaternion(matmul(self.mean.T, x)))

    def _entropy(self) -> Array:
        nodes, weights = (jnp.asarray(x, float) for x in np.polynomial.legendre.leggauss(64))
        reach = jnp.minimum(10 * self.scale, jnp.pi)
        half = reach * (1 + nodes) / 4
        q = jnp.stack([jnp.cos(half), jnp.sin(half), 0 * half, 0 * half], axis=1)
        log_f = jax.vmap(_log_kernel, (None, 0))(self.scale, q)
        return -jnp.sum(weights * jnp.exp(log_f + jnp.log(reach * q[:, 1] ** 2 / jnp.pi)) * log_f)

    def _sample(self, key: Array, size: int) -> Array:
        scale = self.scale

        def narrow(normal: Array) -> tuple[Array, Array]:
            """A Gaussian rotation vector. The ratio is greatest at a half turn."""
            length = jnp.sqrt(inner(normal, normal))
            angle = scale * length
            q = jnp.append(jnp.cos(angle / 2), jnp.sin(angle / 2) * normal / length)
            ratio = math.pi / 2 * jnp.sin(angle / 2) / angle * _images(scale**2, angle)
            return q, jnp.where(angle > jnp.pi, -jnp.inf, jnp.log(ratio))

        def wide(normal: Array) -> tuple[Array, Array]:
            """A uniform rotation."""
            q = normal / jnp.sqrt(inner(normal, normal))
            return q, jnp.log(_series(scale**2, q[0]) / _series(scale**2, jnp.ones_like(scale)))

        def one(normal: Array) -> tuple[Array, Array]:
            return jax.lax.cond(scale < 1, lambda x: narrow(x[1:]), wide, normal)

        q = rejection(
            key, size, lambda key, count: jax.vmap(one)(jax.random.normal(key, (count, 4)))
        )
        return jax.vmap(lambda q: matmul(self.mean, to_rotation(q)))(q)


def _log_kernel(scale: Array, q: Array) -> Array:
    """The log density at a quaternion, about the identity."""
    # The unused branch must stay finite too: `where` multiplies its derivative by zero.
    narrow = scale < 1
    small, large = jnp.where(narrow, scale, 1), jnp.where(narrow, 1, scale)
    # Not `abs`, which has a kink at a half turn where the density has none.
    cos, sin2 = jnp.where(q[0] < 0, -q[0], q[0]), inner(q[1:], q[1:])
    near = sin2 < _NEAR_ZERO
    sin = jnp.sqrt(jnp.where(near, 1, sin2))
    angle = 2 * jnp.arctan2(sin, cos)
    ratio = jnp.where(near, 2 * _short_arc_ratio(sin2), angle / sin)
    squared = ratio**2 * sin2
    gaussian = small**2 / 8 - squared / small**2 / 2 - 3 * jnp.log(small)
    images = _images(small**2, angle), _paired_images(small**2, jnp.where(near, squared, 0))
    factor = math.sqrt(2 * math.pi) * ratio * jnp.where(near, images[1], images[0])
    return jnp.where(narrow, gaussian + jnp.log(factor), jnp.log(_series(large**2, cos)))


def _short_arc_ratio(s: Array) -> Array:
    """asin(√s)/√s for a small s, in a form that is smooth at zero."""
    total = jnp.zeros_like(s)
    for coefficient in _ARCSINE:
        total = coefficient + s * total
    return total


def _images(t: Array, angle: Array) -> Array:
    """Σ (−1)ᵏ g(ω + 2πk)/g(ω), with g(ω) = ω exp(−ω²/2t). For t ≤ 1, |k| ≤ 1 is enough."""
    turn = 2 * math.pi
    behind = (turn / angle - 1) * jnp.exp(-turn * (math.pi - angle) / t)
    return 1 + behind - (turn / angle + 1) * jnp.exp(-turn * (math.pi + angle) / t)


def _paired_images(t: Array, squared_angle: Array) -> Array:
    """`_images`, in a form that is smooth at ω = 0. It is 1 to rounding for t < 0.3."""
    rate = 2 * math.pi / jnp.maximum(t, 0.3)
    cosh, sinhc, _ = ratios(-(rate**2) * squared_angle, any_sign=True)
    return 1 + 2 * jnp.exp(-math.pi * rate) * (2 * math.pi * rate * sinhc - cosh)


def _series(t: Array, cos_half: Array) -> Array:
    """The sum over characters, for t ≥ 1."""
    previous, character, total = -jnp.ones_like(t), jnp.ones_like(t), jnp.ones_like(t)
    for l in range(1, _CHARACTERS):
        previous, character = character, (4 * cos_half**2 - 2) * character - previous
        total += (2 * l + 1) * jnp.exp(-l * (l + 1) * t / 2) * character
    return total
