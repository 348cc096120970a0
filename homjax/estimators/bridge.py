"""Bridge sampling: log Z from a run's draws, and as many from a mixture that is fitted to them.

Half of the draws serve the fit, and the other half the estimate of Meng and Wong. Its error is that
of Frühwirth-Schnatter, with the draws' autocorrelation. The density is evaluated at some of the
first half, which also shows whether it is the run's, and at the mixture's draws.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from homjax.adaptation.component_fit import diagonal_component, fit_to_draws
from homjax.backend import PyTree, T, product, repeated, row
from homjax.diagnostics.convergence import MANY_CHAINS, error_of_mean
from homjax.diagnostics.variables import pooled
from homjax.estimators.partition import NUM_CELLS, partition
from homjax.kernels import mixture as mixtures
from homjax.kernels.mixture import Component, Mixture
from homjax.kernels.noise import as_seed, counted_noise
from homjax.linalg.products import squared_norm
from homjax.runtime.cost import is_unbounded
from homjax.runtime.solvers import over_points
from homjax.runtime.tracing import Traced
from homjax.spaces import chart
from homjax.spaces.base import Point, Position, Space
from homjax.spaces.factors import map_factors
from homjax.spaces.separation import Weights, weights_round

_MOST_FITTED = 4096  # draws
_MATCHING = 0.99  # of them. One that was stored next to a bound may have lost its last digits.
_BATCH = 64  # points that are evaluated at once
_RECENTRINGS = 2
_FEW = 32  # draws, which give the units in which copies are told apart
_COINCIDENT = 0.01  # in those units
_BISECTIONS = 50
_MARGIN = 50  # beyond the log ratios, between which the root is sought
_GAP_ERRORS = 4  # between two estimates that lie on either side of the truth
_NO_OVERLAP = 0.5  # an error that rests on a point or two


class Bridge(NamedTuple):
    """An estimate, and what shows whether it can be trusted."""

    value: Array  # without the chart's constant
    error: Array
    size: Array  # of the log density or its terms, to which its rounding is in proportion
    mismatch: Array  # by how much the density differs from the run's, but for a constant


class _Evaluated(NamedTuple):
    """The density at some draws, on a leading axis."""

    value: Array  # of the user's log density, or NaN where a draw has no coordinates
    sensitivity: Array  # how far that moves when the draw is rounded, over ε
    gradient: Array  # of the log density of the coordinates


class _Fit(NamedTuple):
    mixture: Mixture
    seen: _Evaluated
    log_copies: Array  # of a point in general position


def bridge_sampling(
    space: Space, key: Array, logdensity: Traced, draws: Point, lp: Array
) -> Bridge:
    """From draws with leading axes (chain, draw), at which the run's log density was `lp`."""
    first, second = _halves(lp.shape)
    stride = max(2, math.ceil(lp[first].size / _MOST_FITTED))
    spaced = np.arange(0, lp[first].size, stride)
    fitted, fitted_lp = row(
        pooled(row((draws, lp), first)), spaced[-_in_whole_batches(len(spaced)) :]
    )
    fit = _fit(space, logdensity, fitted)
    differences = fit.seen.value - fitted_lp
    offset = jnp.nanmedian(differences)

    def at_draw(x: Point) -> Array:
        return jax.nn.logsumexp(mixtures.log_terms(space, fit.mixture, _lifted(space, x)))

    log_mixture = _in_batches(jax.vmap(at_draw), pooled(row(draws, second)))
    # Rounding is least if the large part of the log density is taken out first.
    level = jnp.median(fitted_lp)
    at_draws = (lp[second] - level) - log_mixture.reshape(lp[second].shape)
    count = _in_whole_batches(lp.size - len(fitted_lp))
    values, log_mixture = _proposals(space, key, logdensity, fit.mixture, count)
    at_proposals = (values - (level + offset)) - log_mixture
    value, error = _solve(at_draws, jnp.where(jnp.isnan(at_proposals), -jnp.inf, at_proposals))
    mismatch = jnp.nanquantile(jnp.abs(differences - offset), _MATCHING, method="higher")
    sizes = jnp.fmax(fit.seen.sensitivity, jnp.abs(fitted_lp) + jnp.abs(offset))
    size = jnp.quantile(jnp.where(jnp.isfinite(sizes), sizes, 0), _MATCHING, method="higher")
    return Bridge(value + (level + offset) + fit.log_copies, error, size, mismatch)


