"""R-hat, effective sample sizes and Monte Carlo errors, of arrays (..., chain, draw).

The definitions are those of Vehtari, Gelman, Simpson, Carpenter and Bürkner, "Rank-normalization,
folding, and localization: an improved R-hat for assessing convergence of MCMC". Each is NaN for
draws that are constant, not finite, or fewer than `LEAST_DRAWS` a chain.
"""

import functools
import math
import statistics
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from homjax.diagnostics.variables import library

LEAST_DRAWS = 4
MANY_CHAINS = 64  # So many are judged against each other, however short they are.

_ENOUGH_LAGS = 40  # Shorter chains cut the sum of their autocorrelations short.

Floats = TypeVar("Floats", np.ndarray, jax.Array)


class Tails(NamedTuple):
    """How far draws lie from their median."""

    median_distance: np.ndarray | jax.Array
    far_distance: np.ndarray | jax.Array  # which one draw in a hundred passes
    shorter: np.ndarray | jax.Array  # the length of the shorter tail
    far_ess: np.ndarray | jax.Array  # of whether a draw is that far


class Figures(NamedTuple):
    r_hat: jax.Array
    ess_bulk: jax.Array
    ess_tail: jax.Array
    tails: Tails


def _where_defined(
    diagnostic: Callable[[np.ndarray], np.ndarray],
) -> Callable[[ArrayLike], np.ndarray]:
    @functools.wraps(diagnostic)
    def guarded(draws: ArrayLike) -> np.ndarray:
        x = np.asarray(draws, np.float64)
        result = np.full(x.shape[:-2], np.nan)
        defined = np.isfinite(x).all(axis=(-2, -1)) & (x != x[..., :1, :1]).any(axis=(-2, -1))
        if x.shape[-1] >= LEAST_DRAWS and defined.any():
            with np.errstate(divide="ignore", invalid="ignore"):
                result[defined] = diagnostic(x[defined])
        return result

    return guarded


@_where_defined
def r_hat(x: np.ndarray) -> np.ndarray:
    """The rank-normalised split R-hat, of location or of scale, whichever is worse."""
    x = _split(x)
    folded = np.abs(x - np.median(x, axis=(-2, -1), keepdims=True))
    return np.fmax(_variance_ratio(_normal_scores(x)), _variance_ratio(_normal_scores(folded)))


@_where_defined
def ess_bulk(x: np.ndarray) -> np.ndarray:
    """The effective sample size of the ranks."""
    return _ess(_normal_scores(_split(x)))


@_where_defined
def ess_tail(x: np.ndarray) -> np.ndarray:
    """The effective sample size of the 5% or the 95% quantile, whichever is smaller."""
    quantiles = np.quantile(x, [0.05, 0.95], axis=(-2, -1), keepdims=True)
    return np.min(_ess(_split(x <= quantiles).astype(np.float64)), axis=0)


def mcse(draws: ArrayLike) -> np.ndarray:
    """The Monte Carlo standard error of the mean. Many short chains give it by their scatter."""
    x = np.asarray(draws, np.float64)
    if _are_many_and_short(x):
        with np.errstate(invalid="ignore"):
            return error_of_mean(x)
    return _where_defined(error_of_mean)(x)


def error_of_mean(x: Floats) -> Floats:
    """`mcse` of finite draws, in NumPy or in JAX."""
    if _are_many_and_short(x):
        return x.mean(axis=-1).std(axis=-1, ddof=1) / math.sqrt(x.shape[-2])
    return x.std(axis=(-2, -1), ddof=1) / _ess(_split(x)) ** 0.5


def _are_many_and_short(chains: Floats) -> bool:
    return chains.shape[-2] >= MANY_CHAINS and chains.shape[-1] < _ENOUGH_LAGS


def tails(x: np.ndarray) -> Tails:
    """Of one quantity's draws (chain, draw)."""
    x = _split(x)
    deviations = x - np.median(x)
    distances = np.sort(np.abs(deviations), axis=None)
    far = np.abs(deviations) > _far_distance(distances)
    return _tails(deviations, distances, _ess(far.astype(float)))


