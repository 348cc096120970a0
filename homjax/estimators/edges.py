"""A warning for the edges between the copies on a `Quotient`, which move with the mode.

Draws are the copies nearest to the mode. If `f` differs between copies it jumps at those edges, and
a parameter that moves the mode then moves a jump, just as in `jumps.py`.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from homjax.backend import TRACING, row
from homjax.estimators.jumps import (
    as_vector,
    batched_zero,
    live_parameters,
    nudged,
    warning_tangent,
)
from homjax.runtime.tracing import Traced
from homjax.search.anchor import Anchor
from homjax.spaces.base import Point, Position, Space

_MOST_POINTS = 1024
_MOST_ENTRIES = 256  # of f
_DIRECTIONS = 8  # in which the anchor is moved, each towards a draw
_SHIFT = 0.25  # of the way to that draw
_TOLERANCE = 0.05  # of the gradient that a shift of the whole density would give
_ROUNDING = 64  # epsilons

_MESSAGE = (
    "A parameter that is being differentiated moves the mode, and with it the edge between two "
    "copies on the Quotient, where f has a jump. The gradient lacks a term on that boundary, and "
    "is wrong. Make f the same at every copy, as by averaging it over them."
)


class _Run(NamedTuple):
    f: Traced
    anchor: Anchor
    points: Point


def watch_edges(
    space: Space, logdensity: Traced, f: Traced, anchor: Anchor, points: Point
) -> Array:
    """As `watch_jumps`, for a parameter of `logdensity` that moves such a jump."""
    total = len(jax.tree.leaves(points)[0])
    count = min(total, _MOST_POINTS)
    some = row(points, np.arange(count) * total // count)
    return _watched(space, logdensity, jax.lax.stop_gradient(_Run(f, anchor, some)))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _watched(space: Space, logdensity: Traced, run: _Run) -> Array:
    return batched_zero(logdensity, run)


@functools.partial(_watched.defjvp, symbolic_zeros=True)
def _watched_jvp(space: Space, primals: tuple, tangents: tuple) -> tuple[Array, Any]:
    zero, live = _watched(space, *primals), live_parameters(tangents[0])
    if not any(live):
        return zero, SymbolicZero(jax.typeof(zero))
    logdensity, run = jax.lax.stop_gradient(primals)
    count = len(jax.tree.leaves(run.points)[0])
    few = jax.vmap(space.lift)(row(run.points, np.arange(_DIRECTIONS) * count // _DIRECTIONS))
    moves = _moves_mode(space, logdensity, live, run.anchor.position, few)
    found = TRACING.when(moves, lambda: _feels_anchor(space, run, few), moves)
    return zero, warning_tangent(found, _MESSAGE, zero, tangents[0])


def _moves_mode(
    space: Space, logdensity: Traced, live: list[bool], mode: Position, draws: Position
) -> Array:
    """Whether the parameters change the force at the mode, as a concentration does not."""
    everywhere = jax.tree.map(lambda one, many: jnp.concatenate([one[None], many]), mode, draws)

    def forces(function: Traced) -> Array:
        def force(Q: Position) -> Array:
            gradient = jax.grad(lambda Q: function(space.point(Q)).astype(float))(Q)
            return space.force(space.frame(Q, False), Q, gradient)

        return jax.vmap(force)(everywhere)

    def after(nudge: tuple[Array, Array]) -> Array:
        return forces(nudged(logdensity, live, *nudge))

    seen = jax.lax.map(after, (jnp.array([True, True, False]), jnp.array([0.0, 1, 1])))
    unit = jnp.sqrt(jnp.mean(seen[0, 1:] ** 2, axis=0))
    changes = jnp.nansum(((seen[1:] - seen[:1]) / unit[None, None]) ** 2, axis=-1)
    return jnp.any(changes[:, 0] > _TOLERANCE**2 * jnp.mean(changes[:, 1:], axis=1))


def _feels_anchor(space: Space, run: _Run, draws: Position) -> Array:
    """Whether the mean of f changes when the anchor alone moves. Across a mirror it does not."""
    Q = run.anchor.position
    frame = space.frame(Q, False)

    def entries(x: Point) -> Array:
        values = as_vector(run.f(x))
        return values[:: math.ceil(len(values) / _MOST_ENTRIES) or 1]

    values = jax.vmap(entries)(run.points)

    def change(draw: Position) -> Array:
        W = -_SHIFT * space.chord(frame, Q, draw)
        near = space.point(space.drift(frame, Q, W, W)[0])
        moved = jax.vmap(lambda x: entries(space.align(x, near, run.anchor.weights)))(run.points)
        return jnp.mean(moved - values, axis=0)

    rounding = _ROUNDING * jnp.finfo(values.dtype).eps * jnp.mean(jnp.abs(values), axis=0)
    least = _TOLERANCE * _SHIFT * jnp.std(values, axis=0) + rounding
    return jnp.any(jnp.abs(jax.lax.map(change, draws)) > least[None])
