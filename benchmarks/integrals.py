"""Densities whose integrals are known in closed form, in 2 to 300 dimensions."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special, stats

import homjax as hj
from benchmarks.mixtures import MIXTURES, log_sphere_normaliser


class Integral(NamedTuple):
    space: Any
    logdensity: Callable[[Any], Array]
    log_normalizer: float
    has_modes: bool = False


def directions(n: int, concentration: float, *copies: int) -> Integral:
    space = hj.Power(hj.Sphere(n), *copies) if copies else hj.Sphere(n)
    each = float(log_sphere_normaliser(n, np.array(concentration)))
    return Integral(space, lambda x: concentration * x[..., -1].sum(), each * np.prod(copies))


def normal(size: int) -> Integral:
    """Its deviations span a factor of 10, along random axes, and its units a factor of 10,000."""
    axes = stats.ortho_group.rvs(size, random_state=0)
    whitening = axes * np.geomspace(1, 10, size)[:, None] * np.geomspace(0.01, 100, size)
    value = size / 2 * np.log(2 * np.pi) - np.linalg.slogdet(whitening)[1]
    return Integral(hj.Euclidean(size), lambda x: -jnp.sum((whitening @ x) ** 2) / 2, value)


def student(size: int, freedom: float) -> Integral:
    power = (freedom + size) / 2
    value = special.gammaln(freedom / 2) - special.gammaln(power) + size / 2 * np.log(np.pi)
    return Integral(hj.Euclidean(size), lambda x: -power * jnp.log1p(x @ x), value)


def banana(size: int) -> Integral:
    def logdensity(x: Array) -> Array:
        return -(x[0] ** 2 + jnp.sum((x[1:] - x[0] ** 2 / 2) ** 2)) / 2

    return Integral(hj.Euclidean(size), logdensity, size / 2 * np.log(2 * np.pi))


def half_sphere(concentration: float) -> Integral:
    """The mode is on the edge of the support."""

    def logdensity(x: Array) -> Array:
        return jnp.where(x[0] > 0, concentration * x[2], -jnp.inf)

    whole = directions(2, concentration)
    return Integral(whole.space, logdensity, whole.log_normalizer - np.log(2))


def frames(n: int, k: int, power: float) -> Integral:
    """det(I + the top of X) is a product of independent terms, one for each column (Neretin)."""
    halves = np.arange(max(n - k, 1), n) / 2
    value = np.sum(special.betaln(halves + power, halves) - special.betaln(halves, halves))

    def logdensity(X: Array) -> Array:
        return power * jnp.linalg.slogdet((jnp.eye(k) + X[:k]) / 2)[1]

    return Integral(hj.SO(n) if k == n else hj.Stiefel(n, k), logdensity, value)


def unitary(n: int, power: float) -> Integral:
    """By Keating and Snaith's moments of the characteristic polynomial."""
    j, log_gamma = np.arange(1, n + 1), special.gammaln
    value = np.sum(log_gamma(j) + log_gamma(j + 2 * power) - 2 * log_gamma(j + power))
    return Integral(hj.U(n), lambda Q: 2 * power * jnp.linalg.slogdet(jnp.eye(n) + Q)[1], value)


def subspaces(n: int, k: int, power: float) -> Integral:
    """The Gram matrix of the top of X has a matrix beta law."""
    gamma = partial(special.multigammaln, d=k)
    value = gamma(k / 2 + power) - gamma(k / 2) + gamma(n / 2) - gamma(n / 2 + power)
    return Integral(hj.Grassmann(n, k), lambda X: 2 * power * jnp.linalg.slogdet(X[:k])[1], value)


def thin_axis() -> Integral:
    """An angular Gaussian whose widths differ by a factor of 300."""
    scales = np.array([1, 0.1, 0.01, 0.001, 0.0003])
    whitening = stats.ortho_group.rvs(5, random_state=0) / scales[:, None]

    def logdensity(X: Array) -> Array:
        return -2.5 * jnp.log(jnp.sum((whitening @ X) ** 2))

    return Integral(hj.Grassmann(5, 1), logdensity, np.log(scales).sum())


def wishart(n: int, freedom: float) -> Integral:
    def logdensity(S: Array) -> Array:
        return ((freedom - n - 1) * jnp.linalg.slogdet(S)[1] - jnp.trace(S)) / 2

    value = freedom * n / 2 * np.log(2) + special.multigammaln(freedom / 2, n)
    return Integral(hj.SPD(n, "lebesgue"), logdensity, value)


def dirichlet(size: int) -> Integral:
    alphas = np.geomspace(0.7, 30, size)
    value = special.gammaln(alphas).sum() - special.gammaln(alphas.sum())
    return Integral(hj.Simplex(size), lambda x: (alphas - 1) @ jnp.log(x), value)


def mixture(name: str) -> Integral:
    target = MIXTURES[name]()
    return Integral(target.space(hj), target.logdensity, 0.0, has_modes=True)


INTEGRALS: dict[str, Callable[[], Integral]] = {
    "von Mises–Fisher": partial(directions, 2, 5.0),
    "half of one": partial(half_sphere, 20.0),
    "thin axis": thin_axis,
    "banana": partial(banana, 5),
    "four modes": partial(mixture, "sphere-5"),
    "four frames": partial(mixture, "frames"),
    "Student's t": partial(student, 10, 4.0),
    "Dirichlet": partial(dirichlet, 50),
    "Wishart": partial(wishart, 10, 20.0),
    "unitary": partial(unitary, 8, 20.0),
    "subspace": partial(subspaces, 30, 4, 100.0),
    "rotation": partial(frames, 16, 16, 50.0),
    "frame": partial(frames, 40, 5, 200.0),
    "one direction": partial(directions, 200, 300.0),
    "a hundred directions": partial(directions, 2, 20.0, 100),
    "correlated normal": partial(normal, 300),
}
