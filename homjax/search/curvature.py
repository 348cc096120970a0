"""The Hessian of the potential on the generators, made positive definite and factorised.

A dense one comes from differences of forces, which need no other program and no second derivative.
A sparse one is exact, since the slowest motions of a large graph would be lost in their errors.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from homjax.backend import product
from homjax.dynamics.hamiltonian import LogDensity
from homjax.dynamics.positions import from_rows
from homjax.kernels.noise import fixed_normal
from homjax.linalg import sparse
from homjax.linalg.sparse.factor import Panel
from homjax.search.landscape import Landscape, Site, frames_at, plain_hamiltonian
from homjax.spaces.base import Position, Space

NUM_DRAWS = 8
_WIDEST = 5.0  # variance of a compact generator, in units of the whole space's
_LEVELS = 24  # of damping, each `_FACTOR` times the last
_FACTOR = 4.0


class Curvature(NamedTuple):
    factor: sparse.Factor
    newton: Any  # the step to the top of the quadratic
    draws: Any  # a few displacements from its Gaussian
    concave: Any  # whether making it definite can have hidden no saddle
    level: Any  # of the damping that was added


def curvature(land: Landscape, site: Site, scale: Any, stiffness: Any, level: Any) -> Curvature:
    """At a site with about this `scale`, damped at `level` or more if the plan is sparse.

    Generators that move nothing, or that admit no mass matrix, get `stiffness` instead.
    """
    if land.plan.is_dense:  # type: ignore[union-attr]
        return _dense(land, site, scale, stiffness)._replace(level=level)
    program = land.backend.program(_sparse, (land.space,), land.logdensity, land.plan)
    return program(land.world, site.Q, scale, stiffness, level)


def blank_factor(land: Landscape) -> sparse.Factor:
    """Zeros in the form of a factor."""
    xp, panels = land.xp, []
    for own, rows, *_ in land.plan.levels:  # type: ignore[union-attr]
        zeros = xp.zeros((*rows.shape, own.shape[1]))
        panels.append(Panel(xp.asarray(own), xp.asarray(rows), zeros, zeros))
    return sparse.Factor(tuple(panels), xp.asarray(xp.nan, float))


def solve(land: Landscape, factor: sparse.Factor, forces: Any) -> Any:
    """M⁻¹ times each of some forces."""
    if factor.is_dense:
        return product(product(forces, factor.inverse_root.T), factor.inverse_root)
    return land.backend.program(_solve, ())(factor, forces)


def _solve(factor: sparse.Factor, forces: Array) -> Array:
    return jax.vmap(factor.solve)(forces)


def _wanted_diagonal(xp: Any, diagonal: Any, least: Any, scale: Any) -> Any:
    """Where the density is straight or flat, the climber's scale or the space's size serves.

    A climber perturbs n states at once, so it takes their noise level for √n times too narrow.
    """
    wanted, flat = xp.maximum(xp.abs(diagonal), least), 0.1 / max(len(diagonal), 10)
    return xp.where((least == 0) & (wanted * scale**2 < flat), scale**-2, wanted)


def _dense(land: Landscape, site: Site, scale: Any, stiffness: Any) -> Curvature:
    xp, space, least, eye = land.xp, land.space, land.least_mass, np.eye(land.size)
    h = 10 * land.eps**0.25 * scale
    seen = land.visit(site.Q, xp.stack([eye * h, -eye * h]))
    H = (seen.site.force[1] - seen.site.force[0]) / (2 * h[:, None])
    H = xp.where(xp.isfinite(H + H.T), (H + H.T) / 2, 0)
    if land.size > space.dim:
        idle = seen.idle[0] / h[:, None]
        H = product(product(eye - idle, H), eye - idle) + product(idle * stiffness, idle)
    coupled = np.outer(space.admits_mass, space.admits_mass)
    H = xp.where(coupled, H, eye * stiffness)
    wanted = _wanted_diagonal(xp, xp.diagonal(H), least, scale)
    unit = wanted**-0.5
    values, V = land.backend.decompose("eigh", xp.where(eye, 1, H * unit * unit[:, None]))

    # A saddle's curvature counts as its size, and no direction is wider than a compact space. The
    # weaker floor spares the slow motions of a graph, which move many generators at once.
    turns = V**2 * (least / wanted)[:, None]
    sizes = xp.maximum(xp.abs(values), 4 * land.eps * land.size)
    weak, strong = (xp.maximum(sizes, floor(turns, axis=0)) for floor in (xp.max, xp.sum))
    sizes = xp.where(xp.max(xp.sum(turns / weak, axis=1)) < _WIDEST, weak, strong)
    L = land.backend.decompose("cholesky", xp.where(coupled, product(V * sizes, V.T), eye))
    inverse, root = land.backend.decompose("inv", L.T).T * unit, L / unit[:, None]
    own, rows, *_ = land.plan.levels[0]  # type: ignore[union-attr]
    panel = Panel(xp.asarray(own), xp.asarray(rows), root[None], inverse[None])
    factor = sparse.Factor((panel,), 2 * xp.sum(xp.log(xp.diagonal(root))))
    draws = product(fixed_normal(NUM_DRAWS, land.size), inverse)
    concave = xp.all(values + xp.sum(turns, axis=0) > -10 * land.eps**0.5)
    return Curvature(factor, solve(land, factor, site.force), draws, concave, None)


def hessian(
    space: Space, logdensity: LogDensity, world: Any, Q: Position, stiffness: Array
) -> tuple[Array, Callable[[Array], Array]]:
    """The force at Q, and the product with the Hessian, in the frame that is fixed there."""
    H, frame = plain_hamiltonian(space, logdensity, world), frames_at(space, Q, world).fixed

    def force(Q: Position) -> tuple[Array, Position]:
        gradient = H.evaluate(Q).gradient
        return space.force(frame, Q, gradient), gradient

    value, slope, gradient = jax.linearize(force, Q, has_aux=True)
    # The velocity of a drift is the transpose of the force, which is far less code to compile.
    velocity = jax.vjp(lambda gradient: space.force(frame, Q, gradient), gradient)[1]

    def idle(v: Array) -> Array:
        return v - space.horizontal(Q, v)

    def times(v: Array) -> Array:
        free = jnp.where(space.admits_mass, v, 0)
        result = -slope(*velocity(free))
        if space.num_generators > space.dim:
            result += idle(stiffness * idle(free))
        return jnp.where(space.admits_mass, result, stiffness * v)

    return value, times


def _sparse(
    space: Space,
    logdensity: LogDensity,
    plan: sparse.Plan,
    world: Array,
    Q: Array,
    scale: Array,
    stiffness: Array,
    level: Array,
) -> Curvature:
    """Levenberg and Marquardt's damping, raised from `level` until the factorisation succeeds."""
    Q = from_rows(space, Q)
    force, times = hessian(space, logdensity, world, Q, stiffness)
    entries = sparse.recover(plan, times)
    entries = jnp.where(jnp.isfinite(entries), entries, 0)
    diagonal, least = sparse.diagonal(plan, entries), space.least_mass.astype(entries.dtype)
    frame, white = frames_at(space, Q, world).fixed, fixed_normal(NUM_DRAWS, len(force))
    links = jnp.bincount(plan.pairs[0], length=len(force))
    shared = links > len(force) // 4
    # The density is straight in a noise level that is far too high, and the climber's scale for it
    # is one over its number of states. Steps of that many scales are neither wild nor endless.
    floor = jnp.where(shared, jnp.maximum(least, jnp.abs(force) / (scale * links)), least)
    wanted = _wanted_diagonal(jnp, diagonal, floor, scale)

    def attempt(state: tuple) -> tuple:
        level = state[0] + 1
        damping = jnp.where(level == 0, 0, _FACTOR ** (level + 3.0 - _LEVELS))
        # Far from the optimum, a shared noise level makes the Hessian indefinite by as much as its
        # own entry. Damping all else that much would stop the slow motions.
        damping = jnp.where(shared & (level > 0), jnp.maximum(damping, 3), damping)
        # Just enough to bound a motion of everything together, as of a graph with no anchor.
        shift = space.tie(frame, wanted - diagonal + damping * wanted + least / space.dim)[0]
        factor = sparse.cholesky(plan, entries, shift)
        return level, factor, ~jnp.isnan(factor.log_determinant)

    blank = jax.eval_shape(sparse.cholesky, plan, entries, 0.0)
    first = level - 1, jax.tree.map(jnp.zeros_like, blank), False
    level, factor, _ = jax.lax.while_loop(lambda s: (s[0] < _LEVELS) & ~s[2], attempt, first)
    draws = jax.vmap(factor.solve_root)(jnp.asarray(white, float))
    concave = _FACTOR ** (level + 3.0 - _LEVELS) < 100 * jnp.finfo(force.dtype).eps ** 0.5
    # The level waits until the states have settled, or its gain would hide their bad steps.
    whole, own = jax.vmap(factor.solve)(jnp.stack([force, force * ~shared]))
    waits = jnp.sum(own * force * ~shared) / 2 > 1
    return Curvature(factor, jnp.where(waits, own * ~shared, whole), draws, concave, level)