def traced_figures(chains: jax.Array) -> Figures:
    """All the diagnostics of one quantity's draws (chain, draw) in JAX, as one small program."""
    x = _split(chains)
    size, ordered = x.size, jnp.sort(x.ravel(), stable=False)
    deviations = x - (ordered[size // 2 - 1] + ordered[size // 2]) / 2
    folded = jnp.abs(deviations)
    tables = jnp.stack([ordered, jnp.sort(folded.ravel(), stable=False)])
    # The two ends of each run of ties, in one search.
    rows = jnp.stack([x, folded])
    above = jnp.where(rows == 0, jnp.finfo(x.dtype).tiny, jnp.nextafter(rows, np.inf))
    ends = jax.vmap(jnp.searchsorted)(tables, jnp.stack([rows, above], axis=1))
    levels = (ends.sum(axis=1).astype(float) + 1 / 4) / (size + 1 / 4) - 1
    scores = math.sqrt(2) * jax.lax.erf_inv(levels)
    sides = [x <= ordered[int(p * (size - 1))] for p in (0.05, 0.95)]
    far = folded > _far_distance(tables[1])
    bulk, low, high, far_ess = _ess(jnp.stack([scores[0], *sides, far], dtype=float))
    r_hat = jnp.fmax(*_variance_ratio(scores))
    return Figures(r_hat, bulk, jnp.minimum(low, high), _tails(deviations, tables[1], far_ess))


def _far_distance(distances: Floats) -> Floats:
    return distances[int(0.99 * (len(distances) - 1))]


def _tails(deviations: Floats, distances: Floats, far_ess: Floats) -> Tails:
    """From the deviations from the median, and their sizes in order."""
    shorter = library(deviations).minimum(-deviations.min(), deviations.max())
    return Tails(distances[len(distances) // 2], _far_distance(distances), shorter, far_ess)


def _split(x: Floats) -> Floats:
    """Each chain as two, so that a trend shows as disagreement."""
    half = x.shape[-1] // 2
    return library(x).concatenate([x[..., :half], x[..., -half:]], axis=-2)


def _normal_scores(x: np.ndarray) -> np.ndarray:
    """Ranks over all chains, ties averaged, as normal quantiles."""
    rows = x.reshape(*x.shape[:-2], -1)
    size, order = rows.shape[-1], np.argsort(rows, axis=-1)
    rises = np.diff(np.take_along_axis(rows, order, axis=-1), axis=-1) > 0
    # A run of ties has the mean rank of its two ends.
    first = np.maximum.accumulate(rises * np.arange(1, size), axis=-1)
    from_end = np.maximum.accumulate(rises[..., ::-1] * np.arange(1, size), axis=-1)
    twice_rank = np.full(rows.shape, size - 1)
    twice_rank[..., 1:] += first
    twice_rank[..., :-1] -= from_end[..., ::-1]
    scores = np.empty_like(rows)
    np.put_along_axis(scores, order, _score_table(size)[twice_rank], axis=-1)
    return scores.reshape(x.shape)


@functools.lru_cache(maxsize=4)
def _score_table(size: int) -> np.ndarray:
    """The score of each rank and half rank. SciPy takes longer to import than most runs do."""
    levels = (np.arange(size) / 2 + 5 / 8) / (size + 1 / 4)
    lower = np.fromiter(map(statistics.NormalDist().inv_cdf, levels.tolist()), float, size)
    return np.concatenate([lower, -lower[-2::-1]])


def _variances(x: Floats) -> tuple[Floats, Floats]:
    """The variance within chains, and the estimate of the target's that also counts between."""
    n = x.shape[-1]
    within = x.var(axis=-1, ddof=1).mean(axis=-1)
    return within, within * (n - 1) / n + x.mean(axis=-1).var(axis=-1, ddof=1)


def _variance_ratio(x: Floats) -> Floats:
    within, total = _variances(x)
    return (total / within) ** 0.5


def _ess(x: Floats) -> Floats:
    """By Geyer's initial monotone sequence: sums of pairs of autocorrelations, while positive."""
    xp, n, size = library(x), x.shape[-1], x.shape[-2] * x.shape[-1]
    padded = 1 << (2 * n - 1).bit_length()
    spectrum = xp.fft.rfft(x - x.mean(axis=-1, keepdims=True), padded)
    power = xp.mean(spectrum.real**2 + spectrum.imag**2, axis=-2)
    autocovariance = xp.fft.irfft(power, padded) / n
    within, total = _variances(x)
    num_pairs = max((n - 1) // 2, 1)
    rho = 1 - (within[..., None] - autocovariance[..., : 2 * num_pairs]) / total[..., None]
    rho = xp.where(np.arange(2 * num_pairs) == 0, 1, rho)

    pairs = rho[..., ::2] + rho[..., 1::2]
    monotone = xp.minimum.accumulate(pairs, axis=-1)
    counted = (monotone > 0) & (np.arange(num_pairs) < num_pairs - 1)
    time = 2 * xp.sum(monotone, axis=-1, where=counted) - 1
    # The next even lag steadies the estimate for antithetic chains.
    stop = xp.sum(counted, axis=-1, keepdims=True)
    even, pair = xp.take_along_axis(rho, 2 * stop, -1), xp.take_along_axis(pairs, stop, -1)
    time += xp.where((even > 0) | (pair >= 0), even, 0)[..., 0]
    return xp.where(total > 0, size / xp.maximum(time, 1 / math.log10(size)), size)
