"""The anchor of a `Quotient`: the copy of the mode that is reported, to which draws are aligned."""

from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from homjax.backend import row, select
from homjax.dynamics.positions import from_rows
from homjax.kernels.noise import fixed_normal
from homjax.linalg import sparse
from homjax.search.climb import climb
from homjax.search.curvature import solve
from homjax.search.landscape import Landscape, Place
from homjax.search.optimum import Optimum
from homjax.spaces.base import Position, Space
from homjax.spaces.separation import Weights, weights_round

CLIMB_STEPS = 60

_CLOUD = 5  # points, which suffice for a median since each is one scale away
_HIGHER = 1.0  # in log density, by which another mode must beat the anchor's own
_POLISHING_STEPS = 8
_RATES = np.array([1, 1 / 2, 1 / 4])  # of the line search

POLISHING_COST = 1 + _POLISHING_STEPS * len(_RATES)  # gradients


class Anchor(NamedTuple):
    position: Position
    weights: Weights  # by which nearness to it is measured


def anchor_at(land: Landscape, mode: Optimum, like: Array | None) -> Anchor:
    """At the copy of a mode nearest to the row `like`, unless the space says which to report."""
    return land.backend.program(_anchor, (land.space,))(mode.place.Q, mode.scale, like)


def climbed(land: Landscape, seed: Array, Q: Array) -> tuple[Optimum, Array]:
    """The mode above the first of some rows, or a higher one above another. Also its cost."""
    ends, gradients = climb(land, seed, land.at(Q).place, CLIMB_STEPS)
    heights = ends.place.value + _HIGHER * (np.arange(len(Q)) == 0)
    best = land.xp.where(land.is_finite(ends.place), heights, -np.inf).argmax()
    return row(ends, best), gradients + len(Q)


def polished(land: Landscape, mode: Optimum, factor: sparse.Factor) -> Optimum:
    """After steps of Newton's method with one Hessian.

    The search stops some tenths of a standard deviation short. That would reorder copies that are
    nearly tied, and move the edges between the copies of a wide mode.
    """
    xp = land.xp

    def step(state: tuple[Array, Place]) -> tuple[Array, Place]:
        number, old = state
        W = _RATES[:, None] * land.within_reach(solve(land, factor, old.force[None]))
        trials = land.visit(old.Q, W).place
        # Rounding hides the last gains in the value, but not the fall of the force.
        forces = xp.concatenate([old.force[None], trials.force])
        gains = xp.sum(forces * solve(land, factor, forces), axis=1)
        is_level = land.is_finite(trials) & (trials.value >= old.value - land.rounding(old.value))
        left = xp.where(is_level, gains[1:], np.inf)
        return number + 1, select(left.min() < gains[0], row(trials, left.argmin()), old)

    first = xp.int32(0), land.at(mode.place.Q).place
    _, place = land.backend.loop(lambda state: state[0] < _POLISHING_STEPS, step, first)
    return mode._replace(place=place)


def weights_at(space: Space, Q: Position, scale: Array) -> Weights:
    """Those by which a move of `scale` (generator,) along each generator is one unit."""
    frame = space.frame(Q, False)
    W = scale * np.sign(fixed_normal(_CLOUD, space.num_generators)).astype(scale.dtype)
    cloud = jax.vmap(lambda W: space.point(space.drift(frame, Q, W, W)[0]))(W)
    return weights_round(space, space.point(Q), cloud)


def _anchor(space: Space, mode: Array, scale: Array, like: Array | None) -> Anchor:
    Q = from_rows(space, mode)
    weights = weights_at(space, Q, scale)
    near = None if like is None else space.point(from_rows(space, like))
    return Anchor(space.lift(space.reported_copy(space.point(Q), near, weights)), weights)
