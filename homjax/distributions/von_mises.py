"""The von Mises distribution of one angle, and its sine model for a pair."""

import math
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from homjax.distributions import domains
from homjax.distributions.base import ExponentialFamily
from homjax.distributions.rejection import open_uniform, rejection
from homjax.distributions.special import log_i0_less
from homjax.distributions.von_mises_fisher import half_tangents
from homjax.spaces.flat import Torus

_LOG_TURN = math.log(2 * math.pi)
# The sine model is integrated where its exponent is within this of its peak. With two modes
# that range is at most 26 standard deviations long, so the nodes are about half of one apart.
_DEPTH, _NUM_NODES = 40.0, 48
_ABOVE_NODES = 0.2  # The log density passes its highest node by at most 0.04.


class VonMises(ExponentialFamily):
    """One angle, with density ∝ exp(κ cos(x − μ)). Its draws have derivatives.

    A point is a scalar, so data are a flat vector, and arrays of parameters are a batch of laws.

    Args:
        mean: μ, in radians.
        concentration: κ ≥ 0. For large κ, the variance is 1/κ.
    """

    _parameters: ClassVar = {"mean": domains.angle, "concentration": domains.nonnegative}
    _points = domains.angle
    reparameterized = True
    mean: Array
    concentration: Array

    def __init__(self, mean: Any, concentration: Any) -> None:
        super().__init__(mean, concentration)

    @property
    def space(self) -> Torus:
        return Torus()

    def _mode(self) -> Array:
        return self.space.nearest(self.mean)

    def _log_prob(self, x: Array) -> Array:
        half_sin, _ = _half_angle(x, self.mean)
        return -2 * self.concentration * half_sin**2 - _log_mass(self.concentration)

    def _log_normalizer(self) -> Array:
        return self.concentration + _log_mass(self.concentration)

    def _entropy(self) -> Array:
        log_mass, mean_exponent = jax.jvp(_log_mass, (self.concentration,), (self.concentration,))
        return log_mass - mean_exponent

    def _sample(self, key: Array, size: int) -> Array:
        return self.space.nearest(self.mean + _deviations(key, size, self.concentration))


