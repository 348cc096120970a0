"""The whole search, and what came of it."""

import math
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from homjax.backend import Backend, row, select
from homjax.dynamics.positions import from_rows, to_rows
from homjax.linalg import sparse
from homjax.runtime.tracing import Traced
from homjax.search.anchor import Anchor, anchor_at, polished, rough_steps
from homjax.search.climb import climb
from homjax.search.curvature import NUM_DRAWS, curvature, hessian_cost
from homjax.search.effort import Effort, batch_for
from homjax.search.landscape import Landscape, Place
from homjax.search.modes import REAL_SHARE, ModeTable, blank_table, weigh
from homjax.search.newton import Agreement, LaplaceFit, agreement
from homjax.search.optimum import Optimum
from homjax.search.rounds import explore
from homjax.search.splits import with_splits
from homjax.spaces.base import Point, Position, Space
from homjax.spaces.separation import weights_round

_UNFINISHED_ERROR = 1.5  # in the log mass of an unfinished climb, over the root of the dimension
_SAME_MODE = 2  # scales, between two copies of the end of a climb
_FAR_BELOW = 10  # and the dimension: how far below its mode a typical draw never lies


class Findings(NamedTuple):
    """What the search saw, under the names that the health check reads."""

    mode_features: Array  # (mode, feature)
    mode_scales: Array  # (mode, feature)
    mode_shares: Array  # (mode,), with 0 in unused rows
    unsure_search: Array


class JudgedFit(NamedTuple):
    """The Laplace approximation at the heaviest mode, and how well it fits."""

    fit: LaplaceFit
    agreement: Agreement


class Search(NamedTuple):
    """What a search found."""

    modes: Optimum  # those with a real share, heaviest first, repeated to fill a table
    num_modes: Array
    table: Optimum  # all of them in any order, with a log mass of −inf in a row that is not in use
    starts: Array  # (start, row): one for each point that was given, or else the modes
    hessian: JudgedFit | None
    world: Array  # whether poses had better move about the world's axes
    findings: Findings
    still_finding: Array  # whether new modes were, when it ended
    gradients: Array


def landscape(
    backend: Backend,
    space: Space,
    logdensity: Traced,
    sparsity: sparse.Plan | None,
    given: bool,
    quick: bool = False,
) -> Landscape:
    """The landscape for a search, whose starts may be `given`."""
    batch = batch_for(space, logdensity, given)
    return Landscape(backend, space, logdensity, sparsity, batch, in_turn=quick)


def search(land: Landscape, seed: Array, init: Point | None, effort: Effort) -> Search:
    """Search from some points, on a leading axis, or else everywhere."""
    xp, explores = land.xp, init is None or effort.always_explores
    known, starts = (None, None) if init is None else _from_points(land, seed, init, effort)
    if known is None or explores:
        explored = explore(land, seed, effort, known)
        table, unsure, still_finding = with_splits(land, seed, effort, explored)
    else:
        table, unsure, still_finding = known, xp.asarray(False), xp.asarray(False)

    modes = table.modes
    if land.space.aligns:
        copies = land.backend.program(_log_copies, (land.space,))(modes.place.Q, modes.scale)
        modes = modes._replace(log_mass=modes.log_mass + copies)
    shares = xp.nan_to_num(xp.exp(modes.log_mass - modes.log_mass.max()))
    shares = xp.where(modes.converged & explores, shares / shares.sum(), 0)
    findings = Findings(modes.features, modes.spreads, shares, unsure)

    matters = may_matter(modes.log_mass, modes.converged, land.space.dim)
    by_mass = xp.argsort(xp.where(matters, -modes.log_mass, xp.inf), stable=True)
    num_modes = matters.sum()
    real = row(modes, row(by_mass, np.arange(len(by_mass)) % num_modes))
    starts = real.place if starts is None else starts
    found = Search(
        modes=real,
        num_modes=num_modes,
        table=modes,
        starts=starts.Q,
        hessian=None,
        world=xp.asarray(False),
        findings=findings,
        still_finding=still_finding,
        gradients=table.gradients,
    )
    if table.fit is None:
        return found
    return _with_hessian(land, found, table.fit, table.stiffness, starts)


def anchor_of(land: Landscape, found: Search, mode: Optimum, init: Point | None) -> Anchor:
    """The anchor at a mode that a search found, from the points `init` if it had any."""
    like = None if init is None else land.backend.program(_lifted, (land.space,))(init)[0]
    steps = rough_steps(mode.scale)
    if found.hessian is not None:
        land, fit = land.on_side(found.world), found.hessian.fit
        mode = polished(land, mode, fit.factor)
        steps = select(land.xp.isfinite(fit.factor.log_determinant), fit.draws, steps)
    return anchor_at(land, mode.place.Q, steps, like)


def may_matter(log_masses: Array, converged: Array, dim: int, share: float = REAL_SHARE) -> Array:
    """Which ends of climbs may have some share. One that was cut short may have far more."""
    hoped = log_masses + ~converged * _UNFINISHED_ERROR * math.sqrt(dim)
    return hoped >= log_masses.max() + math.log(share)


def _from_points(
    land: Landscape, seed: Array, init: Point, effort: Effort
) -> tuple[ModeTable, Place]:
    """The modes above some points, and for each point the place to start from."""
    Q = land.backend.program(_lifted, (land.space,))(init)
    given = land.at(Q).place
    ends, climbing = climb(land, seed, given, effort.steps)
    table, ends = weigh(
        land, blank_table(land, row(ends, 0), effort.most_modes), ends, effort.hessians
    )
    table = table._replace(gradients=table.gradients + climbing + len(Q))
    # A point that is as high as a typical draw is as good a start as its mode.
    height = ends.place.value - ends.rounding_error
    far_below = height > given.value + land.space.dim + _FAR_BELOW
    return table, select(far_below, ends.place, given)


def _with_hessian(
    land: Landscape, found: Search, fit: LaplaceFit, stiffness: Array, starts: Place
) -> Search:
    """With how well the Hessian explains the forces round the starts, on the better side."""
    starts = row(starts, np.arange(NUM_DRAWS) % len(starts.Q))
    hessian = JudgedFit(fit, agreement(land, fit, starts))
    found = found._replace(hessian=hessian, gradients=found.gradients + 2 * NUM_DRAWS)
    if not land.space.sided:
        return found

    in_world = land.on_side(np.True_)
    place = in_world.at(fit.optimum.place.Q).place
    turned = curvature(in_world, place, fit.optimum.scale, stiffness, land.xp.int32(0))
    fit = fit._replace(factor=turned.factor, draws=turned.draws)
    other = JudgedFit(fit, agreement(in_world, fit, starts))
    world = other.agreement.hessian > hessian.agreement.hessian
    gradients = found.gradients + 2 * NUM_DRAWS + hessian_cost(land)
    return found._replace(hessian=select(world, other, hessian), world=world, gradients=gradients)


def _lifted(space: Space, points: Point) -> Array:
    return to_rows(space, jax.vmap(space.lift)(points))


def _log_copies(space: Space, rows: Array, scales: Array) -> Array:
    def count(Q: Position, scale: Array) -> Array:
        def moved(W: Array) -> Point:
            return space.point(space.drift(space.frame(Q, False), Q, W, W)[0])

        x, cloud = space.point(Q), jax.vmap(moved)(rough_steps(_SAME_MODE * scale))
        return space.log_copies(x, weights_round(space, x, cloud))

    return jax.vmap(count)(from_rows(space, rows), scales)
