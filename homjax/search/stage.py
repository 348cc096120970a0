"""The whole search: rounds of probing, climbing and weighing, and what came of them."""

import math
from typing import Any, NamedTuple

import jax
import numpy as np

from homjax.backend import Backend, repeated, row, select
from homjax.dynamics.positions import from_rows, to_rows
from homjax.kernels.noise import counted_bits
from homjax.linalg import sparse
from homjax.runtime.tracing import Traced
from homjax.search.climb import Climber, Peak, climb
from homjax.search.curvature import NUM_DRAWS, curvature
from homjax.search.landscape import Landscape, Site, Visit
from homjax.search.modes import Survey, blank_survey, promising, surprise, weigh
from homjax.search.newton import Laplace, agreement, hessian_cost
from homjax.search.probe import probe
from homjax.spaces.base import Point, Space

_REAL_SHARE = 0.02  # of the heaviest mode's mass
_DOUBT = 1.5  # in the log mass of an unfinished climb, over the root of the dimension
_SAME_HEIGHT = 0.5
_LONGEST = 8  # rounds, while each carries an unfinished climb much higher


class Effort(NamedTuple):
    """How hard to look. Chance finds less in many dimensions, so less is left to it."""

    climbers: int
    probes: int
    steps: int  # of a climb
    hessians: int  # in a round
    least_rounds: int
    most_rounds: int  # if the density proves rugged
    thorough: bool  # whether to take the most rounds in any case


