"""Logarithms of special functions, less the large terms that would cancel in float32."""

import math

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln, i0e

# Each series is good to 1e-15 on its own side of its limit.
_STIRLING_FROM = 20
_STIRLING = (-1 / 1680, 1 / 1260, -1 / 360, 1 / 12)
_TAYLOR_UP_TO, _HANKEL_FROM = 1, 300
_TAYLOR = tuple(1 / (4**k * math.factorial(k) ** 2) for k in range(9, 0, -1))
_HANKEL = (1073 / 5120, 13 / 128, 25 / 384, 1 / 16, 1 / 8)


def gamma_gap(a: Array, shift: Array) -> Array:
    """a log a − a − log Γ(a − shift), which grows only as log a."""
    is_large = a - shift > _STIRLING_FROM
    small = jnp.where(is_large, shift + 1, a)
    direct = small * (jnp.log(small) - 1) - gammaln(small - shift)

    large = jnp.where(is_large, a, shift + _STIRLING_FROM)
    b = large - shift
    leading = (shift + 0.5) * jnp.log(large) - (b - 0.5) * jnp.log1p(-shift / large) - shift
    stirling = leading - math.log(2 * math.pi) / 2 - _horner(_STIRLING, 1 / b**2) / b
    return jnp.where(is_large, stirling, direct)


def log_i0_less(kappa: Array, extra: Array | float = 0.0) -> Array:
    """log I₀(r) − κ, at r = √(κ² + extra).

    Its derivatives are right at r = 0, and keep their digits at a large r. Those of `i0e` do not.
    """
    square = kappa**2 + extra
    is_small, is_large = square < _TAYLOR_UP_TO**2, square > _HANKEL_FROM**2
    small = jnp.where(is_small, square, 0)
    taylor = jnp.log1p(small * _horner(_TAYLOR, small)) - kappa

    r = jnp.sqrt(jnp.where(is_small, 1, square))
    hankel = _horner(_HANKEL, 1 / r) / r - jnp.log(2 * math.pi * r) / 2
    scaled = jnp.where(is_large, hankel, jnp.log(i0e(r)))
    return jnp.where(is_small, taylor, extra / (r + kappa) + scaled)


def _horner(coefficients: tuple[float, ...], x: Array) -> Array:
    """With the highest power first. `jnp.polyval` is a loop, which XLA does not fuse."""
    total = jnp.zeros_like(x)
    for coefficient in coefficients:
        total = total * x + coefficient
    return total
