"""The distinct places that climbers reached, and the mass at each."""

import math
from typing import Any, NamedTuple

import numpy as np

from homjax.backend import repeated, row, select
from homjax.search.climb import LOOKS, Peak, examine
from homjax.search.landscape import Landscape, Visit
from homjax.search.newton import Laplace, blank_laplace, borrowed, refine

_MOST_MODES = 8
_MOST_CANDIDATES = 10  # in a round
_APART = 3.0  # standard deviations of a feature


class Survey(NamedTuple):
    """What has been found so far."""

    modes: Peak  # a table, with a log mass of −inf in a row that is not in use
    best: Laplace | None  # the approximation at the heaviest
    stiffness: Any  # for generators that move nothing; one for all modes, so that masses compare
    gradients: Any

    @property
    def heaviest(self) -> Peak:
        return row(self.modes, self.modes.climber.log_mass.argmax())


def blank_survey(land: Landscape, like: Peak) -> Survey:
    """One with no mode, whose rows are like a peak."""
    lowest, no = land.xp.asarray(-np.inf, float), land.xp.asarray(False)
    like = like._replace(climber=like.climber._replace(log_mass=lowest, converged=no))
    best = land.plan and blank_laplace(land, like)
    return Survey(repeated(like, _MOST_MODES), best, like.climber.scale, np.int32(0))


def promising(land: Landscape, peaks: Peak) -> Any:
    """Which may have real mass. Their own estimates ignore correlations, so may be far out."""
    masses = peaks.climber.log_mass
    return masses > masses.max() - 15 - 3 * math.sqrt(land.space.dim)


def weigh(land: Landscape, survey: Survey, peaks: Peak, budget: int) -> tuple[Survey, Peak]:
    """Refine the promising peaks, with `budget` Hessians, and add their modes.

    Where there is no Hessian, the climbers' own estimates of the mass serve.
    """
    xp, masses, order = land.xp, peaks.climber.log_mass, np.arange(len(peaks.doubt))
    leader = row(peaks.climber, masses.argmax())
    # If there is nowhere to start, the table holds a site that shows why.
    lost = blank_survey(land, row(peaks, xp.isfinite(peaks.climber.site.value).argmax()))
    lost = lost._replace(stiffness=leader.scale**-2, gradients=survey.gradients)
    survey = select(survey.modes.climber.log_mass.max() > -xp.inf, survey, lost)

    def consider(state: tuple) -> tuple:
        (modes, best, stiffness, gradients), ends, waiting, left, count = state
        i, known = xp.where(waiting, masses, -xp.inf).argmax(), modes.climber.log_mass
        peak = rough = row(peaks, i)
        if best is not None:
            laplace, used, spent = refine(land, borrowed(peak, best), stiffness, left)
            # Newton's method, too, can climb into rounding.
            doubt = examine(land, _lone(laplace.peak.climber)).doubt[0]
            sound = xp.isfinite(laplace.peak.climber.log_mass) & (doubt < 2 * rough.doubt + 10)
            laplace = select(sound, laplace, blank_laplace(land, rough))
            peak = select(sound, laplace.peak, rough)
            left, gradients = left - used, gradients + spent + LOOKS
        log_mass = peak.climber.log_mass
        if best is not None:
            best = select(log_mass > known.max(), laplace, best)

        same = _is_at(peak, modes.features) & (known > -xp.inf)
        slot = xp.where(same.any(), same.argmax(), known.argmin())
        modes = select((np.arange(_MOST_MODES) == slot) & (log_mass > known), _lone(peak), modes)
        waiting &= ~_is_at(peak, peaks.features) & (order != i)
        survey = Survey(modes, best, stiffness, gradients)
        return survey, select(order == i, _lone(peak), ends), waiting, left, count + 1

    modes = survey.modes
    seen = _is_at(modes, peaks.features[:, None]) & modes.climber.converged
    first = survey, peaks, promising(land, peaks) & ~seen.any(axis=1), np.int32(budget), np.int32(0)
    return land.backend.loop(lambda s: s[2].any() & (s[4] < _MOST_CANDIDATES), consider, first)[:2]


def surprise(land: Landscape, modes: Peak, seen: Visit) -> Any:
    """How high probes are for their distance from every known mode; about the same on its slopes.

    The slopes of a narrow mode are far lower than those of a wide one, so height would hide it.
    """
    xp = land.xp
    distances = xp.sum((seen.features[:, None] - modes.features) ** 2, axis=-1)
    drops = modes.climber.site.value - seen.site.value[:, None]
    steepness = drops * xp.sum(modes.spreads**2, axis=-1) / distances
    known = (modes.climber.log_mass > -xp.inf) & xp.isfinite(steepness)
    return -xp.max(xp.where(known, steepness, -1e30), axis=1)


def _is_at(peak: Peak, features: Any) -> Any:
    return (abs(features - peak.features) < _APART * peak.spreads).all(axis=-1)


def _lone(tree: Any) -> Any:
    return repeated(tree, 1)
