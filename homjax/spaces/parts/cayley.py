"""Cayley's chart on frames, whose inverse and Jacobian are closed (Jauch, Hoff and Dunson).

Coordinates v are those of `Stiefel.exp`: the last n − k rows of B, and then the lower triangle of
Ω. The two charts agree to second order. This one covers each frame once as v ranges over all
vectors, but for a set of no measure.
"""

import jax.numpy as jnp
from jax import Array

from homjax.linalg.products import matmul
from homjax.linalg.small import determinant, solve_accretive
from homjax.spaces.parts.reflections import from_origin, to_origin, turns_to_origin
from homjax.spaces.parts.triangles import from_triangle, to_triangle


def frame_at(base: Array, v: Array) -> Array:
    """The frame (n, k) with coordinates v round `base`."""
    n, k = base.shape
    B, M = _blocks(n, k, v)
    inverse = solve_accretive(M, jnp.eye(k))
    step = jnp.vstack([2 * (inverse - jnp.eye(k)), matmul(B, inverse)])
    return base + from_origin(turns_to_origin(base), step)


def coordinates(base: Array, x: Array) -> Array:
    """The inverse of `frame_at`."""
    k = base.shape[1]
    step = to_origin(turns_to_origin(base), x - base)
    M = solve_accretive(jnp.eye(k) + step[:k] / 2, jnp.eye(k))
    spin = [to_triangle(M.T - M, -1)] if k > 1 else []
    return jnp.concatenate([matmul(step[k:], M).ravel(), *spin])


def log_stretch(n: int, k: int, v: Array) -> Array:
    """The log of the factor by which `frame_at` enlarges volumes."""
    return -(n - 1) * jnp.log(determinant(_blocks(n, k, v)[1]))


def _blocks(n: int, k: int, v: Array) -> tuple[Array, Array]:
    """B, and the k × k matrix I − Ω/2 + BᵀB/4 to which the transform's solve reduces."""
    B, spin = v[: (n - k) * k].reshape(n - k, k), v[(n - k) * k :]
    return B, jnp.eye(k) - from_triangle(spin, k, -1, -1) / 2 + matmul(B.T, B) / 4
