"""Many copies of one space, as one batched operation."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from homjax.spaces.base import Frame, Point, Position, Space
from homjax.spaces.flat import as_shape
from homjax.spaces.product import as_space


@dataclasses.dataclass(frozen=True, repr=False, init=False)
class Power(Space):
    """Independent copies of a space, on leading axes `shape`, under the product measure.

    `Power(SU(2), 2, 8, 8)` has points of shape `(2, 8, 8, 2, 2)`. The momentum joins those of the
    copies. Compile time does not grow with their number.
    """

    space: Space
    shape: tuple[int, ...]

    def __init__(self, space: Any, *shape: int) -> None:
        object.__setattr__(self, "space", as_space(space, "space in Power(space, *shape)"))
        object.__setattr__(self, "shape", as_shape("Power(space, *shape)", shape))
        if not self.shape:
            raise ValueError("Power needs a shape. Pass the number of copies: Power(space, 10).")

    @property
    def _copies(self) -> int:
        return math.prod(self.shape)

    def _batched(self, function: Callable, axis: int = 0) -> Callable:
        """`function` over all copies, whose axes begin at `axis` of the arguments."""
        for _ in self.shape:
            function = jax.vmap(function, in_axes=axis)
        return function

    def _rows(self, P: Array) -> Array:
        return P.reshape(*self.shape, self.space.num_generators)

    @property
    def dim(self) -> int:
        return self._copies * self.space.dim

    @property
    def template(self) -> Point:
        return jax.tree.map(
            lambda like: jax.ShapeDtypeStruct(self.shape + like.shape, like.dtype),
            self.space.template,
        )

    @property
    def compact(self) -> bool:
        return self.space.compact

    @property
    def num_generators(self) -> int:
        return self._copies * self.space.num_generators

    @property
    def signature(self) -> np.ndarray:
        return np.tile(self.space.signature, self._copies)

    @property
    def least_mass(self) -> np.ndarray:
        return np.tile(self.space.least_mass, self._copies)

    @property
    def needs_reference(self) -> bool:
        return self.space.needs_reference

    @property
    def admits_mass(self) -> np.ndarray:
        return np.tile(self.space.admits_mass, self._copies)

    @property
    def origin(self) -> Point:
        return jax.tree.map(
            lambda leaf: jnp.broadcast_to(leaf, self.shape + jnp.shape(leaf)), self.space.origin
        )

    @property
    def has_coordinates(self) -> bool:
        return self.space.has_coordinates

    @property
    def ambiguity(self) -> str | None:
        return self.space.ambiguity

    def random(self, key: Array) -> Point:
        return self._batched(self.space.random)(jax.random.split(key, self.shape))

    def nearest(self, x: Point) -> Point:
        return self._batched(self.space.nearest)(x)

    def violations(self, x: Point) -> dict[str, Array]:
        found = self._batched(self.space.violations)(x)
        return {f"in one copy, {text}": jnp.max(sizes) for text, sizes in found.items()}

    def _by_factor(self, function: Callable, name: str, points: Point) -> Any:
        return self.space._by_factor(function, name, points)

    def exp_at(self, base: Point, v: Array) -> Point:
        return self._batched(self.space.exp_at)(base, v.reshape(*self.shape, self.space.dim))

    def log_at(self, base: Point, x: Point) -> Array:
        return self._batched(self.space.log_at)(base, x).ravel()

    @property
    def aligns(self) -> bool:
        return self.space.aligns

    def align(self, x: Point, near: Point, weights: Any = None) -> Point:
        return self._batched(self.space.align)(x, near, weights) if self.aligns else x

    def reported_copy(self, x: Point, like: Point | None, weights: Any) -> Point:
        return self._batched(self.space.reported_copy)(x, like, weights)

    def log_copies(self, x: Point, weights: Any = None) -> Array:
        return jnp.sum(self._batched(self.space.log_copies)(x, weights))

    def lift(self, x: Point) -> Position:
        return self._batched(self.space.lift)(x)

    def point(self, Q: Position) -> Point:
        return self._batched(self.space.point)(Q)

    def restore(self, Q: Position) -> Position:
        return self._batched(self.space.restore)(Q)

    def relabel(self, key: Array, x: Point) -> Point:
        return self._batched(self.space.relabel)(jax.random.split(key, self.shape), x)

    def features(self, Q: Position) -> Array:
        return self._batched(self.space.features)(Q).ravel()

    def drift(self, frame: Frame, Q: Position, P: Array, W: Array) -> tuple[Position, Array]:
        Q, P = self._batched(self.space.drift)(frame, Q, self._rows(P), self._rows(W))
        return Q, P.ravel()

    def force(self, frame: Frame, Q: Position, gradient: Position) -> Array:
        return self._batched(self.space.force)(frame, Q, gradient).ravel()

    def log_volume(self, frame: Frame, Q: Position) -> Array:
        return jnp.sum(self._batched(self.space.log_volume)(frame, Q))

    def horizontal(self, Q: Position, P: Array) -> Array:
        return self._batched(self.space.horizontal)(Q, self._rows(P)).ravel()

    def chord(self, frame: Frame, Q: Position, origin: Position) -> Array:
        return self._batched(self.space.chord)(frame, Q, origin).ravel()

    def frame(self, Q: Position, fixed: bool) -> Frame:
        return self._batched(lambda copy: self.space.frame(copy, fixed))(Q)

    @property
    def sided(self) -> bool:
        return self._copies > 1 and self.space.has_sides

    @property
    def has_sides(self) -> bool:
        return self.space.has_sides

    def on_side(self, frame: Frame, world: Array) -> Frame:
        return self._batched(self.space.on_side)(frame, jnp.broadcast_to(world, self.shape))

    def fit_frame(self, Q: Position, gradient: Position) -> Frame:
        return self._batched(self.space.fit_frame, axis=2)(Q, gradient)

    def tie(self, frame: Frame, values: Array) -> tuple[Array, Array]:
        means, tied = self._batched(self.space.tie)(frame, self._rows(values))
        return means.ravel(), tied.ravel()

    def coordinates(self, x: Point) -> tuple[Array, Array]:
        u, log_jacobians = self._batched(self.space.coordinates)(x)
        return u.ravel(), jnp.sum(log_jacobians)

    def log_gaussian(self, x: Point, mean: Array, scale: Array) -> Array:
        law = (part.reshape(*self.shape, part.size // self._copies) for part in (mean, scale))
        return jnp.sum(self._batched(self.space.log_gaussian)(x, *law))

    def invariant_law(self, mean: Array, scale: Array) -> tuple[Array, Array]:
        law = (part.reshape(*self.shape, part.size // self._copies) for part in (mean, scale))
        means, scales = self._batched(self.space.invariant_law)(*law)
        return means.ravel(), scales.ravel()

    def from_coordinates(self, key: Array, u: Array) -> Point:
        rows = u.reshape(*self.shape, u.size // self._copies)
        return self._batched(self.space.from_coordinates)(jax.random.split(key, self.shape), rows)
