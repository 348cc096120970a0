"""The Laplace approximation at the end of a climb, whose precision is a mass.

Newton's method finishes a climb that a narrow valley had slowed.
"""

import math
from typing import NamedTuple

import numpy as np
from jax import Array

from homjax.backend import row, select
from homjax.linalg import sparse
from homjax.search.curvature import (
    NUM_DRAWS,
    Curvature,
    blank_factor,
    curvature,
    hessian_cost,
    solve,
)
from homjax.search.landscape import Landscape, Place
from homjax.search.optimum import TOLERATED_ERROR, Optimum, spreads_of

_FLAT = 0.2  # the gain in log density that is not worth another Hessian
_STALLED = 0.02  # the gain that a line search cannot find at a kink or an edge
_LOST_MASS = 3  # and half the root of the dimension: the fall in log mass that ends the iteration
_SAME_HEIGHT = 1  # of two copies of a mode

_RATES = np.array([0, 2, 1, 1 / 2, 1 / 4, 1 / 10, 1 / 30, 1 / 100])  # of the line search
_HALF_STEP = 3  # its index. After a longer step the damping falls, and after a shorter it rises.
_EASING = 3  # levels


class LaplaceFit(NamedTuple):
    optimum: Optimum  # with the Gaussian's mass and spreads
    factor: sparse.Factor  # of the precision, in the frame that is fixed at the optimum
    draws: Array  # (draw, generator): a few displacements from the Gaussian


class Refined(NamedTuple):
    fit: LaplaceFit
    hessians: Array
    gradients: Array


class Agreement(NamedTuple):
    """How nearly a mass explains the forces round a mode: 1 if exactly."""

    hessian: Array
    diagonal: Array  # the best diagonal mass


class _Iterate(NamedTuple):
    fit: LaplaceFit
    place: Place  # where to take the next Hessian
    level: Array  # of its damping
    most_mass: Array  # the highest log mass so far
    hessians: Array
    done: Array


def borrowed(land: Landscape, optimum: Optimum, other: LaplaceFit) -> LaplaceFit:
    """The approximation with another's Hessian. It is trusted only as a copy of that mode.

    A higher optimum is no wider than its own scales say. The neck of a funnel is far higher than
    its mouth, and with the mouth's Hessian it would seem to hold all the mass.
    """
    xp, lender = land.xp, other.optimum
    gap = optimum.place.value - lender.place.value
    log_mass = lender.log_mass + gap + lender.rounding_error - optimum.rounding_error
    narrowing = xp.minimum(xp.sum(xp.log(optimum.scale / lender.scale)), 0)
    log_mass = log_mass + xp.where(gap > _SAME_HEIGHT, narrowing, 0)
    is_copy = abs(gap) < _SAME_HEIGHT
    optimum = optimum._replace(log_mass=log_mass, converged=optimum.converged & is_copy)
    return other._replace(optimum=optimum)


def blank_fit(land: Landscape, optimum: Optimum) -> LaplaceFit:
    """One with no Hessian, whose mass is NaN."""
    optimum = optimum._replace(log_mass=optimum.rounding_error * np.nan)
    return LaplaceFit(optimum, blank_factor(land), land.xp.zeros((NUM_DRAWS, land.size)))


def refine(land: Landscape, start: LaplaceFit, stiffness: Array, budget: Array) -> Refined:
    """Newton's method, with at most `budget` Hessians. With none, the start stands."""
    xp = land.xp
    first = _Iterate(
        fit=start,
        place=start.optimum.place,
        level=xp.int32(0),
        most_mass=xp.asarray(-xp.inf, float),
        hessians=xp.int32(0),
        done=xp.asarray(False),
    )
    last = land.backend.loop(
        lambda now: (now.hessians < budget) & ~now.done,
        lambda now: _step(land, start.optimum, stiffness, now),
        first,
    )
    cost = hessian_cost(land) + len(_RATES) + NUM_DRAWS
    return Refined(last.fit, last.hessians, last.hessians * cost)


