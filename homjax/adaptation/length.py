"""The trajectory length, shared by all chains, by ascent on the slowest feature's ESS a gradient.

ChEES (Hoffman, Radul and Sountsov) ascends the jump of one quadratic, the squared distance from
the mean. Here each feature and its absolute deviation count alone, in units of their own spread,
and the slowest dominate. The slope comes from regressing jumps on the jitter of the length, which,
unlike a derivative along the path, also sees the rejections that a longer trajectory brings.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import optax
from jax import Array

from homjax.adaptation.moments import Moments

_JITTER = 0.5
_OPTIMISER = optax.rmsprop(0.04, decay=0.97, eps=1e-2, initial_scale=1.0)
_WARM_AFTER = 10  # iterations of a window, before its moments mean anything
# How fast the cost of a transition grows with its length: a little less than in proportion.
_COST_ELASTICITY = 0.8


class Length(NamedTuple):
    log_time: Array
    optimiser: optax.OptState
    jump: Array  # mean squared jump over variance, or 2(1 − autocorrelation): (2, feature)


def start_length(time: Array, num_features: int) -> Length:
    return Length(jnp.log(time), _OPTIMISER.init(time), jnp.ones((2, num_features)))


def _spread_evenly(iteration: Array, irrational: float) -> Array:
    """The fractional part of iteration × irrational, exact for any iteration."""
    bits = iteration.astype(jnp.uint32) * jnp.uint32(int(irrational * 2**32))
    return (bits >> 8).astype(float) / 2**24


def stretch(iteration: Array) -> Array:
    """This iteration's factor on the length, so that no trajectory locks onto a period."""
    return 1 + _JITTER * (2 * _spread_evenly(iteration, (math.sqrt(5) - 1) / 2) - 1)


def num_steps(mean_steps: Array, iteration: Array, most: Array) -> Array:
    """This iteration's number of steps: the same for every chain, so that none waits."""
    steps = mean_steps * stretch(iteration) + _spread_evenly(iteration, math.sqrt(2) - 1)
    return jnp.clip(steps, 1, most).astype(jnp.int32)


def next_length(
    length: Length,
    before: Array,
    after: Array,
    moments: Moments,
    iteration: Array,
    count: Array,
    bounds: tuple[Array, Array],
) -> Length:
    """Learn from the features `before` and `after` the `count`-th transition of a window."""
    variance = jnp.mean(moments.variance, axis=0)
    alive = (variance > 0) & jnp.isfinite(variance)
    folded = jnp.abs(after - moments.mean) - jnp.abs(before - moments.mean)
    squares = jnp.stack([(after - before) ** 2, folded**2 / (1 - 2 / math.pi)])
    jump = jnp.where(alive, jnp.mean(jnp.minimum(squares / variance, 30), axis=1), 2)
    mean_jump = length.jump + (jump - length.jump) / jnp.clip(count - _WARM_AFTER / 2, 1, 50)

    usual = jnp.clip(mean_jump, 1e-3, 3)
    weight = usual**-4
    # ESS ∝ J/(4 − J) for a first-order autoregression with jump J.
    gain = jnp.sum(weight * (jump / usual - 1) * 4 / (4 - usual)) / jnp.sum(weight)
    slope = gain * (stretch(iteration) - 1) * 3 / _JITTER**2 - _COST_ELASTICITY
    change, optimiser = _OPTIMISER.update(
        jnp.where(count > _WARM_AFTER, -slope, 0), length.optimiser
    )
    return Length(jnp.clip(length.log_time + change, *bounds), optimiser, mean_jump)
