"""The Laplace approximation at the end of a climb, whose precision is a mass.

Newton's method finishes a climb that a narrow valley had slowed.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from homjax.backend import row, select
from homjax.linalg import sparse
from homjax.search.climb import Peak, spreads_of
from homjax.search.curvature import NUM_DRAWS, Curvature, blank_factor, curvature, solve
from homjax.search.landscape import Landscape, Site, Visit

_FLAT = 0.2  # the gain in log density that is not worth another Hessian
_RATES = np.array([0, 2, 1, 1 / 2, 1 / 4, 1 / 10, 1 / 30, 1 / 100])  # of the line search


class Laplace(NamedTuple):
    peak: Peak  # with the Gaussian's mass and spreads
    factor: sparse.Factor  # of the precision, in the frame that is fixed at the peak
    draws: Any  # a few displacements from the Gaussian


def borrowed(peak: Peak, other: Laplace) -> Laplace:
    """The approximation with another's Hessian. It is trusted only as a copy of that mode."""
    gap = peak.climber.site.value - other.peak.climber.site.value
    log_mass = other.peak.climber.log_mass + gap + other.peak.doubt - peak.doubt
    climber = peak.climber._replace(
        log_mass=log_mass, converged=peak.climber.converged & (abs(gap) < 1)
    )
    return other._replace(peak=peak._replace(climber=climber))


def blank_laplace(land: Landscape, peak: Peak) -> Laplace:
    """One with no Hessian, whose mass is NaN."""
    climber = peak.climber._replace(log_mass=peak.doubt * np.nan)
    draws = land.xp.zeros((NUM_DRAWS, land.size))
    return Laplace(peak._replace(climber=climber), blank_factor(land), draws)


def refine(
    land: Landscape, start: Laplace, stiffness: Any, budget: Any
) -> tuple[Laplace, Any, Any]:
    """Newton's method, with at most `budget` Hessians. Returns their number and the gradients."""
    xp, (climber, _, _, doubt) = land.xp, start.peak
    tolerance = 3 + math.sqrt(land.space.dim) / 2

    def step(state: tuple) -> tuple:
        old, site, level, highest, used, _ = state
        found = curvature(land, site, climber.scale, stiffness, level)
        W = _RATES[:, None] * land.within_reach(found.newton)
        seen = land.visit(site.Q, xp.concatenate([W, found.draws]))
        trials = row(seen.site, np.s_[: len(W)])
        heights = xp.where(land.rises(site, trials), trials.value, -xp.inf)
        # At a kink or an edge no step helps.
        stalled = ~(xp.max(heights) > site.value + _FLAT / 10)
        flat = xp.sum(found.newton * site.force) / 2 < _FLAT + land.rounding(site.value)
        converged = xp.where(flat, found.concave & (doubt < 10), stalled & climber.converged)
        log_mass = site.value - doubt - found.factor.log_determinant / 2
        spreads = spreads_of(land, seen.features[0], seen.features[len(W) :])
        peak = Peak(
            climber._replace(site=site, log_mass=log_mass), seen.features[0], spreads, doubt
        )
        # Higher but with far less mass is the way down a funnel, unless damping took the mass.
        measured = found.concave | found.factor.is_dense
        falling = (measured & (log_mass < highest - tolerance)) | xp.isnan(log_mass)
        new = select(falling, old, Laplace(peak, found.factor, found.draws))
        new = _marked(new, converged & ~falling)

        best, damped = xp.argmax(heights), found.level > level
        level = xp.clip(found.level + xp.where(best < 3, -3, xp.where(best > 3, 1, 0)), 0, None)
        # A damped step may be short only for that reason.
        done = falling | ((flat | stalled) & (damped | (found.level == 0)))
        site = select(xp.max(heights) > -xp.inf, row(trials, best), site)
        level = xp.where(flat | stalled, 0, level).astype(np.int32)
        return new, site, level, xp.fmax(highest, log_mass), used + 1, done

    first = start, climber.site, np.int32(0), xp.asarray(-xp.inf, float), np.int32(0), np.False_
    end, *_, used, _ = land.backend.loop(lambda s: (s[4] < budget) & ~s[5], step, first)
    return end, used, used * (hessian_cost(land) + len(_RATES) + NUM_DRAWS)


def hessian_cost(land: Landscape) -> int:
    """In gradients. A product with the Hessian counts as two."""
    return 2 * land.plan.num_products  # type: ignore[union-attr]


def _marked(laplace: Laplace, converged: Any) -> Laplace:
    peak = laplace.peak
    return laplace._replace(peak=peak._replace(climber=peak.climber._replace(converged=converged)))


def agreement(land: Landscape, found: Laplace | Curvature, sites: Site) -> tuple[Any, Any]:
    """How nearly −Δf = MΔq holds across the draws, taken from some sites: 1 if exactly.

    It is 2 Δq·(−Δf) / (ΔqᵀMΔq + ΔfᵀM⁻¹Δf), which no change of coordinates alters. The second
    number is the same for the best diagonal mass.
    """
    xp, still = land.xp, np.array([0, 1])[:, None, None]
    seen: Visit = land.visit(sites.Q, still * found.draws)
    X, F = found.draws - seen.idle[1], seen.site.force[0] - seen.site.force[1]
    # A draw that leaves the density's support says nothing of its curvature.
    X, F = select(land.is_finite(row(seen.site, 1)), (X, F), (0.0, 0.0))
    work, count = xp.sum(X * F), xp.sum(xp.any(X != 0, axis=1))
    whole = 2 * work / (count * land.space.dim + xp.sum(F * solve(land, found.factor, F)))
    diagonal = work / xp.sum(xp.sqrt(xp.sum(X**2, axis=0) * xp.sum(F**2, axis=0)))
    return xp.nan_to_num(whole), xp.nan_to_num(diagonal)
