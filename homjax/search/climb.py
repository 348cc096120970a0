"""Climbing the density with L-BFGS, for which a drift is the step.

Beside each step, the point is perturbed by one `scale` in every coordinate, as in Spall's
simultaneous perturbation. Each scale grows or shrinks until that changes its force by one unit.
They precondition L-BFGS, so the model's units do not matter. They also give the mass near each
point of the path. The top of a funnel has less than its slopes, so a climb that loses mass goes
back to where it had most, as in Pathfinder (Zhang, Carpenter, Gelman and Vehtari).

All climbs advance together. Arrays have axes (climb,) or (climb, generator).
"""

import math
from types import ModuleType
from typing import NamedTuple

import numpy as np
from jax import Array

from homjax.backend import row, select
from homjax.kernels.noise import counted_bits
from homjax.search.landscape import Landscape, Place, Visit
from homjax.search.optimum import EXAMINATION_COST, Estimate, Optimum, examine

# L-BFGS and its trust region
_MEMORY = 6  # pairs
_NEGLIGIBLE_SLOPE = 3e-3  # of a coordinate, over the steepest one's
_CLIFF = 30  # the curvature of a failed step, over its slope, beyond which it is not learnt from
_TOO_SHORT = 0.7  # the share of its slope that a step of the right length uses up, at least
_RATE_GROWTH = 2
_SHRINKAGE = 3  # of the rate and the radius after a failed step; the radius grows by as much
_LEAST_RADIUS = 1e-4

# The scales
_NARROWEST, _WIDEST = 1e-17, 1e12  # Their squares are still within float32.
_SIGN_PATTERNS = 16  # of the perturbations, which are used in turn
_RESOLVED_CHANGE = 1e3  # epsilons of the force, that a perturbation must change it by
_IDLE = 0.01  # A generator that moves the point by less of its perturbation than this is idle.
_SCALE_EXPONENT = -0.4  # on the stiffness. At −1/2, one step would fit a normal law.
_LEAST_RESCALING, _MOST_RESCALING = 0.05, 4
_RESCALING_AT_EDGE = 0.6
_MOST_STIFFNESS = 100  # that counts against the mass
_UNMEASURED = 100.0  # for each generator: how far the log mass of a start lies below its height

# When to stop
_FLAT = 0.05  # the gain in log density that is not worth another step
_STALLED_RADIUS = 1e-3
_STEADY_SCALES = 0.4  # of the change in a log scale, for a climb to count as stalled
_GROWING_SCALES = 0.8  # of the same, above which a flat climb goes on
_SHRINKING_SCALES = 0.3  # of the fall in their sum, over the root of their number
_LOST_MASS = 4  # and twice the root of the dimension: a fall in log mass that is not noise
_FALLS = 6  # steps of losing mass, after which a climb turns back
_STRAGGLERS = 8  # One climb in so many may be left unfinished, unless it leads.


class _Pair(NamedTuple):
    """A step and the change of force across it, each over the root of their product."""

    step: Array
    change: Array


class _TrustRegion(NamedTuple):
    rate: Array  # the factor on the step of L-BFGS
    radius: Array  # the longest step, in scales


class _Scales(NamedTuple):
    """What a perturbation showed."""

    stiffness: Array  # the change of each force, which is 1 at the right scale
    corrected: Array
    finite: Array  # whether the density was


class _Climbs(NamedTuple):
    place: Place
    scale: Array
    growth: Array  # a running mean of the change in each log scale
    region: _TrustRegion
    best: Estimate  # the one with the most mass so far
    falls: Array  # steps since the mass was near that
    began_at_top: Array  # as from an optimiser, so that the way up taught it no scales
    done: Array


class _Iterate(NamedTuple):
    number: Array
    climbs: _Climbs
    memory: tuple[_Pair, ...]  # oldest first