def _step(land: Landscape, start: Optimum, stiffness: Array, now: _Iterate) -> _Iterate:
    """Fit the Gaussian at the iterate's place, and search along the line to its top."""
    xp, place = land.xp, now.place
    stride = land.stride(place.Q)
    found = curvature(land, place, start.scale, stiffness, now.level)
    W = _RATES[:, None] * land.within_reach(found.newton, stride)
    seen = land.visit(place.Q, xp.concatenate([W, land.within_stride(found.draws, stride)]))
    trials, cloud = row(seen.place, np.s_[: len(W)]), seen.features[len(W) :]
    heights = xp.where(land.rises(place, trials), trials.value, -xp.inf)
    stalled = ~(xp.max(heights) > place.value + _STALLED)
    flat = xp.sum(found.newton * place.force) / 2 < _FLAT + land.rounding(place.value)

    features = seen.features[0]  # The first rate is zero.
    optimum = start._replace(
        place=place,
        log_mass=place.value - start.rounding_error - found.factor.log_determinant / 2,
        features=features,
        spreads=spreads_of(land, features, cloud),
    )
    falling = _is_falling(land, found, optimum.log_mass, now.most_mass)
    fit = select(falling, now.fit, LaplaceFit(optimum, found.factor, found.draws))
    is_peak = found.concave & (start.rounding_error < TOLERATED_ERROR)
    converged = xp.where(flat, is_peak, stalled & start.converged) & ~falling

    best = xp.argmax(heights)
    easing = xp.where(best < _HALF_STEP, _EASING, xp.where(best > _HALF_STEP, -1, 0))
    level = xp.where(flat | stalled, 0, xp.maximum(found.level - easing, 0))
    # A step may be short only because it is damped more than it need be.
    least_damped = (found.level > now.level) | (found.level == 0)
    return _Iterate(
        fit=fit._replace(optimum=fit.optimum._replace(converged=converged)),
        place=select(xp.max(heights) > -xp.inf, row(trials, best), place),
        level=level.astype(np.int32),
        most_mass=xp.fmax(now.most_mass, optimum.log_mass),
        hessians=now.hessians + 1,
        done=falling | ((flat | stalled) & least_damped),
    )


def _is_falling(land: Landscape, found: Curvature, log_mass: Array, most_mass: Array) -> Array:
    """Higher but with far less mass is the way down a funnel, unless damping took the mass."""
    measured = found.concave | found.factor.is_dense
    tolerance = _LOST_MASS + math.sqrt(land.space.dim) / 2
    return (measured & (log_mass < most_mass - tolerance)) | land.xp.isnan(log_mass)


def agreement(land: Landscape, fit: LaplaceFit, places: Place) -> Agreement:
    """How nearly −Δf = MΔq holds across the fit's draws, each taken from one of the places.

    It is 2 Δq·(−Δf) / (ΔqᵀMΔq + ΔfᵀM⁻¹Δf), which no change of coordinates alters.
    """
    xp = land.xp
    draws = land.within_stride(fit.draws, land.stride(places.Q))
    both = land.visit(places.Q, xp.stack([xp.zeros_like(draws), draws]))
    before, after = row(both, 0), row(both, 1)
    # A draw that leaves the density's support says nothing of its curvature.
    inside = land.is_finite(after.place)
    X = select(inside, draws - after.idle, 0.0)
    F = select(inside, before.place.force - after.place.force, 0.0)
    work = xp.sum(X * F)
    count = xp.sum(xp.any(X != 0, axis=1))
    whole = 2 * work / (count * land.space.dim + xp.sum(F * solve(land, fit.factor, F)))
    diagonal = work / xp.sum(xp.sqrt(xp.sum(X**2, axis=0) * xp.sum(F**2, axis=0)))
    return Agreement(xp.nan_to_num(whole), xp.nan_to_num(diagonal))
