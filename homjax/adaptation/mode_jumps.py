"""The mixture by which chains jump between modes: one component at each that the search found.

A component starts with the climb's own scales. It is then refitted to the gradients at its own
draws, for as long as that brings it nearer to the density. At a normal mode the first refit is
Laplace's approximation. In many dimensions it is better, since the draws lie where the mass does.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from homjax.adaptation.component_fit import LARGEST_DENSE, Cloud, diagonal_component, fit_to_trial
from homjax.backend import repeated, row, select
from homjax.dynamics.positions import from_rows, num_features
from homjax.kernels import mixture as mixtures
from homjax.kernels.mixture import Component, Mixture
from homjax.kernels.noise import fixed_normal
from homjax.runtime.cost import is_unbounded
from homjax.runtime.solvers import over_points
from homjax.runtime.tracing import Traced
from homjax.search.anchor import rough_steps
from homjax.spaces import chart
from homjax.spaces.base import Position, Space
from homjax.spaces.separation import Weights, weights_round

_MOST_REFITS = 8
_FIRST_WIDENING = 1e4  # the most of one refit. It falls to its root after each that fails.
_LEAST_WIDENING = 1.2
_ENOUGH_GAIN = 0.05  # in the log of the overlap
_LEAST_PAIRS, _DIAGONAL_PAIRS = 16, 64  # of opposite draws, besides one for each dimension
_FAR_BELOW = 20  # and three for each dimension: a draw that much lower than the best is left out
_ASIDE = 0.3  # deviations, between a base and its mode
_SAME_MODE = 2  # deviations
_NEGLIGIBLE = 1e-4  # of the mass
_EVEN = 0.1  # of the proposals, which go to all modes alike, since an estimate may be far too low


class ModeJumps(NamedTuple):
    """What a state keeps of the move."""

    mixture: Mixture
    log_masses: Array  # (component,), as estimated, and normalised
    centres: Array  # (component, feature + 1): the means of the features and of the log density
    fresh_acceptance: Array  # of independent draws, in the latest window
    still_finding: Array  # whether the search was, when it ended


class _Trial(NamedTuple):
    """A component, and the density at its draws."""

    component: Component
    cloud: Cloud
    centre: Array  # as a row of `ModeJumps.centres`
    log_mass: Array
    log_overlap: Array  # Bhattacharyya's, squared and times the mass


class _Refitting(NamedTuple):
    best: _Trial
    next: Component
    widening: Array
    trials: Array
    going: Array


class Fitted(NamedTuple):
    mixture: Mixture
    log_masses: Array
    centres: Array
    gradients: Array


def at_modes(space: Space, logdensity: Traced, rows: Array, scales: Array, count: Array) -> Fitted:
    """For the first `count` of some modes (mode, row), with scales (mode, generator)."""

    def cloud(Q: Position, scale: Array) -> Position:
        frame = space.frame(Q, False)
        return jax.vmap(lambda W: space.drift(frame, Q, W, W)[0])(rough_steps(scale))

    modes, weights = from_rows(space, rows), None
    if space.aligns:
        points = jax.vmap(space.point)(cloud(row(modes, 0), scales[0]))
        weights = weights_round(space, space.point(row(modes, 0)), points)

    def guess(index: Array) -> Component:
        Q = row(modes, index)
        v = jax.vmap(lambda near: chart.coordinates(space, Q, near))(cloud(Q, scales[index]))
        return diagonal_component(Q, jnp.zeros(space.dim), jnp.sqrt(jnp.nanmean(v**2, axis=0)))

    return _fitted(space, logdensity, guess, weights, len(rows), count)


def followed(space: Space, logdensity: Traced, old: Mixture) -> Fitted:
    """For a density that may have changed a little since the mixture was fitted."""

    def guess(index: Array) -> Component:
        return row(old.components, index)

    return _fitted(space, logdensity, guess, old.weights, len(old.log_shares), old.size)


def _fitted(
    space: Space,
    logdensity: Traced,
    guess: Callable[[Array], Component],
    weights: Weights,
    size: int,
    count: Array,
) -> Fitted:
    """A table of some `size`, from `count` guesses. One that ends at a known mode is dropped."""

    def with_mode(index: Array, old: Fitted) -> Fitted:
        first = _recentred(space, guess(index))
        found, trials = _refitted(space, logdensity, first, weights)
        is_new = jnp.isfinite(found.log_mass) & ~_is_known(space, old.mixture, found.component)
        components, log_masses, centres = jax.tree.map(
            lambda table, new: table.at[old.mixture.size].set(new),
            (old.mixture.components, old.log_masses, old.centres),
            (found.component, jnp.where(is_new, found.log_mass, -jnp.inf), found.centre),
        )
        gradients = old.gradients + trials * len(_noise(space))
        return Fitted(Mixture(components, log_masses, weights), log_masses, centres, gradients)

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(guess, 0))
    nothing, centres = jnp.full(size, -jnp.inf), jnp.zeros((size, num_features(space) + 1))
    empty = Fitted(Mixture(repeated(blank, size), nothing, weights), nothing, centres, jnp.int32(0))
    return _with_shares(jax.lax.fori_loop(0, count, with_mode, empty))


def _with_shares(fitted: Fitted) -> Fitted:
    """Heaviest first, and without the modes that have next to no mass."""
    order = jnp.argsort(-fitted.log_masses)
    masses = jnp.nan_to_num(jax.nn.softmax(fitted.log_masses[order]))
    used = masses > _NEGLIGIBLE
    shares = jnp.where(used, (1 - _EVEN) * masses + _EVEN / jnp.sum(used, dtype=float), 0)
    mixture = fitted.mixture._replace(
        components=row(fitted.mixture.components, order), log_shares=jnp.log(shares)
    )
    return Fitted(mixture, jnp.log(masses * used), fitted.centres[order], fitted.gradients)


def _recentred(space: Space, component: Component) -> Component:
    """With its base at its mean. On a `Quotient` that may be its own copy, so it steps aside."""
    aside = _ASIDE * component.deviations * np.linspace(1, 0.5, space.dim) * space.aligns
    base, _ = chart.position(space, component.base, component.mean + aside.astype(float))
    return component._replace(base=space.restore(base), mean=-aside.astype(component.mean.dtype))


def _is_known(space: Space, mixture: Mixture, new: Component) -> Array:
    """Climbs that were cut short may have been bound for one mode."""
    centre, _ = chart.position(space, new.base, new.mean)

    def is_at(index: Array, known: Array) -> Array:
        z = mixtures.standardised(space, row(mixture.components, index), mixture.weights, centre)
        return known | (jnp.linalg.norm(z) < _SAME_MODE)

    return jax.lax.fori_loop(0, mixture.size, is_at, jnp.asarray(False))


def _noise(space: Space) -> np.ndarray:
    """(draw, dim), with exact moments, or a wider fit could seem the better by chance.

    Every mode gets the same, so that like modes get like fits.
    """
    if space.dim > LARGEST_DENSE:
        half = fixed_normal(_DIAGONAL_PAIRS, space.dim)
        half = half / np.sqrt(np.mean(half**2, axis=0))
    else:
        pairs = _LEAST_PAIRS + 3 * space.dim // 2
        half = math.sqrt(pairs) * np.linalg.qr(fixed_normal(pairs, space.dim))[0]
    return np.concatenate([half, -half])


def _refitted(
    space: Space, logdensity: Traced, first: Component, weights: Weights
) -> tuple[_Trial, Array]:
    """The best of some trials, and their number."""

    def step(now: _Refitting) -> _Refitting:
        trial = _tried(space, logdensity, now.next, weights)
        gain = trial.log_overlap - now.best.log_overlap
        better = (gain > -_ENOUGH_GAIN) | (now.trials == 0)
        best = select(better, trial, now.best)
        widening = jnp.where(better, now.widening, jnp.sqrt(now.widening))
        refit = fit_to_trial(first.base, best.cloud, widening)
        has_settled = jnp.abs(gain) < _ENOUGH_GAIN
        going = ~has_settled & (now.trials < _MOST_REFITS) & (widening > _LEAST_WIDENING)
        return _Refitting(best, refit, widening, now.trials + 1, going)

    blank = jax.eval_shape(lambda: _tried(space, logdensity, first, weights))
    blank = jax.tree.map(jnp.zeros_like, blank)._replace(log_overlap=jnp.asarray(-jnp.inf, float))
    widening = jnp.asarray(_FIRST_WIDENING, float)
    start = _Refitting(blank, first, widening, jnp.int32(0), jnp.asarray(True))
    end = jax.lax.while_loop(lambda now: now.going, step, start)
    return end.best, end.trials


def _tried(space: Space, logdensity: Traced, component: Component, weights: Weights) -> _Trial:
    noise = jnp.asarray(_noise(space), float)

    def one(z: Array) -> tuple[Array, ...]:
        v = component.coloured(z)
        in_chart = functools.partial(mixtures.evaluate_in_chart, space, logdensity, component.base)
        (height, value), gradient = jax.value_and_grad(in_chart, has_aux=True)(v)
        Q, covered = mixtures.position(space, component, weights, z)
        value = value + space.log_volume(space.frame(Q, False), Q)
        return v, height, gradient, covered, jnp.append(space.features(Q), value)

    v, heights, gradient, covered, watched = over_points(one, is_unbounded(logdensity))(noise)
    finite = jnp.isfinite(heights) & jnp.isfinite(gradient).all(axis=1)
    heights = jnp.where(finite, heights, -jnp.inf)
    counted = finite & (heights > jnp.max(heights) - _FAR_BELOW - 3 * space.dim)

    log_normal = -jnp.sum(noise**2, axis=1) / 2 - component.log_determinant
    log_ratios = jnp.where(covered, heights - log_normal, -jnp.inf)
    log_count = math.log(len(noise))
    return _Trial(
        component=component,
        cloud=Cloud(v, gradient, counted.astype(float)),
        centre=jnp.mean(watched, axis=0, where=counted[:, None]),
        log_mass=jax.nn.logsumexp(log_ratios) - log_count,
        log_overlap=2 * (jax.nn.logsumexp(log_ratios / 2) - log_count),
    )
