"""Logarithms with no closed form: solving exp(v) = x for v, and differentiating the solution."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.sparse.linalg import cg

from homjax.linalg.products import inner, squared_norm

_MOST_STEPS = 100
_NUM_STARTS = 8


class _Shot(NamedTuple):
    v: Array
    misfit: Array
    radius: Array  # No step is longer than this.
    done: Array
    steps: Array


def shoot(residual: Callable[[Array], Array], guess: Array, scale: Array | float = 1.0) -> Array:
    """A root of `residual`, whose terms have size `scale`, or NaN if none is found.

    Gauss-Newton steps are kept so short that their linear model holds, so they follow a path from
    the guess and do not leap to a further root. A guess on the cut locus may have no such path, so
    other starts are tried round it.
    """
    eps = float(jnp.finfo(guess.dtype).eps)

    def step(shot: _Shot) -> _Shot:
        r, slope = jax.linearize(residual, shot.v)
        dv = -_least_squares(slope, r, shot.v)
        dv *= jnp.minimum(1, shot.radius / _norm(dv))
        new, change = residual(shot.v + dv), slope(dv)
        error = _norm(new - r - change) / _norm(change)
        better = (_norm(new) < _norm(r)) & (error < 0.75)
        radius = _norm(dv) * jnp.where(better, jnp.where(error < 0.25, 2, 1), 0.25)
        return _Shot(
            jnp.where(better, shot.v + dv, shot.v),
            _norm(jnp.where(better, new, r)),
            radius,
            ~(_norm(change) > 2 * eps * scale),
            shot.steps + 1,
        )

    offsets = np.random.default_rng(0).standard_normal((_NUM_STARTS, guess.size))
    offsets *= np.linspace(0, 2, _NUM_STARTS)[:, None] / guess.size**0.5
    infinity, zero = jnp.asarray(jnp.inf, guess.dtype), jnp.int32(0)

    def attempt(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        best, least, tries = state
        start = guess + jnp.asarray(offsets, guess.dtype)[tries]
        end = jax.lax.while_loop(
            lambda shot: ~shot.done & (shot.steps < _MOST_STEPS),
            step,
            _Shot(start, infinity, jnp.ones_like(infinity), jnp.asarray(False), zero),
        )
        better = end.misfit < least / 2  # Ties go to the earlier start.
        return jnp.where(better, end.v, best), jnp.where(better, end.misfit, least), tries + 1

    # A point that is off the space by as much as `contains` allows leaves a misfit.
    v, misfit, _ = jax.lax.while_loop(
        lambda state: (state[1] > 200 * eps * scale) & (state[2] < _NUM_STARTS),
        attempt,
        (guess, infinity, zero),
    )
    return jnp.where(misfit < max(eps**0.5, 1e-6) * scale, v, jnp.nan)


def implicit(residual: Callable[..., Array], solve: Callable[..., Array], *given: Any) -> Array:
    """solve(*given), with the derivatives that residual(v, *given) = 0 implies."""
    root = jax.custom_jvp(solve)

    @root.defjvp
    def jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
        v = root(*primals)
        moved = jax.jvp(lambda *given: residual(v, *given), primals, tangents)[1]
        slope = jax.linearize(lambda v: residual(v, *primals), v)[1]
        return v, -_least_squares(slope, moved, v)

    return root(*given)


def orthonormal_span(rows: Array, rank: int) -> Array:
    """An orthonormal basis of the rows, by Gram-Schmidt on the longest that is left."""
    # Unequal weights, so that rounding never chooses between rows of one length.
    weights = jnp.linspace(1, 0.9, len(rows), dtype=rows.dtype) ** np.e

    def step(rows: Array, _: None) -> tuple[Array, Array]:
        row = rows[jnp.argmax(weights * squared_norm(rows, axis=1))]
        unit = row / _norm(row)
        return rows - jnp.outer(jax.vmap(inner, (0, None))(rows, unit), unit), unit

    return jax.lax.scan(step, rows, length=rank)[1]


def _least_squares(linear: Callable[[Array], Array], target: Array, like: Array) -> Array:
    """By conjugate gradients, so that no Jacobian is ever stored."""
    transposed = jax.linear_transpose(linear, like)
    tolerance = 4 * float(jnp.finfo(like.dtype).eps)
    # Wrapped again, since `cg` ties its starting guess to the target and so cannot be transposed.
    return jax.lax.custom_linear_solve(
        lambda v: transposed(linear(v))[0],
        transposed(target)[0],
        lambda normal, b: cg(normal, b, tol=tolerance, maxiter=min(4 * like.size, 200))[0],
        symmetric=True,
    )


def _norm(x: Array) -> Array:
    return jnp.sqrt(squared_norm(x))
