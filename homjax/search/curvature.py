"""The Hessian of the potential on the generators, made positive definite and factorised.

A dense one comes from differences of forces, which need no other program and no second derivative.
A sparse one is exact, since the slowest motions of a large graph would be lost in their errors.
Vectors here have one entry for each generator.
"""

from collections.abc import Callable
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from homjax.backend import product
from homjax.dynamics.hamiltonian import LogDensity
from homjax.dynamics.positions import from_rows
from homjax.kernels.noise import fixed_normal
from homjax.linalg import sparse
from homjax.linalg.sparse.factor import Panel
from homjax.search.landscape import Landscape, Place, frames_at, plain_hamiltonian
from homjax.spaces.base import Position, Space
from homjax.spaces.geometry import has_idle_generators

NUM_DRAWS = 8

_DIFFERENCE = 10  # the step of a finite difference, in scales, over the fourth root of epsilon
_FLAT = 0.1  # the curvature of all generators together, in scales, below which one counts as flat
_WIDEST = 5.0  # variance of a compact generator, in units of the whole space's
# The curvature that may be error, in roots of epsilon and in units of the diagonal.
_DENSE_ERROR, _SPARSE_ERROR = 10, 100

_LEVELS = 24  # of damping, each `_FACTOR` times the last
_FACTOR = 4.0
_UNIT_LEVEL = 21  # at which the damping equals the diagonal
_SHARED_DAMPING = 3.0  # the least that a shared parameter gets, if anything is damped
_SHARED_LINKS = 4  # A parameter is shared if it is linked to more than one generator in so many.


class Curvature(NamedTuple):
    factor: sparse.Factor
    newton: Array  # the step to the top of the quadratic
    draws: Array  # (draw, generator): a few displacements from its Gaussian
    concave: Array  # whether making it definite can have hidden no saddle
    level: Array  # of the damping that was added


class _Damped(NamedTuple):
    level: Array
    factor: sparse.Factor
    definite: Array


def curvature(
    land: Landscape, place: Place, scale: Array, stiffness: Array, level: Array
) -> Curvature:
    """At a place with about this `scale`, damped at `level` or more if it is sparse.

    Generators that move nothing, or that admit no mass matrix, get `stiffness` instead.
    """
    if _plan(land).is_dense:
        return _dense(land, place, scale, stiffness, level)
    program = land.backend.program(_sparse, (land.space,), land.logdensity, land.sparsity)
    return program(land.world, place.Q, scale, stiffness, level)


def hessian_cost(land: Landscape) -> int:
    """In gradients. A product with the Hessian counts as two."""
    return 2 * _plan(land).num_products


def blank_factor(land: Landscape) -> sparse.Factor:
    """Zeros in the form of a factor."""
    xp, panels = land.xp, []
    for level in _plan(land).levels:
        zeros = xp.zeros((*level.rows.shape, level.own.shape[1]))
        panels.append(Panel(xp.asarray(level.own), xp.asarray(level.rows), zeros, zeros))
    return sparse.Factor(tuple(panels), xp.asarray(xp.nan, float))


def solve(land: Landscape, factor: sparse.Factor, forces: Array) -> Array:
    """M⁻¹ times each of some forces."""
    if factor.is_dense:
        return product(product(forces, factor.inverse_root.T), factor.inverse_root)
    return land.backend.program(_solve, ())(factor, forces)


def hessian(
    space: Space,
    logdensity: LogDensity,
    world: ArrayLike,
    Q: Position,
    stiffness: Array,
    linearize: Callable = jax.linearize,
) -> tuple[Array, Callable[[Array], Array]]:
    """The force at Q, and the product with the Hessian, in the frame that is fixed there."""
    H = plain_hamiltonian(space, logdensity, world)
    frame = frames_at(space, Q, world).fixed

    def force(Q: Position) -> tuple[Array, Position]:
        gradient = H.evaluate(Q).gradient
        return space.force(frame, Q, gradient), gradient

    value, slope, gradient = linearize(force, Q, has_aux=True)
    # The velocity of a drift is the transpose of the force, which is far less code to compile.
    _, velocity = jax.vjp(lambda gradient: space.force(frame, Q, gradient), gradient)

    def idle(v: Array) -> Array:
        return v - space.horizontal(Q, v)

    def times(v: Array) -> Array:
        free = jnp.where(space.admits_mass, v, 0)
        result = -slope(*velocity(free))
        if has_idle_generators(space):
            result += idle(stiffness * idle(free))
        return jnp.where(space.admits_mass, result, stiffness * v)

    return value, times


def _plan(land: Landscape) -> sparse.Plan:
    assert land.sparsity is not None, "This landscape has no Hessian."
    return land.sparsity


def _solve(factor: sparse.Factor, forces: Array) -> Array:
    return jax.vmap(factor.solve)(forces)


def _wanted_diagonal(
    xp: ModuleType, diagonal: Array, least: Array | np.ndarray, scale: Array
) -> Array:
    """Where the density is straight or flat, the climb's scale or the space's size serves.

    A climb perturbs n states at once, so it takes their noise level for √n times too narrow.
    """
    wanted = xp.maximum(xp.abs(diagonal), least)
    flat = wanted * scale**2 < _FLAT / max(len(diagonal), 10)
    return xp.where((least == 0) & flat, scale**-2, wanted)