def climb(land: Landscape, seed: Array, starts: Place, most_steps: int) -> tuple[Optimum, Array]:
    """Climb from each of some places. Also returns the gradients that it took."""
    xp, count = land.xp, len(starts.value)
    words = counted_bits(seed, 0, _SIGN_PATTERNS * land.size // 2)
    words = words.reshape(_SIGN_PATTERNS, land.size)
    own_bit = np.arange(count, dtype=np.uint32)[:, None] % 32

    def step(now: _Iterate) -> _Iterate:
        bits = (row(words, now.number % _SIGN_PATTERNS) >> own_bit) & 1
        climbs, pair = _step(land, now.climbs, now.memory, xp.where(bits, 1.0, -1.0))
        return _Iterate(now.number + 1, climbs, (*now.memory[1:], pair))

    def going(now: _Iterate) -> Array:
        done, log_mass = now.climbs.done, now.climbs.best.log_mass
        heaviest = xp.max(xp.where(done, log_mass, -xp.inf))
        one_leads = xp.any(~done & (log_mass > heaviest + 1))
        many_remain = xp.sum(~done) > count // _STRAGGLERS
        return (now.number < most_steps) & (one_leads | many_remain)

    zeros, sound = xp.zeros((count, land.size)), land.is_finite(starts)
    memory = (_Pair(zeros, zeros),) * _MEMORY
    first = _Iterate(xp.int32(0), _setting_out(land, starts, sound), memory)
    last = land.backend.loop(going, step, first)

    end = last.climbs
    converged = end.done & (end.falls < _FALLS / 2) & sound
    ends = select(converged, Estimate(end.place, end.scale, end.best.log_mass), end.best)
    return examine(land, ends, converged), (2 * last.number + EXAMINATION_COST) * count


def _setting_out(land: Landscape, starts: Place, sound: Array) -> _Climbs:
    xp = land.xp
    scale = _bounded(land, 1 / xp.fmax(land.tie(xp.abs(starts.force)), 1))
    log_mass = xp.where(sound, starts.value - _UNMEASURED * land.size, -xp.inf)
    ones = xp.ones(len(sound))
    return _Climbs(
        place=starts,
        scale=scale,
        growth=xp.ones(scale.shape),
        region=_TrustRegion(rate=ones, radius=ones),
        best=Estimate(starts, scale, log_mass),
        falls=xp.zeros(len(sound)),
        began_at_top=sound,
        done=~sound,
    )


def _bounded(land: Landscape, scale: Array) -> Array:
    return land.xp.clip(scale, _NARROWEST, np.maximum(land.least_mass, _WIDEST**-2) ** -0.5)


def _step(
    land: Landscape, climbs: _Climbs, memory: tuple[_Pair, ...], signs: Array
) -> tuple[_Climbs, _Pair]:
    """Try one step and one perturbation in each climb. Also returns the pair to remember."""
    xp, old, scale = land.xp, climbs.place, climbs.scale
    waits = _waiting(land, old.force, scale)
    direction = xp.where(waits, 0, _direction(xp, memory, scale, old.force))
    # On a steep slope, a move of one scale would be lost in the rounding of the force.
    stretch = xp.maximum(_RESOLVED_CHANGE * land.eps * xp.abs(old.force) * scale, 1)
    stride = land.stride(old.Q)
    stretch = xp.minimum(stretch, xp.maximum(stride / scale, 1))
    W = land.within_reach(_within_region(xp, direction, climbs.region, scale * stretch), stride)

    both = land.visit(old.Q, xp.stack([W, scale * stretch * signs]))
    new, perturbed = row(both.place, 0), row(both, 1)
    rose = land.rises(old, new)
    scales = _measured(land, old, perturbed, scale, stretch, signs, waits)
    scales = scales._replace(corrected=xp.minimum(scales.corrected, stride))
    log_rescaling = xp.log(scales.corrected / scale)
    growth = (climbs.growth + log_rescaling) / 2
    best, falls = _weighed(land, climbs, scales, rose)

    change = old.force - new.force
    slope = xp.sum(W * old.force, axis=1)
    curvature = xp.sum(W * change, axis=1)
    # A step that changed nothing was lost in rounding.
    succeeded = rose | (new.value == old.value)
    taken = xp.max(xp.abs(W) / (scales.corrected * stretch), axis=1)
    region = _resized(xp, climbs.region, succeeded, curvature < _TOO_SHORT * slope, taken)

    at_top = _at_top(land, climbs, direction, waits)
    began_at_top = climbs.began_at_top & at_top
    too_wide = began_at_top & _is_too_wide(land, scales, log_rescaling)
    too_narrow = ~(xp.max(growth, axis=1) < _GROWING_SCALES)
    moved = _Climbs(
        place=select(rose, new, old),
        scale=scales.corrected,
        growth=growth,
        region=region,
        best=best,
        falls=falls,
        began_at_top=began_at_top,
        done=(at_top & ~too_wide & ~too_narrow) | (falls >= _FALLS),
    )

    # A step over a cliff says nothing of the curvature here.
    informative = (curvature > 0) & xp.isfinite(curvature) & (rose | (curvature < _CLIFF * slope))
    root = xp.sqrt(curvature)[:, None]
    pair = select(informative, _Pair(W / root, change / root), _Pair(xp.zeros(()), xp.zeros(())))
    return select(climbs.done, climbs, moved), pair


def _waiting(land: Landscape, force: Array, scale: Array) -> Array:
    """Beside a far steeper slope, a coordinate could go anywhere unnoticed, so it waits."""
    slopes = 1 + land.xp.abs(force) * scale
    return land.tie(slopes) < _NEGLIGIBLE_SLOPE * land.xp.max(slopes, axis=1, keepdims=True)


def _direction(xp: ModuleType, memory: tuple[_Pair, ...], scale: Array, force: Array) -> Array:
    """The two-loop recursion, on the squared scales as a first inverse Hessian."""
    q, weights = force, []
    for pair in reversed(memory):
        weights.append(xp.sum(pair.step * q, axis=1, keepdims=True))
        q = q - weights[-1] * pair.change
    q = scale * (scale * q)
    for pair, weight in zip(memory, reversed(weights), strict=True):
        q = q + pair.step * (weight - xp.sum(pair.change * q, axis=1, keepdims=True))
    ascends = xp.sum(q * force, axis=1) > 0
    return select(ascends, q, scale * (scale * force))


def _within_region(xp: ModuleType, direction: Array, region: _TrustRegion, unit: Array) -> Array:
    """The step along a direction. The region's radius is in `unit`s of each generator."""
    W = region.rate[:, None] * direction
    excess = xp.max(xp.abs(W) / (region.radius[:, None] * unit), axis=1, keepdims=True)
    return W / xp.maximum(excess, 1)


def _resized(
    xp: ModuleType, region: _TrustRegion, succeeded: Array, too_short: Array, taken: Array
) -> _TrustRegion:
    """The region after a step of length `taken`, in scales."""
    faster = _RATE_GROWTH * region.rate
    faster = xp.where(too_short, faster, xp.minimum(faster, 1))
    slower = xp.minimum(region.rate, 1) / _SHRINKAGE
    wider = xp.maximum(_SHRINKAGE * taken, region.radius)
    radius = xp.maximum(xp.where(succeeded, wider, taken / _SHRINKAGE), _LEAST_RADIUS)
    return _TrustRegion(xp.where(succeeded, faster, slower), radius)


def _measured(
    land: Landscape,
    old: Place,
    perturbed: Visit,
    scale: Array,
    stretch: Array,
    signs: Array,
    waits: Array,
) -> _Scales:
    """What a perturbation by `scale * stretch * signs` says of the scales."""
    xp, finite = land.xp, land.is_finite(perturbed.place)
    stiffness = land.tie(xp.abs(old.force - perturbed.place.force) * (scale / stretch))
    # On a simplex, say, a perturbation may move nothing, and then says nothing of the scale.
    idle = land.tie(xp.abs(perturbed.idle / (scale * stretch) - signs)) < _IDLE
    stiffness = xp.where(idle | (waits & (stiffness < 1)), 1, stiffness)
    # An infinite force has overflowed. Anything else that is not finite may be the support's edge.
    known = finite[:, None] | (stiffness == xp.inf)
    rescaling = xp.clip(stiffness**_SCALE_EXPONENT, _LEAST_RESCALING, _MOST_RESCALING)
    corrected = _bounded(land, scale * xp.where(known, rescaling, _RESCALING_AT_EDGE))
    return _Scales(stiffness, corrected, finite)


def _weighed(
    land: Landscape, climbs: _Climbs, scales: _Scales, rose: Array
) -> tuple[Estimate, Array]:
    """The heaviest estimate so far, and the count of steps that rose but had far less mass."""
    xp, place = land.xp, climbs.place
    log_widths = xp.log(climbs.scale) - xp.minimum(scales.stiffness, _MOST_STIFFNESS) / 2
    here = Estimate(place, climbs.scale, place.value + xp.sum(log_widths, axis=1))
    best = select(scales.finite & (here.log_mass > climbs.best.log_mass), here, climbs.best)
    lost = here.log_mass < best.log_mass - _LOST_MASS - 2 * math.sqrt(land.space.dim)
    return best, xp.where(lost, climbs.falls + (rose & scales.finite), 0)


def _is_too_wide(land: Landscape, scales: _Scales, log_rescaling: Array) -> Array:
    """Whether the scales shrink by more than their noise, all together or any one of them."""
    xp = land.xp
    together = xp.sum(log_rescaling, axis=1) < -_SHRINKING_SCALES * math.sqrt(land.size)
    any_one = xp.max(scales.stiffness, axis=1) > _MOST_STIFFNESS
    return scales.finite & (together | any_one)


def _at_top(land: Landscape, climbs: _Climbs, direction: Array, waits: Array) -> Array:
    """Whether the step promises no gain, or else no step helps, as at a kink or an edge."""
    xp, place = land.xp, climbs.place
    gain = xp.sum(direction * place.force, axis=1)
    flat = (gain < _FLAT + land.rounding(place.value)) & ~waits.any(axis=1)
    # While the scales still shrink, a step may only be too long.
    steady = xp.max(xp.abs(climbs.growth), axis=1) < _STEADY_SCALES
    return flat | ((climbs.region.radius < _STALLED_RADIUS) & steady)
