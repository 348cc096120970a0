"""Sequential Monte Carlo along the densities reference^(1 − β) × target^β, from β = 0 to 1.

Particles live on *islands* that never exchange any. The first few islands are *pilots*: they alone
choose the temperatures and tune the moves, and they are left out of the result. Given the pilots,
the other islands are independent runs of a fixed algorithm. So each estimates Z without bias, and
their spread gives a standard error that needs no assumption about mixing.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from homjax.backend import select
from homjax.estimators.mutation import MutationTuning, first_tuning, move, renewal, reshape, retime
from homjax.kernels.swap import Path
from homjax.spaces.base import Point, Position, Space

NUM_ISLANDS = 32
_PILOTS = 256  # particles; fewer if the other islands have fewer between them
_LEAST_ESS = 0.8  # as a share of an island, below which it is resampled
_LARGEST_RISE = 1 / 16  # of β, lest the pilots step over a feature that none of them has met
_USUAL_TIME = 1.5  # the autocorrelation time of the log density under well-tuned moves
_LEAST_SHARE = 0.25


class Cloud(NamedTuple):
    """Weighted particles. An island's mean weight, times exp(log_scale), estimates Z at β."""

    Q: Position  # (island × particle, ...)
    log_weights: Array  # (island, particle)
    log_scale: Array  # kept apart so that the log weights stay small, and precise in float32
    beta: Array
    num_temperatures: Array


class _State(NamedTuple):
    """Two tunings take turns, and only one may fix its frame.

    A fixed frame suits a narrow ridge, but cannot move particles a quarter turn from its anchor.
    """

    cloud: Cloud
    next: MutationTuning
    resting: MutationTuning
    renewal: Array  # a running mean
    going: Array


def layout(num_particles: int) -> tuple[int, int]:
    """The number of islands, with the pilots, and of particles on each."""
    size = math.ceil(num_particles / NUM_ISLANDS)
    return NUM_ISLANDS + min(math.ceil(_PILOTS / size), NUM_ISLANDS), size


def sequential_monte_carlo(
    space: Space,
    shape: tuple[int, int],
    key: Array,
    path: Path,
    points: Point,
    spacing: Array,
    max_temperatures: Array,
) -> Cloud:
    """Carry draws of the reference towards β = 1. Returns the cloud without its pilots."""
    pilots = (shape[0] - NUM_ISLANDS) * shape[1]

    def stage(state: _State) -> _State:
        old = state.cloud
        resample_key, move_key = jax.random.split(jax.random.fold_in(key, old.num_temperatures))
        slopes = jax.vmap(lambda Q: path.slope(space.point(Q)))(old.Q)
        # The variance of log Z goes as spacing × autocorrelation time, so slow mixing slows β too.
        share = jnp.clip(_USUAL_TIME * state.renewal / (2 - state.renewal), _LEAST_SHARE, 1)
        new = _resample(resample_key, _reweight(old, slopes, pilots, share * spacing))
        logdensity = functools.partial(path.logdensity, new.beta)
        moves = move(move_key, logdensity, space, state.next, new.Q, old.num_temperatures)

        chosen = _systematic(0.5, new.log_weights.ravel()[:pilots], _PILOTS)
        seen = jax.tree.map(lambda leaf: leaf[chosen], moves)
        return _State(
            new._replace(Q=moves.after.Q),
            reshape(space, state.resting, seen, may_fix=old.num_temperatures % 2 == 0),
            retime(state.next, seen.info),
            state.renewal + (jnp.minimum(renewal(seen), 1) - state.renewal) / 4,
            (old.beta < new.beta) & (new.beta < 1) & (new.num_temperatures < max_temperatures),
        )

    Q, zero = jax.vmap(space.lift)(points), jnp.zeros(())
    cloud, tuning = Cloud(Q, jnp.zeros(shape), zero, zero, jnp.int32(0)), first_tuning(space, Q)
    first = _State(cloud, tuning, tuning, jnp.ones(()), jnp.asarray(True))
    cloud = jax.lax.while_loop(lambda state: state.going, stage, first).cloud
    return cloud._replace(
        Q=jax.tree.map(lambda leaf: leaf[pilots:], cloud.Q),
        log_weights=cloud.log_weights[-NUM_ISLANDS:],
    )


def _reweight(cloud: Cloud, slopes: Array, pilots: int, spacing: Array) -> Cloud:
    """Raise β so far that the pilots' log weights change with standard deviation `spacing`."""
    log_weights = jnp.where(slopes == -jnp.inf, -jnp.inf, cloud.log_weights.ravel())
    weights = jax.nn.softmax(log_weights[:pilots])
    seen = jnp.where(weights == 0, 0, slopes[:pilots])
    mean = jnp.sum(weights * seen)
    deviations = jnp.sqrt(weights) * jnp.abs(seen - mean)
    unit = jnp.maximum(jnp.max(deviations), 1)  # Their squares may overflow.
    rise = spacing / unit / jnp.linalg.norm(deviations / unit)
    beta = jnp.minimum(cloud.beta + jnp.minimum(rise, _LARGEST_RISE), 1)
    rise = beta - cloud.beta
    log_weights += jnp.where(log_weights == -jnp.inf, 0, rise * (slopes - mean))
    return Cloud(
        cloud.Q,
        log_weights.reshape(cloud.log_weights.shape),
        cloud.log_scale + rise * mean,
        beta,
        cloud.num_temperatures + 1,
    )


def _resample(key: Array, cloud: Cloud) -> Cloud:
    """Resample each island whose weights have grown uneven. It keeps its total weight."""
    islands, size = cloud.log_weights.shape
    due = 1 / jnp.sum(jax.nn.softmax(cloud.log_weights) ** 2, axis=1) < _LEAST_ESS * size

    def island(offset: Array, log_weights: Array, due: Array) -> tuple[Array, Array]:
        level = jnp.full(size, jax.nn.logsumexp(log_weights) - math.log(size))
        resampled = _systematic(offset, log_weights, size), level
        return select(due, resampled, (jnp.arange(size, dtype=jnp.int32), log_weights))

    def resampled() -> Cloud:
        offsets = jax.random.uniform(key, (islands,))
        parents, log_weights = jax.vmap(island)(offsets, cloud.log_weights, due)
        parents = (parents + size * jnp.arange(islands)[:, None]).ravel()
        Q = jax.tree.map(lambda leaf: leaf[parents], cloud.Q)
        return cloud._replace(Q=Q, log_weights=log_weights)

    return jax.lax.cond(jnp.any(due), resampled, lambda: cloud)


def _systematic(offset: Array | float, log_weights: Array, count: int) -> Array:
    """`count` indices, in proportion to the weights, from one uniform number in [0, 1)."""
    total = jnp.cumsum(jax.nn.softmax(log_weights))
    marks = total[-1] * (jnp.arange(1, count + 1) - offset) / count
    return jnp.minimum(jnp.searchsorted(total, marks), len(total) - 1).astype(jnp.int32)
