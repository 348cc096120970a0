"""Rounds that move one component of a mixture beside another, and climb from there.

From a random start, a climb on ten components nearly always ends with two of them on one cluster
and one across two. Splitting and merging leads out of such optima (Ueda, Nakano, Ghahramani and
Hinton). It needs to know what the components are, so it serves only under `symmetries.labels`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from homjax.backend import row, select
from homjax.dynamics.positions import from_rows, to_rows
from homjax.kernels.noise import counted_bits, counted_noise
from homjax.search.climb import climb
from homjax.search.effort import Effort
from homjax.search.landscape import Landscape
from homjax.search.modes import ModeTable, weigh
from homjax.search.rounds import Explored
from homjax.spaces.base import Point, Space
from homjax.spaces.components import Components
from homjax.spaces.product import factors_of

_PROBES_A_PAIR, _MOST_PROBES = 4, 2048  # in a round
_PATIENCE = 3  # rounds with no gain
_GAIN = 1.0  # in log mass
_LEAST_STEP, _LONGEST_STEP = 0.03, 0.5  # of the way to a third component
_COUNTER = 2**16  # at which the rounds' random numbers start, beyond those of the first search


class _Choices(NamedTuple):
    """Uniform numbers (probe,) that choose a split. Most are named as in `Components.split`."""

    mixture: Array
    source: Array
    moved: Array
    towards: Array
    length: Array
    side: Array


class _Rounds(NamedTuple):
    number: Array
    barren: Array  # the rounds since the last gain
    table: ModeTable


def with_splits(land: Landscape, seed: Array, effort: Effort, found: Explored) -> Explored:
    """What a search found, and any modes that splits lead to from its heaviest."""
    mixtures = _mixtures(land.space)
    if not mixtures or not effort.steps:
        return found
    xp, size = land.xp, sum(mixture.size for mixture in mixtures.values())
    num_probes = max(min(_PROBES_A_PAIR * size**2, _MOST_PROBES), effort.climbs)
    splits = land.backend.program(_splits, (land.space,))

    def going(now: _Rounds) -> Array:
        return (now.barren < _PATIENCE) & (now.number < _PATIENCE * size)

    def one_round(now: _Rounds) -> _Rounds:
        probe_seed, climb_seed = counted_bits(seed, _COUNTER + now.number, 2).reshape(2, 2)
        _, uniforms = counted_noise(probe_seed, 0, 0, len(_Choices._fields) * num_probes)
        choices = _Choices(*uniforms.reshape(-1, num_probes))
        old = now.table.heaviest
        probes = land.at(splits(old.place.Q, choices)).place
        heights = xp.where(land.is_finite(probes), probes.value, -np.inf)
        starts = row(probes, xp.argsort(-heights)[: effort.climbs])
        ends, climbing = climb(land, climb_seed, starts, effort.steps)
        table, _ = weigh(land, now.table, ends, effort.hessians)
        table = table._replace(gradients=(table.gradients + num_probes + climbing).astype(np.int32))
        gained = table.heaviest.log_mass > old.log_mass + _GAIN
        return _Rounds(now.number + 1, xp.where(gained, 0, now.barren + 1).astype(np.int32), table)

    last = land.backend.loop(going, one_round, _Rounds(xp.int32(0), xp.int32(0), found.table))
    # Few random climbs ever reach a mixture's best mode, so the splits say whether to doubt it.
    return found._replace(table=last.table, unsure=last.barren < _PATIENCE)


def _mixtures(space: Space) -> dict[int, Components]:
    """The space itself or those of its factors that are mixtures, by their places."""
    parts = enumerate(factor for factor, _ in _parts(space, space.template))
    return {i: part for i, part in parts if isinstance(part, Components) and part.can_split}


def _parts(space: Space, x: Point) -> list[tuple[Space, Point]]:
    if isinstance(space, Components):
        return [(space, x)]
    return [(factor, part) for _, factor, part in factors_of(space, x)]


def _splits(space: Space, mode: Array, choices: _Choices) -> Array:
    """Rows (probe, row) that each differ from a mode by one split."""
    mixtures, x = _mixtures(space), space.point(from_rows(space, mode))

    def one(choices: _Choices) -> Array:
        parts = [part for _, part in _parts(space, x)]
        for number, (i, mixture) in enumerate(mixtures.items()):
            is_chosen = _index(choices.mixture, len(mixtures)) == number
            parts[i] = select(is_chosen, _split(mixture, parts[i], choices), parts[i])
        y = jax.tree.unflatten(jax.tree.structure(x), jax.tree.leaves(parts))
        return to_rows(space, space.lift(y))

    return jax.vmap(one)(choices)


def _split(mixture: Components, x: Point, choices: _Choices) -> Point:
    source = _index(choices.source, mixture.size)

    def another(uniform: Array) -> Array:
        return (source + 1 + _index(uniform, mixture.size - 1)) % mixture.size

    length = _LEAST_STEP * (_LONGEST_STEP / _LEAST_STEP) ** choices.length
    step = jnp.where(choices.side < 0.5, -length, length)
    return mixture.split(x, source, another(choices.moved), another(choices.towards), step)


def _index(uniform: Array, count: int) -> Array:
    return jnp.minimum((uniform * count).astype(np.int32), count - 1)
