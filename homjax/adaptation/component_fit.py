"""One component of a mixture, from some points in its chart and the density's gradients there.

In d dimensions, the covariance of n points is off by about d²/4n in relative entropy, which is too
much beyond a hundred or so. The gradients correct it. The normal law that is nearest in Fisher's
divergence has the covariance Σ for which Σ Cov(gradient) Σ = Cov(point), and that is exact for a
normal density, wherever the points lie (Seyboldt, Carlson and Carpenter).
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from homjax.backend import product
from homjax.kernels.mixture import FREEDOM, Component
from homjax.spaces.base import Position

LARGEST_DENSE = 512  # dimensions

_ENOUGH_POINTS = 1.5  # for each dimension. With fewer, correlations are shrunk.
_REWEIGHTINGS = 3
_NOISE = 2  # A fit may differ from the moments of draws by this many of their errors.
_MOST_NOISE = 0.9
_BULK = 1.5  # times the range that independent points would give


class Cloud(NamedTuple):
    """Points in one chart. Those with a weight of zero may be NaN."""

    v: Array  # (point, dim)
    gradient: Array  # (point, dim), of the log density of the coordinates
    weights: Array  # (point,)


class _Spread(NamedTuple):
    """The weighted moments of some points."""

    mean: Array
    deviations: Array
    root: Array  # of the covariance in units of the deviations; all ones for a diagonal
    ridge: Array  # that was added to that covariance's diagonal


def diagonal_component(base: Position, mean: Array, deviations: Array) -> Component:
    """One with independent coordinates, in the form of a fitted one."""
    if len(mean) > LARGEST_DENSE:
        return Component(base, mean, deviations, 1 / deviations)
    return Component(base, mean, jnp.diag(deviations), jnp.diag(1 / deviations))


def fit_to_draws(base: Position, v: Array, gradient: Array, members: Array) -> Component:
    """For those of some points (point, dim) that are `members`, and are draws of the density.

    A correction that the noise of their moments cannot explain is left out, since gradients know
    nothing of an edge of the support, and overrate the neck of a funnel.
    """
    noise = _NOISE * jnp.sqrt(v.shape[1] / jnp.sum(members, dtype=float))
    most = 1 / (1 - jnp.minimum(noise, _MOST_NOISE))

    def plausible(factors: Array) -> Array:
        return jnp.where((1 / most < factors) & (factors < most), factors, 1)

    return _fit(base, Cloud(v, gradient, _robust_weights(v, members)), plausible, noise * most)


def fit_to_trial(base: Position, cloud: Cloud, most: Array) -> Component:
    """For the draws of a guess, whose deviations may change by a factor of at `most`."""
    return _fit(base, cloud, lambda factors: jnp.clip(factors, 1 / most, most), most)


def _fit(
    base: Position, cloud: Cloud, limited: Callable[[Array], Array], most_shift: Array
) -> Component:
    """The points' moments, with `limited` factors on the deviations, and a shift in those units."""
    spread = _spread(cloud.v, cloud.weights)
    force = _mean(cloud.gradient, cloud.weights)
    G = _weighted(cloud.gradient - force, cloud.weights) * spread.deviations

    def widths(sizes: Array) -> Array:
        return limited(jax.lax.rsqrt(sizes))

    def shift(whitened_force: Array) -> Array:
        return whitened_force / jnp.maximum(jnp.linalg.norm(whitened_force) / most_shift, 1)

    if spread.root.ndim == 1:
        deviations = spread.deviations * widths(jnp.linalg.norm(G, axis=0))
        mean = spread.mean + deviations * shift(deviations * force)
        return diagonal_component(base, mean, deviations)

    _, sizes, axes = jnp.linalg.svd(product(_gram_root(G, spread.ridge).T, spread.root))
    any_root = product(spread.root, axes.T) * widths(sizes)
    X = _weighted(cloud.v - spread.mean, cloud.weights) / spread.deviations
    misfit = product(_solve(spread.root, X.T).T, axes.T) / widths(sizes) + product(G, any_root)
    noise = jnp.sqrt(jnp.sum(misfit**2) / jnp.sum(cloud.weights > 0) / 2)
    any_root = _without_noise(any_root, _BULK * noise)
    # A triangular root maps like coordinates of two modes to each other.
    unit_root = _gram_root(any_root.T, jnp.zeros(()))
    root = spread.deviations[:, None] * unit_root
    inverse = _solve(unit_root, jnp.eye(len(root))) / spread.deviations
    return Component(base, spread.mean + product(root, shift(product(force, root))), root, inverse)


def _without_noise(root: Array, noise: Array) -> Array:
    """A root whose correlations are dropped along the axes where they may be noise.

    Where the gradient is not linear, chance alone spreads the logs of the axes' lengths, over a
    range that is known from random matrices.
    """
    deviations = jnp.linalg.norm(root, axis=1, keepdims=True)
    axes, lengths, _ = jnp.linalg.svd(root / deviations)
    logs = jnp.log(lengths)
    in_bulk = jnp.abs(logs - jnp.median(logs)) < noise
    level = jnp.sqrt(jnp.sum(in_bulk * lengths**2) / jnp.sum(in_bulk, dtype=float))
    return deviations * axes * jnp.where(in_bulk, level, lengths)


def _robust_weights(v: Array, members: Array) -> Array:
    """Those of a t law's maximum likelihood, so that a few far members do not set the spread."""

    def reweighted(_: Array, weights: Array) -> Array:
        spread = _spread(v, weights)
        z = (v - spread.mean) / spread.deviations
        z = z if spread.root.ndim == 1 else _solve(spread.root, z.T).T
        return jnp.where(members, 1 / (FREEDOM + jnp.sum(z**2, axis=1)), 0)

    return jax.lax.fori_loop(0, _REWEIGHTINGS, reweighted, members.astype(v.dtype))


def _spread(v: Array, weights: Array) -> _Spread:
    dim, mean = v.shape[1], _mean(v, weights)
    X = _weighted(v - mean, weights)
    deviations = jnp.linalg.norm(X, axis=0)
    shortage = _ENOUGH_POINTS * dim / jnp.sum(weights > 0) - 1
    ridge = jnp.clip(shortage, (10 * jnp.finfo(v.dtype).eps) ** 2, 1)
    root = jnp.ones(dim) if dim > LARGEST_DENSE else _gram_root(X / deviations, ridge)
    return _Spread(mean, deviations, root, ridge)


def _mean(rows: Array, weights: Array) -> Array:
    return jnp.sum(_weighted(rows, weights) * jnp.sqrt(weights / weights.sum())[:, None], axis=0)


def _weighted(rows: Array, weights: Array) -> Array:
    """X, such that XᵀX is the weighted mean of the rows' outer products."""
    return jnp.where(weights[:, None] > 0, rows, 0) * jnp.sqrt(weights / weights.sum())[:, None]


def _gram_root(X: Array, ridge: Array) -> Array:
    """The Cholesky factor of XᵀX + ridge I. To form that matrix would lose a thin direction."""
    R = jnp.linalg.qr(jnp.vstack([X, jnp.sqrt(ridge) * jnp.eye(X.shape[1])]), mode="r")
    return R.T * jnp.sign(jnp.diagonal(R))


def _solve(lower: Array, B: Array) -> Array:
    return jax.scipy.linalg.solve_triangular(lower, B, lower=True)