class SineVonMises(ExponentialFamily):
    """Two linked angles, with density ∝ exp(Σ κᵢ cos dᵢ + λ sin d₁ sin d₂) for d = x − μ.

    It is the sine model of Singh, Hnizdo and Demchuk. It has two modes if λ² > κ₁κ₂.

    Args:
        mean: μ, of shape `(..., 2)`, in radians.
        concentration: κ ≥ 0, of shape `(..., 2)`, or one number for both.
        coupling: λ. For large κ, the correlation of the angles is λ / √(κ₁κ₂).
    """

    _parameters: ClassVar = {
        "mean": domains.two_angles,
        "concentration": domains.two_nonnegative,
        "coupling": domains.real,
    }
    _points = domains.two_angles
    mean: Array
    concentration: Array
    coupling: Array

    def __init__(self, mean: Any, concentration: Any, coupling: Any) -> None:
        if domains.is_scalar(concentration):
            concentration = jnp.full(2, domains.nonnegative.check("concentration", concentration))
        super().__init__(mean, concentration, coupling)

    @property
    def space(self) -> Torus:
        return Torus(2)

    def _mode(self) -> Array:
        (first, second), coupling = self.concentration, self.coupling
        is_bimodal = coupling**2 > first * second
        ratio = first * second / jnp.where(is_bimodal, coupling**2, 1)
        opposite = coupling**2 * jnp.sqrt(jnp.where(is_bimodal, 1 - ratio**2, 1))
        a = jnp.arctan2(opposite, first * jnp.hypot(second, coupling))
        b = jnp.arctan2(coupling * jnp.sin(a), second)
        return self.space.nearest(self.mean + jnp.where(is_bimodal, jnp.stack([a, b]), 0))

    def _log_prob(self, x: Array) -> Array:
        (sin_a, cos_a), (sin_b, cos_b) = map(_half_angle, x, self.mean)
        first, second = self.concentration
        exponent = 4 * self.coupling * sin_a * cos_a * sin_b * cos_b
        exponent -= 2 * (first * sin_a**2 + second * sin_b**2)
        return exponent - self._log_mass()

    def _log_normalizer(self) -> Array:
        return jnp.sum(self.concentration) + self._log_mass()

    def _entropy(self) -> Array:
        def log_mass(power: Array) -> Array:
            parameters = self.mean, power * self.concentration, power * self.coupling
            return self._unpadded(parameters)._log_mass()

        value, mean_exponent = jax.jvp(log_mass, (jnp.ones(()),), (jnp.ones(()),))
        return value - mean_exponent

    def _sample(self, key: Array, size: int) -> Array:
        first_key, sign_key, second_key = jax.random.split(key, 3)
        low, high = self._range()
        bound = jnp.max(self._log_marginal(_nodes(low, high))) + _ABOVE_NODES

        def propose(key: Array, count: int) -> tuple[Array, Array]:
            a = low + (high - low) * open_uniform(key, (count,))
            return a, self._log_marginal(a) - bound

        a = rejection(first_key, size, propose) * jax.random.rademacher(sign_key, (size,), float)
        # Given the first angle, the second is von Mises.
        along, across = self.concentration[1], self.coupling * jnp.sin(a)
        keys, kappas = jax.random.split(second_key, size), jnp.hypot(along, across)
        noise = jax.vmap(_deviations, (0, None, 0))(keys, 1, kappas)[:, 0]
        b = jnp.arctan2(across, along) + noise
        return self.space.nearest(self.mean[None] + jnp.stack([a, b], axis=1))

    def _log_mass(self) -> Array:
        """log Z − κ₁ − κ₂, by the midpoint rule. At each end the integrand is even, or is nil."""
        low, high = self._range()
        total = jax.nn.logsumexp(self._log_marginal(_nodes(low, high)))
        return total + jnp.log(2 * (high - low) / _NUM_NODES) + _LOG_TURN

    def _log_marginal(self, a: Array) -> Array:
        """The log of the mean over d₂ of the density at d₁ = a, times Z exp(−κ₁ − κ₂)."""
        first, second = self.concentration
        pull = (self.coupling * jnp.sin(a)) ** 2
        return log_i0_less(second, pull) - 2 * first * jnp.sin(a / 2) ** 2

    def _range(self) -> tuple[Array, Array]:
        """The d₁ in [0, π] at which the exponent, at its best d₂, is within `_DEPTH` of its peak.

        For v = 1 − cos d₁ that exponent is κ₁(1 − v) + √(κ₂² + λ² v (2 − v)). It is concave, and
        it meets a level at the roots of a quadratic.
        """
        sizes = jnp.append(self.concentration, jnp.stack([jnp.abs(self.coupling), _DEPTH]))
        # Scaled, since their fourth powers would overflow.
        first, second, coupling, depth = jax.lax.stop_gradient(sizes / jnp.max(sizes))
        excess = coupling**2 - first * second
        is_bimodal = excess > 0
        divisor = jnp.where(is_bimodal, coupling, 1)
        origin = first + second
        peak = jnp.hypot(origin, jnp.maximum(excess, 0) / divisor)
        rise = jnp.where(is_bimodal, (excess / divisor) ** 2 / (peak + origin), 0)
        level = rise - depth  # above the exponent at v = 0

        square, linear = first**2 + coupling**2, excess - first * level
        constant = level * (2 * second + level)
        root = jnp.sqrt(jnp.minimum(excess, 0) ** 2 + coupling**2 * depth * (2 * peak - depth))
        lower = jnp.where(level > 0, constant / (linear + root), 0)
        upper = jnp.where(linear > 0, (linear + root) / square, constant / (linear - root))
        upper = jnp.where(level > -2 * first, jnp.minimum(upper, 2), 2)
        return 2 * jnp.arcsin(jnp.sqrt(lower / 2)), 2 * jnp.arcsin(jnp.sqrt(upper / 2))


def _nodes(low: Array, high: Array) -> Array:
    return low + (high - low) * (jnp.arange(_NUM_NODES, dtype=low.dtype) + 0.5) / _NUM_NODES


def _half_angle(x: Array, mean: Array) -> tuple[Array, Array]:
    """The sine and cosine of (x − mean)/2. A mixture takes none for each pair of point and law."""
    sin, cos = jnp.sin(x / 2), jnp.cos(x / 2)
    mean_sin, mean_cos = jnp.sin(mean / 2), jnp.cos(mean / 2)
    return sin * mean_cos - cos * mean_sin, cos * mean_cos + sin * mean_sin


def _log_mass(kappa: Array) -> Array:
    """log Z − κ, for one angle."""
    return _LOG_TURN + log_i0_less(kappa)


def _deviations(key: Array, size: int, kappa: Array) -> Array:
    """Draws of one angle with mean zero."""
    size_key, sign_key = jax.random.split(key)
    signs = jax.random.rademacher(sign_key, (size,), float)
    return 2 * signs * jnp.arctan(half_tangents(2, size, size_key, kappa))
