"""The ladder of parallel tempering: its temperatures, the law at its hot end, and its record.

Temperatures are respaced so that neighbours reject swaps equally often, as in Syed, Bouchard-Côté,
Deligiannidis and Doucet. Arrays have the coldest temperature first.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from homjax.backend import namespace, select
from homjax.dynamics.positions import from_rows
from homjax.spaces.base import Point, Position, Space

_WIDER = 2.0  # the reference's standard deviation over the target's
_LARGEST_LOG_WEIGHT = 30.0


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
    betas: Array  # from 1 down to 0
    log_ratios: Array  # of the normalisers of neighbours, from the last window
    law: Gaussian


class Record(NamedTuple):
    """Sums over the sweeps of a window, for each pair of neighbours and each chain."""

    rejections: Array
    supported: Array  # sweeps in which both had a positive density under the target
    surprise: Array  # log mean of the weights from the hotter to the colder, less `log_ratios`


class Journey(NamedTuple):
    """What travels with each replica."""

    stage: Array  # 0 until it has been hottest, then 1, and 2 once it has been coldest since
    round_trips: Array


def default_size(space: Space) -> int:
    """The number of temperatures. What a replica must cross grows as the root of the dimension."""
    return min(16 + round(6 * math.sqrt(space.dim)), 48)


def sweeps_per_draw(space: Space, several_modes: Any) -> Any:
    """A narrow mode is seldom entered or left, so its share needs many. Large spaces get few."""
    return select(several_modes, *((40, 16) if space.dim <= 32 else (4, 4)))


def init(size: int, coolest: Any, law: Gaussian) -> Ladder:
    """Equal ratios from 1 down to the β at which the target begins to matter, and then 0."""
    xp = namespace(coolest)
    return Ladder(xp.append(coolest ** np.linspace(0, 1, size - 1), 0), xp.zeros(size - 1), law)


def observe(
    ladder: Ladder, record: Record, slopes: Array, probabilities: Array, count: Array
) -> tuple[Record, Array]:
    """Take in the `count`-th sweep. Also returns a number whose mean is log Z, to first order."""
    supported = jnp.isfinite(slopes[:-1] + slopes[1:])
    log_weights = (ladder.betas[:-1] - ladder.betas[1:])[:, None] * slopes[1:]
    surprises = log_weights - ladder.log_ratios[:, None]
    record = Record(
        record.rejections + jnp.where(supported, 1 - probabilities, 0),
        record.supported + supported,
        jnp.logaddexp(record.surprise + jnp.log1p(-1 / count), surprises - jnp.log(count)),
    )
    excess = jnp.exp(jnp.minimum(surprises, _LARGEST_LOG_WEIGHT)) - 1
    return record, jnp.sum(ladder.log_ratios) + jnp.sum(excess, axis=0)


def travel(journey: Journey) -> Journey:
    """Note which replicas are now at the two ends."""
    stage, rung = journey.stage, jnp.arange(len(journey.stage))[:, None]
    coldest, hottest = rung == 0, rung == len(stage) - 1
    trips = journey.round_trips + (hottest & (stage == 2))
    return Journey(jnp.where(hottest, 1, jnp.where(coldest & (stage == 1), 2, stage)), trips)


def log_ratios(ladder: Ladder, record: Record) -> Array:
    """The stepping-stone estimates, from all chains."""
    xp = namespace(record)
    top = xp.max(record.surprise, axis=1)
    return ladder.log_ratios + top + xp.log(xp.mean(xp.exp(record.surprise - top[:, None]), axis=1))


def respace(betas: Array, record: Record) -> Array:
    """Temperatures at equal steps of the summed rejection rate.

    Leaving the target's support is not counted, since no spacing makes that rarer.
    """
    xp = namespace(record)
    rates = xp.sum(record.rejections, axis=1) / xp.maximum(xp.sum(record.supported, axis=1), 1)
    # A rate near 1 stands for a far larger gap.
    barrier = xp.append(0, xp.cumsum(0.002 - xp.log1p(-0.95 * rates)))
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
    return Gaussian(mean, jnp.where(variance > 0, jnp.sqrt(variance), 1))
