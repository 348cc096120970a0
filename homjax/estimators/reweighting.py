"""Derivatives of averages over points that are held fixed.

Points drawn at parameters θ₀ serve any nearby θ with importance weights p_θ/p_θ₀. At θ₀ those are
all 1, but their derivatives, of every order, are the ones that the draws themselves lack.
That fails only if θ moves a jump, which both functions here warn of.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from homjax.estimators.jumps import batched_zero, watch_jumps
from homjax.runtime.tracing import Traced
from homjax.spaces.base import Point

# Reverse mode recomputes this many points at a time, and stores no intermediates for the others.
_BATCH = 512
_ENOUGH_BATCHES = 32  # for a standard error that is good to an eighth
_SHORTEST_BATCH = 40  # draws, which is several times the longest autocorrelation time to trust


def map_points(function: Callable[[Point], Any], points: Point) -> Any:
    """`function` at each point, a batch at a time."""
    count = len(jax.tree.leaves(points)[0])
    values = jax.lax.map(jax.checkpoint(jax.vmap(function)), _in_batches(points, "edge"))
    return jax.tree.map(lambda a: a.reshape(a.shape[0] * a.shape[1], *a.shape[2:])[:count], values)


def log_ratios(logdensity: Traced, points: Point) -> Array:
    """log p_θ − log p_θ₀ at each point: zeros, with the derivatives of `logdensity`."""
    values = map_points(logdensity, points).astype(float)
    return values - jax.lax.stop_gradient(values) + watch_jumps(logdensity, points, "logdensity")


@jax.custom_jvp
def known_zeros(zeros: Array) -> Array:
    """The same, with their derivatives. XLA computes them only if they are differentiated."""
    return jnp.zeros_like(zeros) + batched_zero(zeros)


@known_zeros.defjvp
def _known_zeros_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return known_zeros(*primals), tangents[0]


def unbiased_weights(log_ratios: Array) -> Array:
    """Equal weights for draws (chain, draw), whose derivative gives a covariance without bias.

    A covariance about the draws' own mean falls short by the covariance of that mean, which is
    1/n of it for independent draws and more for correlated ones. The chains' means estimate it.
    """
    if len(log_ratios) == 1:
        log_ratios = log_ratios.T
    between = jnp.mean(log_ratios, axis=1, keepdims=True) / max(len(log_ratios) - 1, 1)
    return jax.nn.softmax((log_ratios + between).ravel())


def average(f: Traced, points: Point, weights: Array) -> Any:
    """Σ weights × f(points), for weights that sum to 1."""
    return _weighted_sum(f, points, weights + watch_jumps(f, points, "f"))


def standard_error(f: Traced, draws: Point) -> Any:
    """That of the mean of f over draws (chain, draw), from the scatter of the means of batches.

    The batches are long, so that they are nearly independent: whole chains, if there are enough.
    """
    chains, length = jax.tree.leaves(draws)[0].shape[:2]
    pieces = min(math.ceil(_ENOUGH_BATCHES / chains), length // _SHORTEST_BATCH)
    pieces = max(pieces, 1 if chains > 1 else min(length, 4))
    size = length // pieces
    batches = jax.tree.map(
        lambda x: x[:, length - pieces * size :].reshape(chains * pieces, size, *x.shape[2:]), draws
    )
    mean = functools.partial(_weighted_sum, f, weights=jnp.full(size, 1 / size))
    at_once = next(k for k in range(max(_BATCH // size, 1), 0, -1) if chains * pieces % k == 0)
    means = jax.lax.map(mean, batches, batch_size=at_once)
    return jax.tree.map(
        lambda x: jnp.std(x, axis=0, ddof=1) * math.sqrt(size / length / chains), means
    )


def _weighted_sum(f: Traced, points: Point, weights: Array) -> Any:
    def as_origin(value: Array) -> Array:
        value = value.astype(jnp.promote_types(value.dtype, weights.dtype))
        return jax.lax.stop_gradient(jnp.where(jnp.isfinite(value), value, 0))

    # The weights' derivatives sum to 0 only up to rounding, which a large mean would magnify.
    origin = jax.tree.map(as_origin, f(jax.tree.map(lambda leaf: leaf[0], points)))

    @jax.checkpoint
    def batch_sum(points: Point, weights: Array) -> Any:
        def terms(x: Point, weight: Array) -> Any:
            return jax.tree.map(lambda value, origin: weight * (value - origin), f(x), origin)

        return jax.tree.map(lambda leaf: jnp.sum(leaf, axis=0), jax.vmap(terms)(points, weights))

    total, _ = jax.lax.scan(
        lambda total, batch: (jax.tree.map(jnp.add, total, batch_sum(*batch)), None),
        jax.tree.map(jnp.zeros_like, origin),
        (_in_batches(points, "edge"), _in_batches(weights, "constant")),
    )
    return jax.tree.map(jnp.add, origin, total)


def nan_unless(ok: Array, tree: Any) -> Any:
    """`tree`, or NaN in its floats. It is a product, since `where` would zero the derivative."""

    def spoil(leaf: Array) -> Array:
        if not jnp.issubdtype(leaf.dtype, jnp.inexact):
            return leaf
        return leaf * jnp.where(ok, 1, jnp.nan).astype(leaf.dtype)

    return jax.tree.map(spoil, tree)


def _in_batches(tree: Any, padding: str) -> Any:
    def split(leaf: Array) -> Array:
        batches = math.ceil(len(leaf) / _BATCH)
        widths = [(0, -len(leaf) % batches)] + [(0, 0)] * (leaf.ndim - 1)
        leaf = jnp.pad(leaf, widths, mode=padding)
        return leaf.reshape(batches, len(leaf) // batches, *leaf.shape[1:])

    return jax.tree.map(split, tree)
