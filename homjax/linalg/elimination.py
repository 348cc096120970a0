"""Factorisations of tiny real matrices in plain arithmetic, with the conventions of LAPACK.

They stand in for JAX's primitives of the same names, and take the same batches and parameters.
Each entry is an array over the batch, so XLA runs along the batch and fuses it with its neighbours.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

Rows = list[list[Array]]


def cholesky(A: Array) -> Array:
    """L, from A's lower triangle; or all NaN, if A is not positive definite."""
    a, n = _entries(A), A.shape[-1]
    for j in range(n):
        for i in range(j, n):
            for k in range(j):
                a[i][j] -= a[i][k] * a[j][k]
            a[i][j] = lax.sqrt(a[j][j]) if i == j else a[i][j] / a[j][j]
    # A pivot that is not positive makes every later one NaN.
    return jnp.where(a[-1][-1] > 0, _matrix(a), jnp.nan)


def lu(A: Array) -> tuple[Array, Array, Array]:
    """Both factors in one matrix, the row that each step swapped in, and the order of the rows."""
    a, n, pivots = _entries(A), A.shape[-1], []
    for i, row in enumerate(a):
        row.append(jnp.full_like(row[0], i, jnp.int32))
    for k in range(n):
        pivot, top = jnp.full_like(a[k][n], k), a[k]
        for i in range(k + 1, n):
            larger = abs(a[i][k]) > abs(top[k])
            pivot, top = jnp.where(larger, i, pivot), _choose(larger, a[i], top)
        for i in range(k + 1, n):
            a[i] = _choose(pivot == i, a[k], a[i])
            a[i][k] /= jnp.where(top[k] == 0, 1, top[k])
            for j in range(k + 1, n):
                a[i][j] -= a[i][k] * top[j]
        a[k] = top
        pivots.append(pivot)
    order = [row.pop() for row in a]
    return _matrix(a), _matrix([pivots])[..., 0, :], _matrix([order])[..., 0, :]


def triangular_solve(
    A: Array,
    B: Array,
    *,
    left_side: bool,
    lower: bool,
    transpose_a: bool,
    unit_diagonal: bool,
    **_: Any,
) -> Array:
    """A⁻¹B, or BA⁻¹, by substitution."""
    n, axis = A.shape[-1], B.ndim - 1 - left_side
    if transpose_a == left_side:
        A, lower = A.mT, not lower
    a, x = _entries(A), list(lax.split(B, [1] * n, axis))
    order = range(n) if lower else range(n)[::-1]
    for step, i in enumerate(order):
        for j in order[:step]:
            x[i] -= a[i][j] * x[j]
        x[i] = x[i] if unit_diagonal else x[i] / a[i][i]
    return lax.concatenate(x, axis)


def _entries(A: Array) -> Rows:
    ones = [1] * A.shape[-1]
    return [list(lax.split(row, ones, A.ndim - 1)) for row in lax.split(A, ones, A.ndim - 2)]


def _matrix(rows: Rows) -> Array:
    return jnp.concatenate([jnp.concatenate(row, -1) for row in rows], -2)


def _choose(condition: Array, first: list[Array], second: list[Array]) -> list[Array]:
    return [lax.select(condition, *pair) for pair in zip(first, second, strict=True)]