def _halves(shape: tuple[int, ...]) -> tuple[tuple[slice, ...], tuple[slice, ...]]:
    """Of each chain, since a few chains may differ. Many may be short, so they are kept whole."""
    chains, length = shape
    if chains >= MANY_CHAINS:
        return np.s_[: chains // 2, :], np.s_[chains // 2 :, :]
    return np.s_[:, : length // 2], np.s_[:, length // 2 :]


def _lifted(space: Space, x: Point) -> Position:
    return space.restore(space.lift(x))


def _in_whole_batches(count: int) -> int:
    """As many of some rows as `_in_batches` need not pad."""
    return count if count < _BATCH else count - count % _BATCH


def _in_batches(function: Callable[[PyTree], T], rows: PyTree) -> T:
    """A function of a batch, over any number of rows."""
    count = len(jax.tree.leaves(rows)[0])
    batches = math.ceil(count / _BATCH)
    numbers = np.minimum(np.arange(count + -count % batches), count - 1).reshape(batches, -1)
    results = jax.lax.map(lambda some: function(row(rows, some)), jnp.asarray(numbers, jnp.int32))
    return row(pooled(results), np.s_[:count])


def _fit(space: Space, logdensity: Traced, draws: Point) -> _Fit:
    Q = jax.vmap(functools.partial(_lifted, space))(draws)
    modes = partition(jax.vmap(functools.partial(_features, space))(draws))
    members = modes == jnp.arange(NUM_CELLS)[:, None]  # (mode, draw)
    weights, log_copies = _copies(space, row(draws, jnp.argsort(~members[0])[:_FEW]))

    # A draw that has no mode still shows whether the density is the run's.
    own = jnp.maximum(modes, 0)

    def coordinates(bases: Position) -> Array:
        def one(base: Position, Q: Position) -> Array:
            return chart.coordinates(space, base, mixtures.aligned(space, base, Q, weights))

        return _in_batches(lambda pairs: jax.vmap(one)(*pairs), (row(bases, own), Q))

    def recentred(turn: Array, state: tuple[Position, Array]) -> tuple[Position, Array]:
        bases, v = state
        counted = (members & jnp.isfinite(v).all(axis=1)).astype(v.dtype)
        means = product(counted, jnp.nan_to_num(v)) / jnp.maximum(counted.sum(1, keepdims=True), 1)
        bases = jax.vmap(lambda *at: space.restore(chart.position(space, *at)[0]))(bases, means)
        return bases, coordinates(bases)

    start = row(Q, jnp.argmax(members, axis=1)), jnp.zeros((len(modes), space.dim))
    bases, v = jax.lax.fori_loop(0, 1 + _RECENTRINGS, recentred, start)
    seen = _evaluated(space, logdensity, row(bases, own), v)
    members &= jnp.isfinite(v + seen.gradient).all(axis=1)

    def with_component(mode: Array, table: Component) -> Component:
        component = fit_to_draws(row(bases, mode), v, seen.gradient, members[mode])
        return jax.tree.map(lambda rows, new: rows.at[mode].set(new), table, component)

    blank = diagonal_component(row(bases, 0), v[0], jnp.ones(space.dim))
    count = jnp.max(modes) + 1
    components = jax.lax.fori_loop(0, count, with_component, repeated(blank, NUM_CELLS))
    sizes = jnp.sum(modes == jnp.arange(NUM_CELLS)[:, None], axis=1, dtype=float)
    return _Fit(Mixture(components, jnp.log(sizes / sizes.sum()), weights), seen, log_copies)


def _features(space: Space, x: Point) -> Array:
    """Those of a `Quotient` itself would cut a mode wherever it is equally near two copies."""

    def of_factor(factor: Space, part: Point) -> Array:
        features = lambda x: factor.features(factor.lift(x))  # noqa: E731
        for _ in factor.batch_shape(part):
            features = jax.vmap(features)
        return features(part).ravel()

    return jnp.concatenate(jax.tree.leaves(map_factors(of_factor, space, x)))


def _copies(space: Space, cloud: Point) -> tuple[Weights, Array]:
    """The weights that suit some draws of one mode, and the log of the number of their copies."""
    if not space.aligns:
        return None, jnp.zeros(())
    weights = weights_round(space, row(cloud, 0), cloud)
    fine = jax.tree.map(lambda w: w / _COINCIDENT**2, weights)
    return weights, jnp.max(jax.lax.map(lambda x: space.log_copies(x, fine), cloud))


def _evaluated(space: Space, logdensity: Traced, bases: Position, v: Array) -> _Evaluated:
    def in_chart(v: Array, errors: Point, base: Position) -> tuple[Array, Array]:
        def rounded(x: Point) -> Array:
            return logdensity(jax.tree.map(lambda part, error: part + part * error, x, errors))

        return mixtures.evaluate_in_chart(space, rounded, base, v)

    def one(base: Position, v: Array) -> _Evaluated:
        exact = jax.tree.map(jnp.zeros_like, space.template)
        (gradient, slopes), value = jax.grad(in_chart, (0, 1), has_aux=True)(v, exact, base)
        sensitivity = jnp.sqrt(sum(map(squared_norm, jax.tree.leaves(slopes))))
        value = jnp.where(jnp.isnan(value), -jnp.inf, value)
        return _Evaluated(jnp.where(jnp.isfinite(v).all(), value, jnp.nan), sensitivity, gradient)

    evaluate = over_points(one, is_unbounded(logdensity))
    return _in_batches(lambda pairs: evaluate(*pairs), (bases, v))


def _proposals(
    space: Space, key: Array, logdensity: Traced, mixture: Mixture, count: int
) -> tuple[Array, Array]:
    """The logs of the user's density and of the mixture's, at draws of the mixture."""
    seed = as_seed(key)

    def one(number: Array) -> tuple[Array, Array]:
        normals, (uniform,) = counted_noise(seed, number, mixtures.num_normals(space), 1)
        component = row(mixture.components, mixtures.choose(mixture.log_shares, uniform))
        z = mixtures.student(space, normals)
        Q, covered = mixtures.position(space, component, mixture.weights, z)
        value = jnp.where(covered, logdensity(space.point(Q)).astype(float), -jnp.inf)
        return value, jax.nn.logsumexp(mixtures.log_terms(space, mixture, Q))

    return _in_batches(over_points(one, is_unbounded(logdensity)), jnp.arange(count))


def _solve(at_draws: Array, at_proposals: Array) -> tuple[Array, Array]:
    """log Z and its error, from the logs of density over mixture.

    They are (chain, draw) and (proposal,). The best bridge weighs the draws by their ESS, which a
    first estimate gives.
    """
    every = jnp.concatenate([at_draws.ravel(), at_proposals])
    every = jnp.where(jnp.isfinite(every), every, jnp.median(at_draws))
    # Far below the draws' ratios, a proposal's is as good as zero.
    bounds = jnp.maximum(jnp.min(every), jnp.min(at_draws) - jnp.ptp(at_draws)), jnp.max(every)

    def estimate(ess: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
        log_odds = jnp.log(ess / at_proposals.size)

        def log_terms(value: Array) -> tuple[Array, Array]:
            of_draws = jax.nn.log_sigmoid(value - at_draws - log_odds)
            return of_draws, jax.nn.log_sigmoid(at_proposals + log_odds - value) - log_odds

        def halved(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
            low, high = ends
            middle = (low + high) / 2
            of_draws, of_proposals = log_terms(middle)
            too_high = _log_mean(of_draws) > _log_mean(of_proposals)
            return jnp.where(too_high, low, middle), jnp.where(too_high, middle, high)

        ends = bounds[0] - _MARGIN, bounds[1] + _MARGIN
        value, _ = jax.lax.fori_loop(0, _BISECTIONS, halved, ends)
        of_draws, of_proposals = (jnp.exp(logs - _log_mean(logs)) for logs in log_terms(value))
        from_draws = error_of_mean(of_draws) ** 2
        error = jnp.sqrt(from_draws + jnp.var(of_proposals) / at_proposals.size)
        ess = jnp.fmin(jnp.maximum(jnp.var(of_draws) / from_draws, 1), at_draws.size)
        return ess, (value, error)

    _, estimates = jax.lax.scan(estimate, jnp.asarray(at_draws.size, float), length=2)
    value, error = row(estimates, -1)
    # With no overlap that error stays near 1. Each sample alone then errs to its own side.
    gap = -_log_mean(-at_draws) - _log_mean(at_proposals)
    return value, jnp.where(error < _NO_OVERLAP, error, jnp.fmax(error, gap / _GAP_ERRORS))


def _log_mean(logs: Array) -> Array:
    return jax.nn.logsumexp(logs) - math.log(logs.size)
