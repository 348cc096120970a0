"""Closed forms of normalising constants, against which the tests check the estimators."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import mpmath
import numpy as np
from scipy import integrate, special

import homjax as hj

# Each log Z refers to the uniform law, of total mass 1.


def von_mises_fisher_log_z(kappa: float, n: int) -> float:
    """Of exp(κ μ·x) on Sⁿ."""
    order = (n - 1) / 2
    scale = special.gammaln(order + 1) + order * np.log(2 / kappa)
    return scale + kappa + np.log(special.ive(order, kappa))


def bingham_log_z(values: np.ndarray) -> float:
    """Of exp(−Σ λᵢxᵢ²) with λ ≥ 0, by inverting its Laplace transform in the squared radius."""

    def transform(s: Any) -> Any:
        return 1 / mpmath.fprod(mpmath.sqrt(s + float(value)) for value in values)

    with mpmath.workdps(40):
        return float(mpmath.log(mpmath.gamma(len(values) / 2) * mpmath.invertlaplace(transform, 1)))


def rotation_fisher_log_z(s: np.ndarray) -> float:
    """Of exp(Σ sᵢRᵢᵢ) on SO(3), with s₁ ≥ s₂ ≥ |s₃|, as an integral over u = R₃₃."""

    def marginal(u: float) -> float:
        bessels = special.i0e((s[0] - s[1]) * (1 - u) / 2) * special.i0e(
            (s[0] + s[1]) * (1 + u) / 2
        )
        return bessels * np.exp((s[1] + s[2]) * (u - 1)) / 2

    return sum(s) + np.log(integrate.quad(marginal, -1, 1, points=[0.9, 0.99], epsabs=0)[0])


def frame_fisher_log_z(s: np.ndarray, n: int) -> float:
    """Of exp(s₁X₁₁ + s₂X₂₂) on Stiefel(n, 2): ₀F₁ of a 2 × 2 matrix, as a series of scalar ones."""
    c, product, total = n / 2, mpmath.mpf(float(s[0] * s[1] / 4)), float(s[0] ** 2 + s[1] ** 2) / 4

    def term(k: int) -> Any:
        divisor = mpmath.rf(c - 0.5, k) * mpmath.rf(c, 2 * k) * mpmath.factorial(k)
        return product ** (2 * k) / divisor * mpmath.hyp0f1(c + 2 * k, total)

    return float(mpmath.log(mpmath.fsum(map(term, range(int(max(s)) + 30)))))


def derivative(function: Callable[[float], Any], x: float, h: float = 1e-2) -> Any:
    """By central differences of fourth order."""
    near, far = (function(x + step) - function(x - step) for step in (h, 2 * h))
    return (8 * near - far) / (12 * h)


def second_derivative(function: Callable[[float], float], x: float) -> float:
    return derivative(lambda y: derivative(function, y), x)


class Family(NamedTuple):
    """The densities base(x) exp(θ statistic(x)), whose cumulants are derivatives of log Z(θ)."""

    space: hj.Space
    statistic: Callable
    log_z: Callable[[float], float]
    theta: float
    base: Callable = lambda x: 0.0

    def logdensity(self, theta: Any) -> Callable:
        return lambda x: self.base(x) + theta * self.statistic(x)


def rotation_fisher(*s: float) -> Family:
    F = np.diag(s)
    return Family(
        hj.SO(3), lambda R: jnp.sum(F * R), lambda t: rotation_fisher_log_z(t * np.array(s)), 1.0
    )


def wishart(n: int, freedom: float) -> Family:
    """With scale matrix I/θ."""
    return Family(
        hj.SPD(n, "lebesgue"),
        lambda S: -jnp.trace(S) / 2,
        lambda t: n * freedom / 2 * np.log(2 / t) + special.multigammaln(freedom / 2, n),
        1.0,
        lambda S: (freedom - n - 1) / 2 * jnp.linalg.slogdet(S)[1],
    )
