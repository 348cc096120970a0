"""The trajectory length, shared by all chains, by ascent on the slowest feature's ESS a gradient.

ChEES (Hoffman, Radul and Sountsov) ascends the ESJD of one quadratic, the squared distance from
the mean. Here each feature and its absolute deviation count alone, in units of their own spread,
and the slowest dominate. The slope comes from regressing squared jumps on the jitter of the length,
which, unlike a derivative along the path, also sees the rejections that a longer trajectory brings.

One more feature is the combination of the others that has wandered furthest for its ESJD. It shows
a slow direction that is spread thinly over many coordinates.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from homjax.adaptation.moments import Moments
from homjax.adaptation.options import Options
from homjax.adaptation.step_size import Averaged
from homjax.backend import namespace, product

# Under a good mass every motion has about unit frequency, so this is nearly a quarter period.
NATURAL_LENGTH = 1.5

JITTER = 0.4
_RATE, _DECAY, _SOFTENING = 0.04, 0.97, 0.01  # of RMSProp
_WARM_AFTER = 10  # iterations of a window, before its moments mean anything
_MEMORY = 50  # transitions, of the running ESJD
_LARGEST_JUMP = 30  # squared, in variances
_ESJD_BOUNDS = 1e-3, 3
_SLOWEST_DOMINATE = -4  # the exponent on an ESJD that gives its weight
_ONE_STEP = 0.75  # in step sizes: a trajectory this short is one step whatever the jitter
_POWER_ITERATIONS = 6


class Length(NamedTuple):
    time: Averaged
    square: Array  # a running mean of the squared slope
    esjd: Array  # (2, watched): of each quantity, and of its absolute deviation


class Trajectory(NamedTuple):
    """What the chains' latest trajectories were like, and what the next may be."""

    jitter: Array
    steps: Array  # the length in step sizes, before the jitter
    gradients: int  # of a step
    free: Array  # Unless it is, the length stays and only the ESJDs are followed.
    longest: Array  # the log of a length beyond which it would never be tried


def init(log_time: Array, num_watched: int) -> Length:
    xp = namespace(log_time)
    return Length(Averaged(log_time, log_time), xp.ones(()), xp.ones((2, num_watched)))


def jitter(counter: Array) -> Array:
    """A transition's relative change of length: the same for every chain, so that none waits."""
    # Multiples of the golden ratio, modulo 1, spread more evenly than random numbers.
    bits = counter.astype(jnp.uint32) * jnp.uint32(int(2**31 * (math.sqrt(5) - 1)))
    return JITTER * ((bits >> 8).astype(float) / 2**23 - 1)


def for_repeat(options: Options, time: Array, step: Array, repeat: Array) -> Array:
    """1, 3, 1, 9, 1, 3, 1, 27, ... times the length: the ruler sequence, as in Luby's restarts."""
    trailing_ones = jax.lax.population_count(repeat & ~(repeat + 1))
    factor = 3.0 ** trailing_ones.astype(float)
    return jnp.clip(options.longest_repeat * step, time, factor * time)


def squared_jumps(before: Array, after: Array, mean: Array) -> Array:
    """Of features and of their absolute deviations, to be divided by the features' variance."""
    folded = abs(after - mean) - abs(before - mean)
    return namespace(after).stack([(after - before) ** 2, folded**2 / (1 - 2 / math.pi)])


def slow_direction(before: Array, after: Array) -> Array:
    """Weights on features (chain, time, feature): their main axis, in units of their jumps."""
    xp = namespace(after)
    unit = xp.sqrt(xp.mean((after - before) ** 2, axis=(0, 1)))
    spread = (after - xp.mean(after, axis=1, keepdims=True)) / unit
    spread = xp.where(xp.isfinite(spread), spread, 0).reshape(-1, unit.size)
    v = spread[-1]
    for _ in range(_POWER_ITERATIONS):
        v = product(product(spread, v / xp.max(abs(v))), spread)
    weights = v / xp.max(abs(v)) / unit
    return xp.where(xp.isfinite(weights), weights, 0)


def latest_esjd(before: Array, after: Array, moments: Moments) -> Array:
    """As (2, watched), from one transition of quantities (chain, watched)."""
    variance = jnp.mean(moments.variance, axis=0)
    squares = jnp.minimum(squared_jumps(before, after, moments.mean) / variance, _LARGEST_JUMP)
    varies = (variance > 0) & jnp.isfinite(variance)
    return jnp.where(varies, jnp.mean(squares, axis=1), 2)


def update(
    options: Options, length: Length, latest: Array, trajectory: Trajectory, count: Array
) -> Length:
    """Learn from the `latest_esjd`, which is that of the `count`-th transition of a window."""
    esjd = length.esjd + (latest - length.esjd) / jnp.clip(count - _WARM_AFTER / 2, 1, _MEMORY)
    usual = jnp.clip(esjd, *_ESJD_BOUNDS)
    weight = usual**_SLOWEST_DOMINATE
    # ESS ∝ J/(4 − J) for a first-order autoregression whose ESJD is J.
    gain = jnp.sum(weight * (latest / usual - 1) * 4 / (4 - usual)) / jnp.sum(weight)

    # Shortening a trajectory of one step saves nothing.
    steps = trajectory.steps
    can_shorten = jnp.clip(2 * (steps - _ONE_STEP), 0, 1)
    saving = can_shorten * steps / (steps + options.overhead / trajectory.gradients)
    # The jitter is uniform, so its variance is a third of its square.
    slope = gain * trajectory.jitter * 3 / JITTER**2 - options.cost_exponent * saving
    slope = jnp.where(trajectory.free & (count > _WARM_AFTER), slope, 0)

    square = _DECAY * length.square + (1 - _DECAY) * slope**2
    log_time = length.time.log + _RATE * slope / jnp.sqrt(square + _SOFTENING)
    log_time = jnp.where(trajectory.free, jnp.minimum(log_time, trajectory.longest), log_time)
    return Length(length.time.moved_to(log_time, count), square, esjd)
