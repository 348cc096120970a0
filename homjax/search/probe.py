"""Places to climb from: some at random, and the highest of many more.

Compact directions are probed by a random walk, which soon is uniform. Unbounded ones are probed at
many distances from the origin, since the model's units are unknown. But a density that may never
return from an extreme point is probed near the origin, and the climbs follow it outwards.

Probes are made in batches. Each place in a batch is a *slot*, which keeps one probe of all it made.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jax import Array

from homjax.backend import row, select
from homjax.kernels.noise import counted_noise
from homjax.search.landscape import Landscape, Place, Visit

_WALK = 3  # quarter turns, after which a walker has forgotten the origin
_QUARTER_TURN = 1.1  # in units of a compact space's own spread
_UNIT_DIMENSIONS = 8  # In more, a probe at unit distance is no longer than in so many.
_LOG_DISTANCE = 1.5  # the deviation of its core. Its tails are those of a normal number's cube.
_WARY = (
    2.0  # the farthest along any generator, unless probes may go far. Stan starts within it too.
)
_NEAR = 0.1  # the farthest that the last slot goes


class Homes(NamedTuple):
    """Where each slot probes from."""

    Q: Array  # (slot, row)
    units: Array  # (slot, generator), of the distances along unbounded generators


class _Slots(NamedTuple):
    batch: Array  # the number of the next
    walkers: Array  # (slot, row), from which each probes
    kept: Place
    merits: Array  # (slot,), of those


def probe(
    land: Landscape,
    seed: Array,
    count: int,
    budget: int,
    merit: Callable[[Visit], Array],
    far: Array,
    homes: Homes,
) -> tuple[Place, int]:
    """`count` places, from about `budget` probes, and how many it took.

    Half are at unit distance, and the others are the probes of most `merit`, which may be `far`.
    There are twice `count` slots.
    """
    xp, num_slots = land.xp, 2 * count
    at_random = np.arange(num_slots) < count // 2
    # The last slot stays near the origin, in case the density is finite only there.
    near = np.arange(num_slots) == num_slots - 1
    walk = _WALK if np.any(land.least_mass > 0) else 0
    num_batches = walk + max(1, budget // num_slots)
    steps = _steps(land, seed, num_batches, walk, at_random, near, far)
    steps = steps * xp.where(land.least_mass > 0, 1, homes.units)

    def visit_batch(slots: _Slots) -> _Slots:
        seen = land.visit(slots.walkers, row(steps, slots.batch))
        merits = xp.where(land.is_finite(seen.place), merit(seen), -xp.inf)
        # Each random slot keeps its latest finite probe, and each other slot its best.
        keeps = xp.where(at_random, merits > -xp.inf, merits > slots.merits) | (slots.batch == 0)
        return _Slots(
            batch=slots.batch + 1,
            walkers=select(~near & (slots.batch < walk), seen.place.Q, slots.walkers),
            kept=select(keeps, seen.place, slots.kept),
            merits=select(keeps, merits, slots.merits),
        )

    blank = Place(homes.Q, xp.zeros(num_slots), xp.zeros((num_slots, land.size)))
    first = _Slots(xp.int32(0), homes.Q, blank, blank.value)
    last = land.backend.loop(lambda slots: slots.batch < num_batches, visit_batch, first)
    priority = xp.where(at_random & (last.merits > -xp.inf), xp.inf, last.merits)
    return row(last.kept, xp.argsort(-priority, stable=True)[:count]), num_batches * num_slots


def _steps(
    land: Landscape,
    seed: Array,
    num_batches: int,
    walk: int,
    at_random: np.ndarray,
    near: np.ndarray,
    far: Array,
) -> Array:
    """As (batch, slot, generator). The first `walk` batches move compact directions alone."""
    xp, compact = land.xp, land.least_mass > 0
    shape = num_batches, len(near), 1 + land.size
    noise, _ = counted_noise(seed, 0, math.prod(shape))
    noise = noise.reshape(shape)
    z, directions = noise[..., 0], noise[..., 1:]

    quarter_turn = _QUARTER_TURN / np.sqrt(np.where(compact, land.least_mass, 1))
    turns = directions * np.where(compact, quarter_turn, 0)
    unit = min(1, math.sqrt(_UNIT_DIMENSIONS / land.space.dim))
    leaps = directions * np.where(compact, 0, unit)
    distance = xp.where(at_random, 1, xp.exp(_LOG_DISTANCE * z * (1 + z**2 / 4)))[..., None]

    has_walked = (np.arange(num_batches) >= walk)[:, None, None]
    short = _NEAR * xp.minimum(distance, 1) * (turns + leaps)
    leaps = xp.where(far, distance * leaps, xp.clip(xp.minimum(distance, 1) * leaps, -_WARY, _WARY))
    return xp.where(near[:, None], short, turns + has_walked * leaps)
