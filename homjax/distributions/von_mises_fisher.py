"""The von Mises-Fisher distribution, in any dimension."""

import functools
import math
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from homjax.distributions import contour, domains
from homjax.distributions.base import ExponentialFamily
from homjax.distributions.polar import around, uniform_angle
from homjax.distributions.rejection import log_chance, open_uniform, rejection
from homjax.linalg.products import matmul
from homjax.linalg.series import ratios
from homjax.linalg.unrolled import LARGEST_UNROLLED
from homjax.spaces.sphere import Sphere


class VonMisesFisher(ExponentialFamily):
    """A round cluster of unit vectors, with density ∝ exp(κ μ·x). Its draws have derivatives.

    Args:
        mean: The mean direction μ, a unit vector of shape `(..., p)`.
        concentration: κ ≥ 0. For large κ, each direction across μ has variance 1/κ.
    """

    _parameters: ClassVar = {"mean": domains.unit_vector, "concentration": domains.nonnegative}
    _points = domains.unit_vector
    reparameterized = True
    mean: Array
    concentration: Array

    def __init__(self, mean: Any, concentration: Any) -> None:
        super().__init__(mean, concentration)

    @property
    def space(self) -> Sphere:
        return Sphere(self.mean.shape[-1] - 1)

    def _mode(self) -> Array:
        return self.mean

    def _accept(self, x: Array) -> Array:
        return x  # `_squared_chord` checks it, and so spares a pass over the data.

    def _log_prob(self, x: Array) -> Array:
        # From the chord, since κ μ·x and log Z would cancel.
        exponent = -self.concentration / 2 * _squared_chord(x, self.mean)
        return exponent - _log_mass(len(self.mean), self.concentration)

    def _log_normalizer(self) -> Array:
        return self.concentration + _log_mass(len(self.mean), self.concentration)

    def _entropy(self) -> Array:
        p, kappa = len(self.mean), self.concentration
        return _log_mass(p, kappa) + kappa * _mean_versine(p, kappa)

    def _sample(self, key: Array, size: int) -> Array:
        tilting, turning = jax.random.split(key)
        t = half_tangents(len(self.mean), size, tilting, self.concentration)
        return around(turning, self.mean, (1 - t**2) / (1 + t**2), 2 * t / (1 + t**2))


def _squared_chord(x: Array, mean: Array) -> Array:
    """|x/|x| − mean|², or NaN if x is far from the sphere."""
    if len(x) <= LARGEST_UNROLLED:
        length2, distance2 = (matmul(v[None], v[:, None])[0, 0] for v in (x, x - mean))
    else:
        length2, distance2 = jnp.sum((x[None] - jnp.stack([0 * mean, mean])) ** 2, axis=1)
    length = jnp.sqrt(length2) * jnp.where(domains.is_unit(length2), 1.0, jnp.nan)
    return (distance2 - (length - 1) ** 2) / length


def _log_mass(p: int, kappa: Array) -> Array:
    """log Z − κ."""
    if p == 3:
        small, large = jnp.where(kappa < 1, kappa, 0), jnp.where(kappa < 1, 1, kappa)
        near = jnp.log(2 * ratios(-(small**2), any_sign=True).sinc) - small
        far = jnp.log1p(-jnp.exp(-2 * large)) - jnp.log(large)
        return math.log(2 * math.pi) + jnp.where(kappa < 1, near, far)
    excess = (p + p**2 / (jnp.hypot(p, 2 * kappa) + 2 * kappa)) / 4
    s = kappa / 2 + excess  # The saddle point.
    log_density = contour.log_density(s[None], (1 - excess / s)[None], jnp.full(1, p, s.dtype))
    return math.log(2) + p / 2 * (math.log(math.pi) - jnp.log(s)) + excess**2 / s + log_density


def _mean_versine(p: int, kappa: Array) -> Array:
    """E[1 − μ·x]."""
    return -jax.jvp(functools.partial(_log_mass, p), (kappa,), (jnp.ones_like(kappa),))[1]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def half_tangents(p: int, size: int, key: Array, kappa: Array) -> Array:
    """Draws of tan(θ/2), for the angle θ from the mean. Unlike cos θ, it resolves small angles."""
    if p == 3:
        u, kappa = open_uniform(key, (size,)), jnp.maximum(kappa, 1e-18)
        versine = -jnp.log1p(u * jnp.expm1(-2 * kappa)) / kappa
        return jnp.sqrt(versine / jnp.maximum(2 - versine, jnp.finfo(u.dtype).eps))

    # Wood's envelope is the uniform law, with its stereographic projection shrunk by √b.
    b = (p - 1) / (2 * kappa + jnp.hypot(2 * kappa, p - 1))

    def propose(key: Array, count: int) -> tuple[Array, Array]:
        cos, sin2 = uniform_angle(key, count, p)
        squared = jnp.where(cos > 0, sin2 / (1 + cos) ** 2, (1 - cos) ** 2 / sin2)
        shift = cos * (1 - b) / (1 + b)
        return jnp.sqrt(b * squared), log_chance(p - 1, -shift / (1 + shift))

    return rejection(key, size, propose)


@half_tangents.defjvp
def _half_tangents_jvp(p: int, size: int, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    t = half_tangents(p, size, *primals)
    slopes = jax.vmap(functools.partial(_quantile_slope, p, primals[1]))(2 * jnp.arctan(t))
    return t, (1 + t**2) / 2 * slopes * tangents[1]


def _quantile_slope(p: int, kappa: Array, theta: Array) -> Array:
    """dθ/dκ at a fixed quantile: −∫ (cos φ − E cos φ) f(φ)/f(θ) dφ from 0, or from π, to θ."""
    nodes, weights = (jnp.asarray(x, theta.dtype) for x in np.polynomial.legendre.leggauss(32))
    mean = _mean_versine(p, kappa)
    # Integrate over the tail in which the integrand keeps its sign, as far as f is not negligible.
    reach = 10 / jnp.sqrt(jnp.hypot(kappa, p - 1))
    inward = 2 * jnp.sin(theta / 2) ** 2 < mean
    span = jnp.where(inward, -jnp.minimum(theta, reach), jnp.minimum(jnp.pi - theta, reach))
    step = span * (1 + nodes) / 2
    phi = theta + step
    fall = 2 * kappa * jnp.sin(theta + step / 2) * jnp.sin(step / 2)
    ratio = jnp.exp(-fall) * jnp.abs(jnp.sin(phi) / jnp.sin(theta)) ** (p - 2)
    return span / 2 * jnp.sum(weights * (mean - 2 * jnp.sin(phi / 2) ** 2) * ratio)
