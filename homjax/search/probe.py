"""Places to climb from: some at random, and the highest of many more.

Compact directions are probed by a random walk, which soon is uniform. Unbounded ones are probed at
many distances from the origin, since the model's units are unknown.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from homjax.backend import row, select
from homjax.kernels.noise import counted_noise
from homjax.search.landscape import Landscape, Site, Visit

_WALK = 3  # quarter turns, after which a walker has forgotten the origin


def probe(
    land: Landscape, seed: Any, count: int, budget: int, merit: Callable[[Visit], Any]
) -> tuple[Site, int]:
    """`count` sites, from about `budget` probes, and how many it took.

    Half are at unit distance, and the others are the probes of most `merit`.
    """
    xp, size, compact = land.xp, 2 * count, land.least_mass > 0
    quarter_turn = np.where(compact, 1.1 / np.sqrt(np.where(compact, land.least_mass, 1)), 0)
    unit = np.where(compact, 0, min(1, math.sqrt(8 / land.space.dim)))
    plain, near = np.arange(size) < count // 2, np.arange(size) == size - 1
    walk = _WALK * bool(compact.any())
    batches = walk + max(1, budget // size)
    noise = counted_noise(seed, 0, batches * size * (land.size + 1))[0].reshape(batches, size, -1)
    distance = xp.where(plain, 1, xp.exp(1.5 * noise[..., 0] * (1 + noise[..., 0] ** 2 / 4)))
    turns, leaps = noise[..., 1:] * quarter_turn, noise[..., 1:] * unit
    steps = turns + (np.arange(batches) >= walk)[:, None, None] * distance[..., None] * leaps
    # The last slot stays near the origin, in case the density is finite only there.
    steps = xp.where(
        near[:, None], 0.1 * xp.minimum(distance, 1)[..., None] * (turns + leaps), steps
    )

    def batch(state: tuple) -> tuple:
        i, walkers, best, merits = state
        seen = land.visit(walkers, row(steps, i))
        new = xp.where(land.is_finite(seen.site), merit(seen), -xp.inf)
        # Each plain slot keeps its latest finite probe, and each other slot its best.
        take = xp.where(plain, new > -xp.inf, new > merits) | (i == 0)
        walkers = select(~near & (i < walk), seen.site.Q, walkers)
        return i + 1, walkers, *select(take, (seen.site, new), (best, merits))

    walkers = xp.broadcast_to(land.origin, (size, len(land.origin)))
    blank = Site(walkers, xp.zeros(size), xp.zeros((size, land.size)))
    first = np.int32(0), walkers, blank, blank.value
    _, _, sites, merits = land.backend.loop(lambda state: state[0] < batches, batch, first)
    favoured = xp.where(plain & (merits > -xp.inf), xp.inf, merits)
    return row(sites, xp.argsort(-favoured, stable=True)[:count]), batches * size
