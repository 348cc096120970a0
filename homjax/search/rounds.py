"""A search with no starts given: rounds of probing, climbing and weighing."""

from typing import NamedTuple

import numpy as np
from jax import Array

from homjax.backend import repeated, row, select
from homjax.kernels.noise import counted_bits
from homjax.search.climb import climb
from homjax.search.effort import Effort
from homjax.search.landscape import Landscape, Place, Visit
from homjax.search.modes import (
    ModeTable,
    blank_table,
    excess_height,
    has_new_mode,
    is_full,
    promising,
    weigh,
)
from homjax.search.optimum import Optimum
from homjax.search.probe import Homes, probe

_SAME_HEIGHT = 0.5
_TRAPPED = 4  # The density is rugged if more than one climb in so many ends at a negligible mode.
_MANY_OPTIMA = 5
_NEIGHBOURHOOD = 8  # scales of a mode, which are the unit of probes round it
_MUCH_HEAVIER = 5  # in log mass
_LONGEST = 8  # rounds, while each carries an unfinished climb to where it is much heavier


class _Rounds(NamedTuple):
    number: Array
    table: ModeTable
    heights: Array  # (round, climb), of the ends that converged, and else NaN
    rugged: Array
    barren: Array  # the rounds since a mode with a real share was last found
    unfinished: Array  # whether the leader is still far from its mode, as in a long curved valley


class Explored(NamedTuple):
    table: ModeTable
    unsure: Array  # whether one climb alone found the best of many optima
    still_finding: Array  # whether it ran out of rounds or of room, and not of new modes


def explore(land: Landscape, seed: Array, effort: Effort, known: ModeTable | None) -> Explored:
    """The modes, with any that are `known` already."""
    xp = land.xp

    def going(now: _Rounds) -> Array:
        may_find_more = (now.rugged & (now.barren < effort.patience)) | _is_lost(now)
        looks_further = may_find_more & (now.number < effort.most_rounds)
        climbs_further = now.unfinished & (now.number < _LONGEST)
        return (now.number < effort.least_rounds) | looks_further | climbs_further

    first = _Rounds(
        number=xp.int32(0),
        table=known or blank_table(land, _nowhere(land), effort.most_modes),
        heights=xp.full((effort.most_rounds, effort.climbs), xp.nan),
        rugged=xp.asarray(False),
        barren=xp.int32(0),
        unfinished=xp.asarray(False),
    )
    last = land.backend.loop(going, lambda now: _round(land, seed, effort, now), first)

    heights = last.heights.ravel()
    top = xp.max(xp.nan_to_num(heights, nan=-xp.inf))
    reached_once = xp.sum(heights > top - _SAME_HEIGHT) == 1
    unsure = last.rugged & reached_once & (_num_distinct(land, heights) >= _MANY_OPTIMA)
    still_finding = (last.barren < effort.patience) | is_full(last.table.modes)
    return Explored(last.table, unsure, still_finding)


def _round(land: Landscape, seed: Array, effort: Effort, now: _Rounds) -> _Rounds:
    """Every other round looks away from the known modes."""
    xp, known, heaviest = land.xp, now.table.modes, now.table.heaviest
    probe_seed, climb_seed = counted_bits(seed, now.number, 2).reshape(2, 2)
    looks_away = (now.number % 2 == 1) & heaviest.converged

    def merit(seen: Visit) -> Array:
        height = seen.place.value
        return land.backend.when(looks_away, lambda: excess_height(land, known, seen), height)

    far = _is_lost(now) | (not land.wary)
    homes = _homes(land, known, looks_away & (now.number > 1), 2 * effort.climbs)
    starts, probes = probe(land, probe_seed, effort.climbs, effort.probes, merit, far, homes)
    carry_on = now.unfinished & (np.arange(effort.climbs) % 2 == 1)
    starts = select(carry_on, repeated(heaviest.place, 1), starts)
    ends, climbing = climb(land, climb_seed, starts, effort.steps)
    table, refined = weigh(land, now.table, ends, effort.hessians)
    table = table._replace(gradients=(table.gradients + probes + climbing).astype(np.int32))

    trapped = xp.sum(ends.converged & ~promising(land, ends)) > effort.climbs // _TRAPPED
    uneven = _num_distinct(land, _heights(table.modes)) > 1
    gained = table.heaviest.log_mass > heaviest.log_mass + _MUCH_HEAVIER
    leader_converged = table.heaviest.converged | row(ends.converged, ends.log_mass.argmax())
    this_round = np.arange(effort.most_rounds) == now.number
    return _Rounds(
        number=now.number + 1,
        table=table,
        heights=select(this_round, _heights(refined)[None], now.heights),
        rugged=trapped | uneven | effort.multimodal,
        barren=xp.where(has_new_mode(known, table.modes), 0, now.barren + 1).astype(np.int32),
        unfinished=gained & ~leader_converged & (effort.steps > 0),
    )


def _homes(land: Landscape, known: Optimum, round_modes: Array, count: int) -> Homes:
    """The origin, or else for every other slot the known modes in turn.

    The poses of a part are far from the origin in their own deviations, but near to each other.
    """
    xp, slots = land.xp, np.arange(count)
    used = xp.maximum(xp.sum(known.log_mass > -np.inf), 1)
    modes = row(known, row(xp.argsort(-known.log_mass), slots // 2 % used))
    at_origin = Homes(land.origin[None], xp.ones((count, land.size)))
    at_modes = Homes(modes.place.Q, _NEIGHBOURHOOD * modes.scale)
    return select(round_modes & (slots % 2 == 0), at_modes, at_origin)


def _is_lost(now: _Rounds) -> Array:
    """Whether the rounds so far have found the density nowhere finite."""
    return (now.number > 0) & ~(now.table.modes.log_mass > -np.inf).any()


def _nowhere(land: Landscape) -> Optimum:
    xp = land.xp
    zero, generators, features = xp.zeros(()), xp.zeros(land.size), xp.zeros(land.num_features)
    place = Place(land.origin, zero, generators)
    return Optimum(place, generators, zero, xp.asarray(False), features, features, zero)


def _heights(optima: Optimum) -> Array:
    return select(optima.converged, optima.place.value, np.nan)


def _num_distinct(land: Landscape, heights: Array) -> Array:
    xp = land.xp
    same = xp.abs(heights[:, None] - heights) < _SAME_HEIGHT + 3 * land.rounding(heights)
    repeats_an_earlier = xp.any(xp.tril(same, -1), axis=1)
    return xp.sum(~xp.isnan(heights) & ~repeats_an_earlier)
