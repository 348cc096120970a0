"""The distinct optima that climbs reached, and the mass at each."""

import math
from typing import NamedTuple

import numpy as np
from jax import Array

from homjax.backend import repeated, row, select
from homjax.search.landscape import Landscape, Visit
from homjax.search.newton import LaplaceFit, Refined, blank_fit, borrowed, refine
from homjax.search.optimum import EXAMINATION_COST, TOLERATED_ERROR, Estimate, Optimum, examine

REAL_SHARE = 0.02  # of the heaviest mode's mass

_MOST_CANDIDATES = 10  # in a round
_APART = 3.0  # standard deviations of a feature
# How far a climb's own log mass may be out, and how much further for each root of the dimension.
_ROUGHNESS, _ROUGHNESS_GROWTH = 15, 3


class ModeTable(NamedTuple):
    """What has been found so far."""

    modes: Optimum  # on a leading axis, with a log mass of −inf in a row that is not in use
    fit: LaplaceFit | None  # at the heaviest
    stiffness: Array  # of generators that move nothing; one for all modes, so that masses compare
    gradients: Array

    @property
    def heaviest(self) -> Optimum:
        return row(self.modes, self.modes.log_mass.argmax())


class _Weighing(NamedTuple):
    table: ModeTable
    ends: Optimum  # of the climbs, each as refined if it has been
    waiting: Array  # (climb,): which are still to be weighed
    hessians: Array  # that remain
    weighed: Array


def blank_table(land: Landscape, like: Optimum, size: int) -> ModeTable:
    """One with no mode yet, whose rows are like an optimum."""
    xp = land.xp
    like = like._replace(log_mass=xp.asarray(-np.inf, float), converged=xp.asarray(False))
    fit = None if land.sparsity is None else blank_fit(land, like)
    return ModeTable(repeated(like, size), fit, like.scale, xp.int32(0))


def promising(land: Landscape, ends: Optimum) -> Array:
    """Which may have real mass. Their own estimates ignore correlations, so may be far out."""
    margin = _ROUGHNESS + _ROUGHNESS_GROWTH * math.sqrt(land.space.dim)
    return ends.log_mass > ends.log_mass.max() - margin


def weigh(
    land: Landscape, table: ModeTable, ends: Optimum, budget: int
) -> tuple[ModeTable, Optimum]:
    """Refine the promising ends of climbs, with `budget` Hessians, and add their modes.

    Where there is no Hessian, the climbs' own estimates of the mass serve. Also returns the ends.
    """
    xp, numbers = land.xp, np.arange(len(ends.log_mass))
    table = select(table.modes.log_mass.max() > -xp.inf, table, _first_table(land, table, ends))

    def weigh_next(now: _Weighing) -> _Weighing:
        chosen = xp.where(now.waiting, ends.log_mass, -xp.inf).argmax()
        table, optimum, hessians = now.table, row(ends, chosen), now.hessians
        if table.fit is not None:
            refined = _refined(land, optimum, table.fit, table.stiffness, hessians)
            optimum = select(xp.isnan(refined.fit.optimum.log_mass), optimum, refined.fit.optimum)
            fit = select(optimum.log_mass > table.modes.log_mass.max(), refined.fit, table.fit)
            table = table._replace(fit=fit, gradients=table.gradients + refined.gradients)
            hessians = hessians - refined.hessians
        return _Weighing(
            table=table._replace(modes=_with_mode(land, table.modes, optimum)),
            ends=select(numbers == chosen, repeated(optimum, 1), now.ends),
            waiting=now.waiting & ~_is_at(optimum, ends.features) & (numbers != chosen),
            hessians=hessians,
            weighed=now.weighed + 1,
        )

    def going(now: _Weighing) -> Array:
        return now.waiting.any() & (now.weighed < _MOST_CANDIDATES)

    known = (_is_at(table.modes, ends.features[:, None]) & table.modes.converged).any(axis=1)
    first = _Weighing(table, ends, promising(land, ends) & ~known, xp.int32(budget), xp.int32(0))
    last = land.backend.loop(going, weigh_next, first)
    return last.table, last.ends


def is_full(modes: Optimum) -> Array:
    """Whether every row of a table has a real share, so that other modes may have found no room."""
    return modes.log_mass.min() > modes.log_mass.max() + math.log(REAL_SHARE)


def has_new_mode(old: Optimum, new: Optimum) -> Array:
    """Whether the rows of a table have gained a mode with a real share."""
    known = (_is_at(old, new.features[:, None]) & (old.log_mass > -np.inf)).any(axis=1)
    is_real = new.log_mass > new.log_mass.max() + math.log(REAL_SHARE)
    return (is_real & ~known).any()


def excess_height(land: Landscape, modes: Optimum, seen: Visit) -> Array:
    """How high probes are for their distance from every known mode; about the same on its slopes.

    The slopes of a narrow mode are far lower than those of a wide one, so height would hide it.
    """
    xp = land.xp
    distances = xp.sum((seen.features[:, None] - modes.features) ** 2, axis=-1)
    drops = modes.place.value - seen.place.value[:, None]
    steepness = drops * xp.sum(modes.spreads**2, axis=-1) / distances
    known = (modes.log_mass > -xp.inf) & xp.isfinite(steepness)
    return -xp.max(xp.where(known, steepness, -1e30), axis=1)


def _first_table(land: Landscape, empty: ModeTable, ends: Optimum) -> ModeTable:
    """The table to fill. If there is nowhere to start, it holds a place that shows why."""
    example = row(ends, land.xp.isfinite(ends.place.value).argmax())
    leader = row(ends, ends.log_mass.argmax())
    table = blank_table(land, example, len(empty.modes.log_mass))
    return table._replace(stiffness=leader.scale**-2, gradients=empty.gradients)


def _refined(
    land: Landscape, rough: Optimum, best: LaplaceFit, stiffness: Array, budget: Array
) -> Refined:
    """As `refine`, but blank if it ended in rounding, into which Newton's method too can climb."""
    refined = refine(land, borrowed(land, rough, best), stiffness, budget)
    end = repeated(refined.fit.optimum, 1)
    examined = examine(land, Estimate(end.place, end.scale, end.log_mass), end.converged)
    exact = examined.rounding_error[0] < 2 * rough.rounding_error + TOLERATED_ERROR
    sound = land.xp.isfinite(refined.fit.optimum.log_mass) & exact
    fit = select(sound, refined.fit, blank_fit(land, rough))
    return Refined(fit, refined.hessians, refined.gradients + EXAMINATION_COST)


def _with_mode(land: Landscape, modes: Optimum, new: Optimum) -> Optimum:
    """It takes the row of the same mode, or else of the lightest, if it has more mass."""
    same = _is_at(new, modes.features) & (modes.log_mass > -np.inf)
    slot = land.xp.where(same.any(), same.argmax(), modes.log_mass.argmin())
    replaced = (np.arange(len(same)) == slot) & (new.log_mass > modes.log_mass)
    return select(replaced, repeated(new, 1), modes)


def _is_at(optimum: Optimum, features: Array) -> Array:
    return (abs(features - optimum.features) < _APART * optimum.spreads).all(axis=-1)
