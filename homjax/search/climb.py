"""Climbing the density with L-BFGS, for which a drift is the step.

Beside each step, a climber is perturbed by one `scale` in every coordinate, as in Spall's
simultaneous perturbation. Each scale grows or shrinks until that changes its force by one unit.
They precondition L-BFGS, so the model's units do not matter. They also give the mass near each
point of the path. The top of a funnel has less than its slopes, so a climber that loses mass goes
back to where it had most, as in Pathfinder (Zhang, Carpenter, Gelman and Vehtari).
"""

import math
from typing import Any, NamedTuple

import numpy as np

from homjax.backend import row, select
from homjax.dynamics.positions import conjugate_rows
from homjax.kernels.noise import counted_bits, fixed_normal
from homjax.runtime.rounding import NUM_FACTORS
from homjax.search.landscape import Landscape, Site

_MEMORY = 6
_NARROWEST, _WIDEST = 1e-17, 1e12  # scales, whose squares float32 still holds
_FLAT = 0.05  # the gain in log density that is not worth another step
_FALLS = 6  # steps of losing mass, after which a climber turns back
_PATTERNS = 16  # of signs, which are used in turn
LOOKS, _ROUNDINGS = 13, 8  # round the end of a climb, and how many of them round it differently
_ULPS = 8  # of those roundings, which then far exceed the true one


class Climber(NamedTuple):
    site: Site
    scale: Any  # about the standard deviation of each generator, given the others
    log_mass: Any  # of a Gaussian with those scales, up to a constant
    converged: Any


class Peak(NamedTuple):
    """The end of a climb, and what is round it."""

    climber: Climber
    features: Any
    spreads: Any  # the standard deviations of the features
    doubt: Any  # the part of its height that may be rounding, which `log_mass` leaves out


class _State(NamedTuple):
    site: Site
    scale: Any
    growth: Any  # a running mean of the change in each log scale
    pairs: tuple  # the latest steps and changes of force, each over the root of their product
    rate: Any  # the factor on the step of L-BFGS
    radius: Any  # the longest step, in scales
    best: Climber
    falls: Any
    done: Any


