"""The end of a climb, and how much of its height may be rounding."""

from typing import NamedTuple

import numpy as np
from jax import Array

from homjax.backend import row
from homjax.dynamics.positions import conjugate_rows
from homjax.kernels.noise import fixed_normal
from homjax.runtime.rounding import NUM_FACTORS
from homjax.search.landscape import Landscape, Place, Visit

# An optimum is evaluated as it is, then with other roundings, and then about a scale away.
_ROUNDINGS = 8
_DISPLACEMENTS = 4
EXAMINATION_COST = 1 + _ROUNDINGS + _DISPLACEMENTS  # gradients

TOLERATED_ERROR = 10.0  # of the height of an optimum that counts as converged

_ULPS = 8  # of those roundings, which then far exceed the true one
_HARMLESS_NOISE = 2.0  # in the log density
_LARGEST_ERROR = 1e30  # beyond twice the height. It is finite in float32, and sinks any optimum.
_LEAST_SPREAD = 10  # epsilons


class Estimate(NamedTuple):
    """A normal approximation with independent generators. Arrays share any leading axes."""

    place: Place
    scale: Array  # (..., generator): about each one's standard deviation, given the others
    log_mass: Array  # up to a constant


class Optimum(NamedTuple):
    """An `Estimate` at the end of a climb, and what is round it."""

    place: Place
    scale: Array
    log_mass: Array  # It leaves out the `rounding_error`.
    converged: Array
    features: Array  # (..., feature)
    spreads: Array  # (..., feature): their standard deviations
    rounding_error: Array  # the part of the height that may be rounding


def examine(land: Landscape, ends: Estimate, converged: Array) -> Optimum:
    """Look round each end, on one leading axis, and discount the mass that rounding made."""
    number = np.arange(EXAMINATION_COST)[:, None]
    is_displaced = number > _ROUNDINGS
    is_rerounded = (number > 0) & ~is_displaced

    Q = ends.place.Q[:, None]
    ulps = _ULPS * fixed_normal(EXAMINATION_COST, Q.shape[-1] + NUM_FACTORS)
    factors = 1 + land.eps * ulps * is_rerounded
    of_sums, of_point = factors[:, :NUM_FACTORS], factors[:, NUM_FACTORS:]
    W = fixed_normal(EXAMINATION_COST, land.size) * is_displaced * ends.scale[:, None]
    seen = land.visit(Q * of_point, W, of_sums)

    error = _rounding_error(land, ends.place, row(seen, np.s_[:, : 1 + _ROUNDINGS]))
    features = seen.features[:, 0]
    return Optimum(
        place=ends.place,
        scale=ends.scale,
        log_mass=ends.log_mass - error,
        converged=converged & (error < TOLERATED_ERROR),
        features=features,
        spreads=spreads_of(land, features, seen.features[:, 1 + _ROUNDINGS :]),
        rounding_error=error,
    )


def spreads_of(land: Landscape, features: Array, cloud: Array) -> Array:
    """How far a cloud (..., draw, feature) lies from some features."""
    xp = land.xp
    spreads = xp.sqrt(xp.mean((cloud - features[..., None, :]) ** 2, axis=-2))
    least = _LEAST_SPREAD * land.eps * xp.abs(features) + float(np.finfo(land.dtype).tiny)
    return xp.fmax(spreads, least)


def _rounding_error(land: Landscape, ends: Place, near: Visit) -> Array:
    """From evaluations (end, rounding), of which the first is the end itself.

    The gradient tells what moving the point should do. Any other change of the value is rounding.
    """
    xp, value = land.xp, ends.value
    slopes = (near.gradient + near.gradient[:, :1]) / 2
    moves = conjugate_rows(land.space, near.place.Q - ends.Q[:, None])
    noise = xp.abs(near.place.value - value[:, None] - xp.sum(moves * slopes, axis=-1))
    # So near an edge of the support, the value may owe anything to rounding.
    noise = xp.max(xp.where(xp.isfinite(noise), noise, xp.abs(value[:, None])), axis=1)
    noise = xp.fmax(noise - _HARMLESS_NOISE - _ULPS * land.rounding(value), 0)
    # A little noise must not reorder true modes, but a few roundings can far understate a lot.
    error = noise * (2 + noise / TOLERATED_ERROR)
    return xp.minimum(error, _LARGEST_ERROR + 2 * xp.fmax(value, 0))