def effort_for(
    space: Space, plan: sparse.Plan | None, given: bool, num_warmup: int, thorough: bool = False
) -> Effort:
    """An effort in proportion to the warm-up. It is a climb alone if the starts are `given`."""
    climbers, least, most = 4, 1, 1
    if space.dim <= 1024:
        climbers, least, most = (32, 2, 5) if space.dim <= 32 else (8, 1, 2)
    probes = min(2**14 // space.dim, 2048) * min(num_warmup, 500) // 500
    steps = min(num_warmup // 3, 200 if given or space.dim > 512 else 60)
    hessians = 0
    if plan is not None and num_warmup:
        affordable = min(max(num_warmup // plan.num_products, 4 if given else 2), 16)
        hessians = affordable if plan.is_dense else 64
    most = (most if most == 1 else 16 if climbers == 32 else 8) if thorough else most
    return Effort(climbers, probes, steps, hessians, least if steps else 1, most, thorough)


class Findings(NamedTuple):
    """What the search saw, under the names that the health check reads."""

    mode_features: Any
    mode_scales: Any
    mode_shares: Any
    unsure_search: Any


class Search(NamedTuple):
    """What a search found. Positions are rows."""

    modes: Climber  # those with a real share, heaviest first, repeated to fill a table
    num_modes: Any
    starts: Any  # one for each point that was given, or else the modes
    laplace: Laplace | None  # at the heaviest mode
    agreement: tuple[Any, Any] | None  # of the forces with its Hessian, and with a diagonal mass
    world: Any  # whether poses had better move in the world's frame
    findings: Findings
    gradients: Any


def landscape(
    backend: Backend, space: Space, logdensity: Traced, plan: sparse.Plan | None, given: bool
) -> Landscape:
    """The landscape for a search."""
    climbers = effort_for(space, plan, given, 0).climbers
    return Landscape(backend, space, logdensity, plan, min(2 * climbers, 8 if given else 64))


def search(land: Landscape, seed: Any, init: Point | None, effort: Effort) -> Search:
    """Search from some points, on a leading axis, or else everywhere."""
    xp, unsure = land.xp, np.False_
    if init is None:
        survey, unsure = _explore(land, seed, effort)
    else:
        Q = land.backend.program(_lifted, (land.space,))(init)
        given = land.visit(Q, np.zeros(land.size)).site
        peaks, spent = climb(land, seed, given, effort.steps)
        survey, peaks = weigh(land, blank_survey(land, row(peaks, 0)), peaks, effort.hessians)
        survey = survey._replace(gradients=survey.gradients + spent + len(Q))

    modes = survey.modes.climber
    if land.space.aligns:
        copies = land.backend.program(_log_copies, (land.space,))(modes.site.Q)
        modes = modes._replace(log_mass=modes.log_mass + copies)
    shares = xp.nan_to_num(xp.exp(modes.log_mass - modes.log_mass.max()))
    shares = xp.where(modes.converged & (init is None), shares / shares.sum(), 0)
    counts = may_matter(modes.log_mass, modes.converged, land.space.dim)
    order, real = xp.argsort(xp.where(counts, -modes.log_mass, xp.inf), stable=True), counts.sum()
    modes = row(modes, row(order, np.arange(len(order)) % real))
    starts = modes.site
    if init is not None:
        # A point that is as high as a typical draw is as good a start as its mode.
        height = peaks.climber.site.value - peaks.doubt
        starts = select(height > given.value + land.space.dim + 10, peaks.climber.site, given)
    findings = Findings(survey.modes.features, survey.modes.spreads, shares, unsure)
    found = Search(modes, real, starts.Q, None, None, np.False_, findings, survey.gradients)
    if survey.best is None:
        return found
    return _judge_hessian(land, found, survey, row(starts, np.arange(NUM_DRAWS) % len(starts.Q)))


def may_matter(log_masses: Any, converged: Any, dim: int) -> Any:
    """Which ends of climbs may have a real share. One that was cut short may have far more."""
    hoped = log_masses + ~converged * _DOUBT * math.sqrt(dim)
    return hoped >= log_masses.max() + math.log(_REAL_SHARE)


def _lifted(space: Space, points: Point) -> Any:
    return to_rows(space, jax.vmap(space.lift)(points))


def _log_copies(space: Space, rows: Any) -> Any:
    return jax.vmap(lambda Q: space.log_copies(space.point(Q)))(from_rows(space, rows))


def _judge_hessian(land: Landscape, found: Search, survey: Any, sites: Site) -> Search:
    """How well the Hessian explains the forces round the starts, on the better side."""
    best, spent = survey.best, 2 * NUM_DRAWS
    agrees, world = agreement(land, best, sites), np.False_
    if land.space.sided:
        other, top = land.on_side(np.True_), best.peak.climber
        site = other.visit(top.site.Q, np.zeros(land.size)).site
        turned = curvature(other, site, top.scale, survey.stiffness, np.int32(0))
        its = agreement(other, turned, sites)
        world, spent = its[0] > agrees[0], 2 * spent + hessian_cost(land)
        new = best._replace(factor=turned.factor, draws=turned.draws)
        best, agrees = select(world, (new, its), (best, agrees))
    return found._replace(
        laplace=best, agreement=agrees, world=world, gradients=found.gradients + spent
    )


class _Round(NamedTuple):
    number: Any
    survey: Survey
    heights: Any  # (round, climber), of the ends that converged
    rugged: Any
    unfinished: Any  # whether the leader is still far from its mode, as in a long curved valley


def _explore(land: Landscape, seed: Any, effort: Effort) -> tuple[Survey, Any]:
    """Rounds, of which every other looks away from the known modes.

    Also returns whether one climber alone found the top among many optima.
    """
    xp, count = land.xp, effort.climbers

    def explore(state: _Round) -> _Round:
        i, survey, lead = state.number, state.survey, state.survey.heaviest.climber
        seeds = counted_bits(seed, i, 2).reshape(2, 2)

        def merit(seen: Visit) -> Any:
            elsewhere = (i % 2 == 1) & lead.converged
            return land.backend.when(
                elsewhere, lambda: surprise(land, survey.modes, seen), seen.site.value
            )

        sites, probes = probe(land, seeds[0], count, effort.probes, merit)
        sites = select(
            state.unfinished & (np.arange(count) % 2 == 1), repeated(lead.site, 1), sites
        )
        peaks, spent = climb(land, seeds[1], sites, effort.steps)
        survey, ends = weigh(land, survey, peaks, effort.hessians)

        trapped = xp.sum(peaks.climber.converged & ~promising(land, peaks)) > count // 4
        rugged = trapped | (_num_distinct(land, _heights(survey.modes)) > 1) | effort.thorough
        heights = select(np.arange(len(state.heights)) == i, _heights(ends)[None], state.heights)
        top, leader = survey.heaviest.climber, row(peaks.climber, peaks.climber.log_mass.argmax())
        unfinished = (top.log_mass > lead.log_mass + 5) & ~top.converged & ~leader.converged
        survey = survey._replace(gradients=(survey.gradients + probes + spent).astype(np.int32))
        return _Round(i + 1, survey, heights, rugged, unfinished & (effort.steps > 0))

    def going(state: _Round) -> Any:
        i = state.number
        more = (state.rugged & (i < effort.most_rounds)) | (state.unfinished & (i < _LONGEST))
        return (i < effort.least_rounds) | more

    zeros, features = xp.zeros(land.size), xp.zeros(land.num_features)
    nowhere = Climber(Site(land.origin, zeros[0], zeros), zeros, None, None)
    survey = blank_survey(land, Peak(nowhere, features, features, zeros[0]))
    heights = xp.full((effort.most_rounds, count), xp.nan)
    end = land.backend.loop(going, explore, _Round(np.int32(0), survey, heights, *[np.False_] * 2))
    heights = end.heights.ravel()
    lonely = xp.sum(heights > xp.max(xp.nan_to_num(heights, nan=-xp.inf)) - _SAME_HEIGHT) == 1
    return end.survey, end.rugged & lonely & (_num_distinct(land, heights) >= 5)


def _heights(peaks: Peak) -> Any:
    return select(peaks.climber.converged, peaks.climber.site.value, np.nan)


def _num_distinct(land: Landscape, heights: Any) -> Any:
    xp, tolerance = land.xp, _SAME_HEIGHT + 3 * land.rounding(heights)
    repeats = xp.any(xp.tril(xp.abs(heights[:, None] - heights) < tolerance, -1), axis=1)
    return xp.sum(~xp.isnan(heights) & ~repeats)
