"""What all quotients by a finite group share, whether or not they list the group."""

import abc
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from homjax.arguments import is_traced, untraced
from homjax.spaces.base import Point, Space
from homjax.spaces.membership import accept_points
from homjax.spaces.product import Product
from homjax.spaces.separation import Weights

_TIED = 0.02  # standard deviations, which is more than the error of a polished mode
_ROUNDING = 16  # epsilons


class Orbits(Product):
    """`space`, with the copies of a point counted as one. `near` chooses the copy to report.

    It is a product of the factors of `space`, so the dynamics and all that walks factors pass
    through it.
    """

    space: Space
    near: Point | None

    def _hold(self, space: Space, near: Point | None, **others: Any) -> None:
        whole = Product(jax.tree.structure(0), (space,))
        parts = space if type(space) is Product else whole
        vars(self).update(tree=parts.tree, factors=parts.factors, space=space, near=near, **others)

    @property
    @abc.abstractmethod
    def _key(self) -> tuple:
        """What equal quotients share."""

    @abc.abstractmethod
    def _nearest_copy(self, x: Point, near: Point, weights: Weights) -> Point:
        """Under this group alone, and not any of the factors' own."""

    @abc.abstractmethod
    def _natural_copy(self, x: Point, weights: Weights) -> Point:
        """The copy to report, which is the same from any copy."""

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"Spaces are immutable. Make a new one to change {name}.")

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Orbits) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)

    def violations(self, x: Point) -> dict[str, Array]:
        return self.space.violations(x)

    def align(self, x: Point, near: Point, weights: Weights = None) -> Point:
        x = self._nearest_copy(x, near, weights)
        return self.space.align(x, near, weights) if self.space.aligns else x

    def reported_copy(self, x: Point, like: Point | None, weights: Weights) -> Point:
        if self.near is not None:
            like = self.as_points(self.near, "near")
        if like is None:
            return self._natural_copy(x, weights)
        return self.space.reported_copy(self._nearest_copy(x, like, weights), like, weights)


def first_in_order(table: Array, among: Array | None = None) -> Array:
    """The row of (row, score) with the highest first score. Later scores break its near ties."""

    def narrow(tied: Array, column: Array) -> tuple[Array, None]:
        highest = jnp.max(jnp.where(tied, column, -jnp.inf))
        rounding = _ROUNDING * jnp.finfo(column.dtype).eps * jnp.abs(highest)
        return tied & ~(column < highest - _TIED - rounding), None

    among = jnp.ones(len(table), bool) if among is None else among
    return jnp.argmax(jax.lax.scan(narrow, among, table.T)[0])


def as_near(space: Space, near: Any) -> Point | None:
    """The argument `near`, checked, in NumPy arrays."""
    if near is None:
        return None
    if is_traced(near):
        raise TypeError("near is traced, but it defines the space. Build it outside jax.jit.")
    with untraced():
        point = jax.device_get(accept_points(space, near, "near"))
    if batch := space.batch_shape(point):
        raise ValueError(f"near has leading axes {batch}. Pass one point.")
    return point
