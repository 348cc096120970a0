"""The anchor of a `Quotient`: the copy of the mode that is reported, to which draws are aligned."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from homjax.backend import row, select
from homjax.dynamics.positions import from_rows
from homjax.kernels.noise import fixed_normal
from homjax.linalg import sparse
from homjax.search.climb import climb
from homjax.search.curvature import NUM_DRAWS, solve
from homjax.search.landscape import Landscape, Place
from homjax.search.optimum import Optimum
from homjax.spaces.base import Point, Position, Space
from homjax.spaces.separation import Weights, weights_round

CLIMB_STEPS = 60

_HIGHER = 1.0  # in log density, by which another mode must beat the anchor's own
_COINCIDENT, _ASIDE = 0.01, 0.3  # scales
_POLISHING_STEPS = 8
_RATES = np.array([1, 1 / 2, 1 / 4])  # of the line search

POLISHING_COST = 1 + _POLISHING_STEPS * len(_RATES)  # gradients


class Anchor(NamedTuple):
    position: Position
    weights: Weights  # by which nearness to it is measured


def anchor_at(
    land: Landscape, Q: Array, steps: Array, like: Array | None, weights: Weights = None
) -> Anchor:
    """At the copy of a mode nearest to `like`, unless the space says which to report.

    Args:
        Q: The mode, as a row, as `like` is.
        steps: (step, generator) A few that are about one standard deviation long.
        weights: To use in place of those that the steps give.
    """
    cloud = land.visit(Q, steps)
    scale = land.xp.sqrt(land.xp.mean((steps - cloud.idle) ** 2, axis=0))
    return land.backend.program(_anchor, (land.space,))(Q, cloud.place.Q, scale, like, weights)


def rough_steps(scale: Array) -> Array:
    """Steps (step, generator) of one `scale` along every generator."""
    return scale[None] * np.sign(fixed_normal(NUM_DRAWS, len(scale))).astype(scale.dtype)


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
    xp, stride = land.xp, land.stride(mode.place.Q)

    def step(state: tuple[Array, Place]) -> tuple[Array, Place]:
        number, old = state
        W = _RATES[:, None] * land.within_reach(solve(land, factor, old.force[None]), stride)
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


def _anchor(
    space: Space, mode: Array, cloud: Array, scale: Array, like: Array | None, weights: Weights
) -> Anchor:
    def point(row: Array) -> Point:
        return space.point(from_rows(space, row))

    if weights is None:
        weights = weights_round(space, point(mode), jax.vmap(point)(cloud))
    near = None if like is None else point(like)
    x = space.reported_copy(point(mode), near, weights)
    return Anchor(space.lift(_off_mirrors(space, x, scale, near, weights)), weights)


def _off_mirrors(
    space: Space, x: Point, scale: Array, near: Point | None, weights: Weights
) -> Point:
    """A mode that is its own copy cannot tell those copies of a draw apart, so it steps aside."""
    Q = space.lift(x)
    W = _ASIDE * scale * jnp.linspace(1, 0.5, space.num_generators, endpoint=False)
    aside = space.point(space.drift(space.frame(Q, False), Q, W, W)[0])
    fine = jax.tree.map(lambda w: w / _COINCIDENT**2, weights)
    parts_copies = space.log_copies(aside, fine) > space.log_copies(x, fine)
    return select(parts_copies, space.reported_copy(aside, near, weights), x)