def _dense(
    land: Landscape, place: Place, scale: Array, stiffness: Array, level: Array
) -> Curvature:
    xp, eye = land.xp, np.eye(land.size)
    coupled = np.outer(land.space.admits_mass, land.space.admits_mass)
    H = xp.where(coupled, _differences(land, place, scale, stiffness), eye * stiffness)
    wanted = _wanted_diagonal(xp, xp.diagonal(H), land.least_mass, scale)
    unit = wanted**-0.5
    values, V = land.backend.decompose("eigh", xp.where(eye, 1, H * unit * unit[:, None]))

    # A saddle's curvature counts as its size, and no direction is wider than a compact space. The
    # weaker floor spares the slow motions of a graph, which move many generators at once.
    turns = V**2 * (land.least_mass / wanted)[:, None]
    sizes = xp.maximum(xp.abs(values), 4 * land.eps * land.size)
    weak = xp.maximum(sizes, xp.max(turns, axis=0))
    strong = xp.maximum(sizes, xp.sum(turns, axis=0))
    sizes = xp.where(xp.max(xp.sum(turns / weak, axis=1)) < _WIDEST, weak, strong)

    L = land.backend.decompose("cholesky", xp.where(coupled, product(V * sizes, V.T), eye))
    root = L / unit[:, None]
    inverse = land.backend.decompose("inv", L.T).T * unit
    (front,) = _plan(land).levels
    panel = Panel(xp.asarray(front.own), xp.asarray(front.rows), root[None], inverse[None])
    factor = sparse.Factor((panel,), 2 * xp.sum(xp.log(xp.diagonal(root))))
    return Curvature(
        factor=factor,
        newton=solve(land, factor, place.force),
        draws=product(fixed_normal(NUM_DRAWS, land.size), inverse),
        concave=xp.all(values + xp.sum(turns, axis=0) > -_DENSE_ERROR * land.eps**0.5),
        level=level,
    )


def _differences(land: Landscape, place: Place, scale: Array, stiffness: Array) -> Array:
    """The Hessian by central differences, with `stiffness` along what moves nothing."""
    xp, eye = land.xp, np.eye(land.size)
    h = _DIFFERENCE * land.eps**0.25 * scale
    seen = land.visit(place.Q, xp.stack([eye * h, -eye * h]))
    ahead, behind = seen.place.force
    H = (behind - ahead) / (2 * h[:, None])
    H = xp.where(xp.isfinite(H + H.T), (H + H.T) / 2, 0)
    if land.size == land.space.dim:
        return H
    idle = seen.idle[0] / h[:, None]
    return product(product(eye - idle, H), eye - idle) + product(idle * stiffness, idle)


def _damping(level: Array) -> Array:
    return _FACTOR ** (level - float(_UNIT_LEVEL))


def _sparse(
    space: Space,
    logdensity: LogDensity,
    plan: sparse.Plan,
    world: Array,
    rows: Array,
    scale: Array,
    stiffness: Array,
    level: Array,
) -> Curvature:
    """Levenberg and Marquardt's damping, raised from `level` until the factorisation succeeds."""
    Q = from_rows(space, rows)
    frame = frames_at(space, Q, world).fixed
    force, times = hessian(space, logdensity, world, Q, stiffness)
    entries = sparse.recover(plan, times)
    entries = jnp.where(jnp.isfinite(entries), entries, 0)
    diagonal = sparse.diagonal(plan, entries)
    least = space.least_mass.astype(entries.dtype)

    links = jnp.bincount(plan.pairs[0], length=len(force))
    shared = links > len(force) // _SHARED_LINKS
    # The density is straight in a noise level that is far too high, and the climb's scale for it
    # is one over its number of states. Steps of that many scales are neither wild nor endless.
    floor = jnp.where(shared, jnp.maximum(least, jnp.abs(force) / (scale * links)), least)
    wanted = _wanted_diagonal(jnp, diagonal, floor, scale)

    def attempt(last: _Damped) -> _Damped:
        level = last.level + 1
        damping = jnp.where(level == 0, 0, _damping(level))
        # Far from the optimum, a shared noise level makes the Hessian indefinite by as much as its
        # own entry. Damping all else that much would stop the slow motions.
        damping = jnp.where(shared & (level > 0), jnp.maximum(damping, _SHARED_DAMPING), damping)
        # The last term just bounds a motion of everything together, as of a graph that floats.
        shift, _ = space.tie(frame, wanted - diagonal + damping * wanted + least / space.dim)
        factor = sparse.cholesky(plan, entries, shift)
        return _Damped(level, factor, definite=~jnp.isnan(factor.log_determinant))

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(sparse.cholesky, plan, entries, 0.0))
    damped = jax.lax.while_loop(
        lambda last: (last.level < _LEVELS) & ~last.definite,
        attempt,
        _Damped(level - 1, blank, definite=jnp.asarray(False)),
    )
    factor = damped.factor

    # A shared parameter waits for the states to settle, or its gain would hide their bad steps.
    whole, of_states = jax.vmap(factor.solve)(jnp.stack([force, force * ~shared]))
    waits = jnp.sum(of_states * force * ~shared) / 2 > 1
    white = jnp.asarray(fixed_normal(NUM_DRAWS, len(force)), float)
    return Curvature(
        factor=factor,
        newton=jnp.where(waits, of_states * ~shared, whole),
        draws=jax.vmap(factor.solve_root)(white),
        concave=_damping(damped.level) < _SPARSE_ERROR * jnp.finfo(force.dtype).eps ** 0.5,
        level=damped.level,
    )