def climb(land: Landscape, seed: Any, starts: Site, most_steps: int) -> tuple[Peak, Any]:
    """Climb from each of some sites. Also returns the gradients that it took."""
    xp, count = land.xp, len(starts.value)
    words = counted_bits(seed, 0, _PATTERNS * land.size // 2).reshape(_PATTERNS, land.size)
    shifts = np.arange(count, dtype=np.uint32)[:, None] % 32

    def step(carry: tuple) -> tuple:
        i, state = carry
        signs = xp.where((row(words, i % _PATTERNS) >> shifts) & 1, 1.0, -1.0)
        return i + 1, _step(land, state, signs)

    def going(carry: tuple) -> Any:
        i, state = carry
        # A few stragglers may be left behind, unless one of them leads.
        lead = xp.max(xp.where(state.done, state.best.log_mass, -xp.inf)) + 1
        leading = xp.any(~state.done & (state.best.log_mass > lead))
        return (i < most_steps) & (leading | (xp.sum(~state.done) > count // 8))

    sound, zeros, ones = land.is_finite(starts), xp.zeros((count, land.size)), xp.ones(count)
    scale = _bounded(land, 1 / xp.fmax(land.tie(xp.abs(starts.force)), 1))
    # The first guess is lower than any that is measured.
    log_mass = xp.where(sound, starts.value - 100.0 * land.size, -xp.inf)
    guess, pairs = Climber(starts, scale, log_mass, sound & False), ((zeros, zeros),) * _MEMORY
    first = _State(starts, scale, zeros + 1, pairs, ones, ones, guess, 0 * ones, ~sound)
    steps, state = land.backend.loop(going, step, (np.int32(0), first))
    converged = state.done & (state.falls < _FALLS / 2) & sound
    ends = select(
        converged, Climber(state.site, state.scale, state.best.log_mass, converged), state.best
    )
    return examine(land, ends), (2 * steps + LOOKS) * count


def spreads_of(land: Landscape, features: Any, cloud: Any) -> Any:
    """How far a cloud of features, on the last axis but one, lies from some."""
    xp = land.xp
    spreads = xp.sqrt(xp.mean((cloud - features[..., None, :]) ** 2, axis=-2))
    return xp.fmax(spreads, 10 * land.eps * xp.abs(features) + float(np.finfo(land.dtype).tiny))


def _bounded(land: Landscape, scale: Any) -> Any:
    return land.xp.clip(scale, _NARROWEST, np.maximum(land.least_mass, _WIDEST**-2) ** -0.5)


def _step(land: Landscape, state: _State, signs: Any) -> _State:
    """Try one step and one perturbation of each climber."""
    xp, old, scale = land.xp, state.site, state.scale
    # Beside a far steeper slope, a coordinate could go anywhere unnoticed, so it waits.
    slopes = 1 + xp.abs(old.force) * scale
    waits = land.tie(slopes) < 3e-3 * xp.max(slopes, axis=1, keepdims=True)
    direction = xp.where(waits, 0, _direction(xp, state.pairs, scale, old.force))
    gain = xp.sum(direction * old.force, axis=1)
    # At a kink or an edge no step helps. While the scales still shrink, a step may be too long.
    stalled = (state.radius < 1e-3) & (xp.max(xp.abs(state.growth), axis=1) < 0.4)
    flat = (gain < _FLAT + land.rounding(old.value)) & ~waits.any(axis=1) | stalled
    # On a steep slope, a move of one scale would be lost in the rounding of the force.
    stretch = xp.maximum(1e3 * land.eps * xp.abs(old.force) * scale, 1)
    W, radius = state.rate[:, None] * direction, state.radius[:, None] * scale * stretch
    W = land.within_reach(W / xp.maximum(xp.max(xp.abs(W) / radius, axis=1, keepdims=True), 1))

    both = land.visit(old.Q, xp.stack([W, scale * stretch * signs]))
    new, perturbed = row(both.site, 0), row(both.site, 1)
    felt = land.is_finite(perturbed)
    stiffness = land.tie(xp.abs(old.force - perturbed.force) * (scale / stretch))
    # On a simplex, say, a perturbation may move nothing, and then says nothing of the scale.
    idle = land.tie(xp.abs(both.idle[1] / (scale * stretch) - signs)) < 0.01
    stiffness = xp.where(idle | (waits & (stiffness < 1)), 1, stiffness)
    # An infinite force has overflowed. Anything else that is not finite may be the support's edge.
    measured = felt[:, None] | (stiffness == xp.inf)
    new_scale = _bounded(land, scale * xp.where(measured, xp.clip(stiffness**-0.4, 0.05, 4), 0.6))
    growth = (state.growth + xp.log(new_scale / scale)) / 2

    log_mass = old.value + xp.sum(xp.log(scale) - xp.minimum(stiffness, 100) / 2, axis=1)
    here = Climber(old, scale, log_mass, state.best.converged)
    best = select(felt & (log_mass > state.best.log_mass), here, state.best)
    rose = land.rises(old, new)
    lost = log_mass < best.log_mass - 4 - 2 * math.sqrt(land.space.dim)
    falls = xp.where(lost, state.falls + (rose & felt), 0)

    change = old.force - new.force
    slope, curvature = xp.sum(W * old.force, axis=1), xp.sum(W * change, axis=1)
    # A step over a cliff says nothing of the curvature here.
    informative = (curvature > 0) & xp.isfinite(curvature) & (rose | (curvature < 30 * slope))
    root = xp.sqrt(curvature)[:, None]
    pairs = (*state.pairs[1:], select(informative, (W / root, change / root), (0.0, 0.0)))
    # A step that barely lessened the slope was too short.
    rate = xp.where(curvature < 0.7 * slope, 2 * state.rate, xp.minimum(2 * state.rate, 1))
    hopeful = rose | (new.value == old.value)  # or the step was lost in rounding
    rate = xp.where(hopeful, rate, xp.minimum(state.rate, 1) / 3)
    taken = xp.max(xp.abs(W) / (new_scale * stretch), axis=1)
    radius = xp.maximum(xp.where(hopeful, xp.maximum(3 * taken, state.radius), taken / 3), 1e-4)

    done = (flat & (xp.max(growth, axis=1) < 0.8)) | (falls >= _FALLS)
    moved = _State(select(rose, new, old), new_scale, growth, (), rate, radius, best, falls, done)
    return select(state.done, state._replace(pairs=()), moved)._replace(pairs=pairs)


def _direction(xp: Any, pairs: tuple, scale: Any, force: Any) -> Any:
    """The two-loop recursion, on the squared scales as a first inverse Hessian."""
    q, weights = force, []
    for s, y in reversed(pairs):
        weights.append(xp.sum(s * q, axis=1, keepdims=True))
        q = q - weights[-1] * y
    q = scale * (scale * q)
    for (s, y), weight in zip(pairs, reversed(weights), strict=True):
        q = q + s * (weight - xp.sum(y * q, axis=1, keepdims=True))
    return select(xp.sum(q * force, axis=1) > 0, q, scale * (scale * force))


def examine(land: Landscape, ends: Climber) -> Peak:
    """Look round each end: at a few scales, and with the point and the sums rounded differently.

    The gradient tells what moving the point should do. Any other change of the value is rounding.
    """
    xp, Q, look = land.xp, ends.site.Q[:, None], np.arange(LOOKS)[:, None]
    ulps = _ULPS * fixed_normal(len(look), Q.shape[-1] + NUM_FACTORS)
    factors = 1 + land.eps * ulps * ((look > 0) & (look <= _ROUNDINGS))
    W = fixed_normal(len(look), land.size) * (look > _ROUNDINGS) * ends.scale[:, None]
    seen = land.visit(Q * factors[:, NUM_FACTORS:], W, factors[:, :NUM_FACTORS])
    near, value = row(seen, np.s_[:, : 1 + _ROUNDINGS]), ends.site.value
    slopes = (near.gradient + near.gradient[:, :1]) / 2
    expected = xp.sum(conjugate_rows(land.space, near.site.Q - Q) * slopes, axis=-1)
    noise = xp.abs(near.site.value - value[:, None] - expected)
    # So near an edge of the support, the value may owe anything to rounding.
    noise = xp.max(xp.where(xp.isfinite(noise), noise, xp.abs(value[:, None])), axis=1)
    noise = xp.fmax(noise - 2 - _ULPS * land.rounding(value), 0)
    # A little noise must not reorder true modes, but a few looks can far understate a lot.
    # The cap keeps it finite in float32, and yet sinks a peak of any height.
    doubt = xp.minimum(noise * (2 + noise / 10), 1e30 + 2 * xp.fmax(value, 0))
    ends = ends._replace(log_mass=ends.log_mass - doubt, converged=ends.converged & (doubt < 10))
    features, cloud = seen.features[:, 0], seen.features[:, 1 + _ROUNDINGS :]
    return Peak(ends, features, spreads_of(land, features, cloud), doubt)
