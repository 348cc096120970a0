"""The ladder of parallel tempering: its temperatures, the law at its hot end, and its record.

Temperatures are respaced so that neighbours reject swaps equally often, as in Syed, Bouchard-Côté,
Deligiannidis and Doucet. Arrays have the coldest temperature first.
"""

import dataclasses
import enum
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from homjax.backend import namespace
from homjax.dynamics.positions import from_rows
from homjax.spaces.base import Point, Position, Space

_WIDER = 2.0  # the reference's standard deviation over the target's
_LARGEST_LOG_WEIGHT = 30.0
_LEAST_SIZE, _SIZE_GROWTH, _LARGEST_SIZE = 16, 6, 48  # temperatures
_SMALL = 32  # dimensions
_SWEEPS_BETWEEN_MODES, _SWEEPS_IN_ONE_MODE, _SWEEPS_IF_LARGE = 40, 16, 4
_LEAST_BARRIER = 0.002  # of a gap, so that temperatures stay distinct
_HIGHEST_RATE = 0.95  # of rejections, that a gap is credited with


class Gaussian(NamedTuple):
    """A normal law on the unbounded coordinates of a space, and the uniform law on the rest."""

    mean: Array
    scale: Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Reference:
    """The log density of a `Gaussian`, which is normalised if `space.has_coordinates`."""

    space: Space = dataclasses.field(metadata={"static": True})
    law: Gaussian

    def __call__(self, x: Point) -> Array:
        return jnp.asarray(self.space.log_gaussian(x, *self.law))


class Ladder(NamedTuple):
    betas: Array  # (temperature,), from 1 down to 0
    log_ratios: Array  # (pair,): of the normalisers of neighbours, from the last window
    law: Gaussian


class Record(NamedTuple):
    """Over the sweeps of a window, with axes (pair of neighbours, chain)."""

    rejections: Array  # their expected number
    supported: Array  # sweeps in which both had a positive density under the target
    log_weights: Array  # log mean of the weights from the hotter to the colder, less `log_ratios`


class Heading(enum.IntEnum):
    """Where a replica is bound, to complete a round trip."""

    NOWHERE = 0  # It has yet to be the hottest.
    COLD = 1
    HOT = 2


class RoundTrips(NamedTuple):
    """What travels with each replica, with axes (temperature, chain)."""

    heading: Array
    completed: Array


def default_size(space: Space) -> int:
    """The number of temperatures. What a replica must cross grows as the root of the dimension."""
    return min(_LEAST_SIZE + round(_SIZE_GROWTH * math.sqrt(space.dim)), _LARGEST_SIZE)


def sweeps_per_draw(space: Space, several_modes: Array) -> Array:
    """A narrow mode is seldom entered or left, so its share needs many. Large spaces get few."""
    xp = namespace(several_modes)
    if space.dim > _SMALL:
        return xp.int32(_SWEEPS_IF_LARGE)
    return xp.where(several_modes, _SWEEPS_BETWEEN_MODES, _SWEEPS_IN_ONE_MODE).astype(np.int32)


def init(size: int, coolest: Array, law: Gaussian) -> Ladder:
    """Equal ratios from 1 down to the β at which the target begins to matter, and then 0."""
    xp = namespace(coolest)
    return Ladder(xp.pad(coolest ** np.linspace(0, 1, size - 1), (0, 1)), xp.zeros(size - 1), law)


def observe(
    ladder: Ladder, record: Record, slopes: Array, probabilities: Array, count: Array
) -> tuple[Record, Array]:
    """Take in the `count`-th sweep, whose `slopes` are (temperature, chain).

    Also returns a number for each chain whose mean is log Z, to first order.
    """
    supported = jnp.isfinite(slopes[:-1] + slopes[1:])
    log_weights = (ladder.betas[:-1] - ladder.betas[1:])[:, None] * slopes[1:]
    log_weights = log_weights - ladder.log_ratios[:, None]
    earlier = record.log_weights + jnp.log1p(-1 / count)
    record = Record(
        rejections=record.rejections + jnp.where(supported, 1 - probabilities, 0),
        supported=record.supported + supported,
        log_weights=jnp.logaddexp(earlier, log_weights - jnp.log(count)),
    )
    excess = jnp.exp(jnp.minimum(log_weights, _LARGEST_LOG_WEIGHT)) - 1
    return record, jnp.sum(ladder.log_ratios) + jnp.sum(excess, axis=0)


def travel(trips: RoundTrips) -> RoundTrips:
    """Note which replicas are now at the two ends."""
    rung = jnp.arange(len(trips.heading))[:, None]
    coldest, hottest = rung == 0, rung == len(rung) - 1
    turns_back = coldest & (trips.heading == Heading.COLD)
    heading = jnp.where(hottest, Heading.COLD, jnp.where(turns_back, Heading.HOT, trips.heading))
    completed = trips.completed + (hottest & (trips.heading == Heading.HOT))
    return RoundTrips(heading.astype(np.int32), completed)


def log_ratios(ladder: Ladder, record: Record) -> Array:
    """The stepping-stone estimates, from all chains."""
    xp = namespace(record)
    top = xp.max(record.log_weights, axis=1)
    weights = xp.exp(record.log_weights - top[:, None])
    return ladder.log_ratios + top + xp.log(xp.mean(weights, axis=1))


def respace(betas: Array, record: Record) -> Array:
    """Temperatures at equal steps of the summed rejection rate.

    Leaving the target's support is not counted, since no spacing makes that rarer.
    """
    xp = namespace(record)
    rates = xp.sum(record.rejections, axis=1) / xp.maximum(xp.sum(record.supported, axis=1), 1)
    # A rate near 1 stands for a far larger gap.
    barrier = xp.pad(xp.cumsum(_LEAST_BARRIER - xp.log1p(-_HIGHEST_RATE * rates)), (1, 0))
    marks = barrier[-1] * np.linspace(0, 1, len(betas))
    # Rejections grow with log β, but with β itself in the last gap.
    knee = betas[-2] / 2
    spaced = xp.exp(xp.interp(marks, barrier, xp.log(betas + knee))) - knee
    return xp.concatenate([betas[:1], xp.maximum(spaced[1:-1], 1e-30), betas[-1:]])


def fit_law(space: Space, cloud: Array, modes: Array) -> Gaussian:
    """A law that is wider than a cloud of draws of the target, and reaches each of its modes.

    Both are rows.
    """

    def coordinates(Q: Position) -> Array:
        x = space.point(Q)
        top = space.point(from_rows(space, modes[0]))
        return space.coordinates(space.align(x, top) if space.aligns else x)[0]

    every = jax.vmap(coordinates)(from_rows(space, jnp.concatenate([cloud, modes])))
    u, peaks = every[: len(cloud)], every[len(cloud) :]
    mean = (jnp.mean(u, axis=0) + jnp.mean(peaks, axis=0)) / 2
    variance = _WIDER**2 * jnp.var(u, axis=0) + jnp.max((peaks - mean) ** 2, axis=0)
    scale = jnp.where(variance > 0, jnp.sqrt(variance), 1)
    return Gaussian(*space.invariant_law(mean, scale)) if space.aligns else Gaussian(mean, scale)
