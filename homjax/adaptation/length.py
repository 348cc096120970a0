"""The trajectory length, shared by all chains, by ascent on the slowest feature's ESS a gradient.

ChEES (Hoffman, Radul and Sountsov) ascends the jump of one quadratic, the squared distance from
the mean. Here each feature and its absolute deviation count alone, in units of their own spread,
and the slowest dominate. The slope comes from regressing jumps on the jitter of the length, which,
unlike a derivative along the path, also sees the rejections that a longer trajectory brings.

One more feature is the combination of the others that has wandered furthest for its jumps. It shows
a slow direction that is spread thinly over many coordinates.
"""

import math
from typing import Any, NamedTuple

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
_RATE, _DECAY = 0.04, 0.97  # of RMSProp
_WARM_AFTER = 10  # iterations of a window, before its moments mean anything


class Length(NamedTuple):
    time: Averaged
    square: Array  # a running mean of the squared slope
    jump: Array  # mean squared jump over variance, or 2(1 − autocorrelation): (2, feature)


def init(log_time: Any, num_features: int) -> Length:
    xp = namespace(log_time)
    return Length(Averaged(log_time, log_time), xp.ones(()), xp.ones((2, num_features)))


def jitter(iteration: Array) -> Array:
    """This iteration's relative change of length: the same for every chain, so that none waits."""
    # Multiples of the golden ratio, modulo 1, spread more evenly than random numbers.
    bits = iteration.astype(jnp.uint32) * jnp.uint32(int(2**31 * (math.sqrt(5) - 1)))
    return JITTER * ((bits >> 8).astype(float) / 2**23 - 1)


def for_repeat(options: Options, time: Array, step: Array, repeat: Any) -> Array:
    """1, 3, 1, 9, 1, 3, 1, 27, ... times the length: the ruler sequence, as in Luby's restarts."""
    factor = 3.0 ** jax.lax.population_count(jnp.asarray(repeat & ~(repeat + 1))).astype(float)
    return jnp.clip(options.longest_repeat * step, time, factor * time)


def squared_jumps(before: Any, after: Any, mean: Any) -> Any:
    """Of features and of their absolute deviations, to be divided by the features' variance."""
    folded = abs(after - mean) - abs(before - mean)
    return namespace(after).stack([(after - before) ** 2, folded**2 / (1 - 2 / math.pi)])


def slow_direction(before: Any, after: Any) -> Any:
    """Weights on features (chain, time, feature): their main axis, in units of their jumps."""
    xp = namespace(after)
    unit = xp.sqrt(xp.mean((after - before) ** 2, axis=(0, 1)))
    spread = (after - xp.mean(after, axis=1, keepdims=True)) / unit
    spread = xp.where(xp.isfinite(spread), spread, 0).reshape(-1, unit.size)
    v = spread[-1]
    for _ in range(6):
        v = product(product(spread, v / xp.max(abs(v))), spread)
    weights = v / xp.max(abs(v)) / unit
    return xp.where(xp.isfinite(weights), weights, 0)


def update(
    options: Options,
    length: Length,
    before: Array,
    after: Array,
    moments: Moments,
    iteration: Array,
    count: Array,
    steps: Array,
    gradients: int,
    free: Any,
    longest: Array,
) -> Length:
    """Learn from the features `before` and `after` the `count`-th transition of a window.

    A trajectory is `steps` step sizes long on average, each of which costs `gradients`. Unless it
    is `free`, the length stays and only the jumps are followed. Its log stays below `longest`,
    beyond which it would never be tried.
    """
    variance = jnp.mean(moments.variance, axis=0)
    alive = (variance > 0) & jnp.isfinite(variance)
    squares = squared_jumps(before, after, moments.mean)
    jump = jnp.where(alive, jnp.mean(jnp.minimum(squares / variance, 30), axis=1), 2)
    mean_jump = length.jump + (jump - length.jump) / jnp.clip(count - _WARM_AFTER / 2, 1, 50)

    usual = jnp.clip(mean_jump, 1e-3, 3)
    weight = usual**-4
    # ESS ∝ J/(4 − J) for a first-order autoregression with jump J.
    gain = jnp.sum(weight * (jump / usual - 1) * 4 / (4 - usual)) / jnp.sum(weight)
    # Shortening a trajectory of one step saves nothing.
    saving = jnp.clip(2 * (steps - 0.75), 0, 1) * steps / (steps + options.overhead / gradients)
    slope = gain * jitter(iteration) * 3 / JITTER**2 - options.thrift * saving
    slope = jnp.where(free & (count > _WARM_AFTER), slope, 0)
    square = _DECAY * length.square + (1 - _DECAY) * slope**2
    log_time = length.time.log + _RATE * slope / jnp.sqrt(square + 0.01)
    log_time = jnp.where(free, jnp.minimum(log_time, longest), log_time)
    return Length(length.time.moved_to(log_time, count), square, mean_jump)
