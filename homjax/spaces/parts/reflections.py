"""The rotation that takes orthonormal columns to the first columns of I, in O(nk) numbers.

It gives each point its axes. No choice of axes is continuous on a whole sphere: this one follows
the geodesic from the origin, and so breaks only at the origin's antipode.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from homjax.linalg.products import adjoint, matmul, squared_norm


class Turn(NamedTuple):
    """diag(after) (I − τ u u†) diag(before), which takes one column to its axis."""

    before: Array
    u: Array
    tau: Array
    after: Array

    def apply(self, X: Array) -> Array:
        X = self.before * X
        return self.after * (X - matmul(self.tau * self.u, matmul(adjoint(self.u), X)))

    def undo(self, X: Array) -> Array:
        return Turn(self.after, self.u, jnp.conj(self.tau), self.before).apply(X)


def turn_to_axis(b: Array, j: Array | int = 0) -> Turn:
    """For a unit column b, of shape (n, 1), that is zero above row j."""
    rows = jnp.arange(len(b), dtype="int32")[:, None]
    axis, one = rows == j, jnp.ones_like(b)
    opposite = squared_norm(jnp.where(axis, b + 1, b)) < jnp.finfo(b.dtype).eps
    before = jnp.where(opposite & (axis | (rows == j + 1)), -one, one)
    b = before * b
    c, rest = b[j, 0], jnp.where(rows > j, b, 0)
    # 1 + c, without cancellation.
    behind = c.real < 0
    head = (squared_norm(rest) + c.imag**2) / jnp.where(behind, 1 - c.real, 1)
    head = jnp.where(behind, head, 1 + c.real)
    head = jax.lax.complex(head, c.imag) if jnp.iscomplexobj(b) else head
    return Turn(before, jnp.where(axis, head, rest), 1 / head, jnp.where(axis, -one, one))


def turns_to_origin(base: Array) -> Turn:
    """One turn for each column, stacked."""

    def step(X: Array, j: Array) -> tuple[Array, Turn]:
        turn = turn_to_axis(X[:, j, None], j)
        return turn.apply(X), turn

    return jax.lax.scan(step, base, jnp.arange(base.shape[1], dtype="int32"))[1]


def to_origin(turns: Turn, X: Array) -> Array:
    """X, rotated as the base is to the origin."""
    return jax.lax.scan(lambda X, turn: (turn.apply(X), None), X, turns)[0]


def from_origin(turns: Turn, X: Array) -> Array:
    """The inverse of `to_origin`."""
    return jax.lax.scan(lambda X, turn: (turn.undo(X), None), X, turns, reverse=True)[0]
