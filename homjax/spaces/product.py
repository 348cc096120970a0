"""Pytrees of spaces as one space. The momentum joins those of the factors, in flattening order."""

import dataclasses
import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from homjax.spaces.base import Frame, Point, Position, Space


def as_space(space: Any, name: str = "space") -> Space:
    """A space, or a dict, tuple or list of them nested freely, as one `Space`."""
    if isinstance(space, Space):
        return space
    paths, tree = jax.tree.flatten_with_path(space, is_leaf=lambda node: node is None)
    for path, factor in paths:
        where = name + jax.tree_util.keystr(path)
        if isinstance(factor, type) and issubclass(factor, Space):
            raise TypeError(
                f"{where} is the class {factor.__name__}, not an instance. Call it with its "
                f"sizes, as in {factor.__name__}(...)."
            )
        if not isinstance(factor, Space):
            raise TypeError(
                f"{where} is {factor!r}, not a space. Pass one such as Sphere(2), or a dict, "
                "tuple or list of them."
            )
    if not paths:
        raise ValueError(f"{name} is empty. Put at least one space in it.")
    return Product(tree, tuple(factor for _, factor in paths))


@dataclasses.dataclass(frozen=True, repr=False)
class Product(Space):
    """The product of `factors`, whose points and positions are pytrees shaped like `tree`."""

    tree: Any
    factors: tuple[Space, ...]

    def __repr__(self) -> str:
        return repr(self.tree.unflatten(self.factors))

    @property
    def paths(self) -> list[tuple]:
        """The key path of each factor."""
        return [path for path, _ in jax.tree.leaves_with_path(self.tree.unflatten(self.factors))]

    def _each(self, method: str, *arguments: Any) -> list:
        """Call a method of every factor. Each argument is a list, with one entry a factor."""
        return [
            getattr(factor, method)(*own)
            for factor, *own in zip(self.factors, *arguments, strict=True)
        ]

    def _map(self, method: str, *trees: Any) -> Any:
        return self.tree.unflatten(self._each(method, *map(self._parts, trees)))

    def _parts(self, tree: Any) -> list:
        return [None] * len(self.factors) if tree is None else self.tree.flatten_up_to(tree)

    def _slices(self, P: Array, length: str = "num_generators") -> list[Array]:
        ends = itertools.accumulate(self._gather(list, length), initial=0)
        return [P[start:stop] for start, stop in itertools.pairwise(ends)]

    def _keys(self, key: Array) -> list[Array]:
        return list(jax.random.split(key, len(self.factors)))

    def _gather(self, combine: Callable[[list], Any], attribute: str) -> Any:
        return combine([getattr(factor, attribute) for factor in self.factors])

    @property
    def dim(self) -> int:
        return self._gather(sum, "dim")

    @property
    def template(self) -> Point:
        return self._gather(self.tree.unflatten, "template")

    @property
    def compact(self) -> bool:
        return self._gather(all, "compact")

    @property
    def num_generators(self) -> int:
        return self._gather(sum, "num_generators")

    @property
    def signature(self) -> np.ndarray:
        return self._gather(np.concatenate, "signature")

    @property
    def least_mass(self) -> np.ndarray:
        return self._gather(np.concatenate, "least_mass")

    @property
    def needs_reference(self) -> bool:
        return self._gather(any, "needs_reference")

    @property
    def admits_mass(self) -> np.ndarray:
        return self._gather(np.concatenate, "admits_mass")

    @property
    def origin(self) -> Point:
        return self._gather(self.tree.unflatten, "origin")

    @property
    def has_coordinates(self) -> bool:
        return self._gather(all, "has_coordinates")

    @property
    def ambiguity(self) -> str | None:
        return " or ".join(dict.fromkeys(filter(None, self._gather(list, "ambiguity")))) or None

    def random(self, key: Array) -> Point:
        return self.tree.unflatten(self._each("random", self._keys(key)))

    def nearest(self, x: Point) -> Point:
        return self._map("nearest", x)

    def violations(self, x: Point) -> dict[str, Array]:
        each = zip(self.paths, self._each("violations", self._parts(x)), strict=True)
        return {
            f"at {jax.tree_util.keystr(path)}, {text}": size
            for path, found in each
            for text, size in found.items()
        }

    def _by_factor(self, function: Callable, name: str, points: Point) -> Any:
        names = [name + jax.tree_util.keystr(path) for path in self.paths]
        functions = [function] * len(self.factors)
        return self.tree.unflatten(self._each("_by_factor", functions, names, self._parts(points)))

    def exp_at(self, base: Point, v: Array) -> Point:
        return self.tree.unflatten(self._each("exp_at", self._parts(base), self._slices(v, "dim")))

    def log_at(self, base: Point, x: Point) -> Array:
        return jnp.concatenate(self._each("log_at", self._parts(base), self._parts(x)))

    @property
    def aligns(self) -> bool:
        return self._gather(any, "aligns")

    def align(self, x: Point, near: Point, weights: Any = None) -> Point:
        parts = zip(self.factors, *map(self._parts, (x, near, weights)), strict=True)
        return self.tree.unflatten(f.align(y, *rest) if f.aligns else y for f, y, *rest in parts)

    def reported_copy(self, x: Point, like: Point | None, weights: Any) -> Point:
        return self._map("reported_copy", x, like, weights)

    def log_copies(self, x: Point, weights: Any = None) -> Array:
        return sum(self._each("log_copies", self._parts(x), self._parts(weights)), jnp.zeros(()))

    def lift(self, x: Point) -> Position:
        return self._map("lift", x)

    def point(self, Q: Position) -> Point:
        return self._map("point", Q)

    def restore(self, Q: Position) -> Position:
        return self._map("restore", Q)

    def relabel(self, key: Array, x: Point) -> Point:
        return self.tree.unflatten(self._each("relabel", self._keys(key), self._parts(x)))

    def features(self, Q: Position) -> Array:
        return jnp.concatenate(self._each("features", self._parts(Q)))

    def drift(self, frame: Frame, Q: Position, P: Array, W: Array) -> tuple[Position, Array]:
        parts = self._parts(frame), self._parts(Q), self._slices(P), self._slices(W)
        positions, momenta = zip(*self._each("drift", *parts), strict=True)
        return self.tree.unflatten(positions), jnp.concatenate(momenta)

    def force(self, frame: Frame, Q: Position, gradient: Position) -> Array:
        return jnp.concatenate(self._each("force", *map(self._parts, (frame, Q, gradient))))

    def log_volume(self, frame: Frame, Q: Position) -> Array | float:
        return sum(self._each("log_volume", self._parts(frame), self._parts(Q)))

    def horizontal(self, Q: Position, P: Array) -> Array:
        return jnp.concatenate(self._each("horizontal", self._parts(Q), self._slices(P)))

    def chord(self, frame: Frame, Q: Position, origin: Position) -> Array:
        return jnp.concatenate(self._each("chord", *map(self._parts, (frame, Q, origin))))

    def frame(self, Q: Position, fixed: bool) -> Frame:
        return self.tree.unflatten(self._each("frame", self._parts(Q), [fixed] * len(self.factors)))

    @property
    def sided(self) -> bool:
        return self._gather(any, "sided")

    @property
    def has_sides(self) -> bool:
        return self._gather(any, "has_sides")

    def on_side(self, frame: Frame, world: Array) -> Frame:
        worlds = [world] * len(self.factors)
        return self.tree.unflatten(self._each("on_side", self._parts(frame), worlds))

    def fit_frame(self, Q: Position, gradient: Position) -> Frame:
        return self._map("fit_frame", Q, gradient)

    def tie(self, frame: Frame, values: Array) -> tuple[Array, Array]:
        means, tied = zip(*self._each("tie", self._parts(frame), self._slices(values)), strict=True)
        return jnp.concatenate(means), jnp.concatenate(tied)

    def coordinates(self, x: Point) -> tuple[Array, Array]:
        parts, log_jacobians = zip(*self._each("coordinates", self._parts(x)), strict=True)
        return jnp.concatenate(parts), sum(log_jacobians, jnp.zeros(()))

    def log_gaussian(self, x: Point, mean: Array, scale: Array) -> Array | float:
        law = (self._slices(part, "num_coordinates") for part in (mean, scale))
        return sum(self._each("log_gaussian", self._parts(x), *law))

    def invariant_law(self, mean: Array, scale: Array) -> tuple[Array, Array]:
        law = (self._slices(part, "num_coordinates") for part in (mean, scale))
        means, scales = zip(*self._each("invariant_law", *law), strict=True)
        return jnp.concatenate(means), jnp.concatenate(scales)

    def from_coordinates(self, key: Array, u: Array) -> Point:
        parts = self._slices(u, "num_coordinates")
        return self.tree.unflatten(self._each("from_coordinates", self._keys(key), parts))


def factors_of(space: Space, x: Point) -> list[tuple[tuple, Space, Point]]:
    """The key path, the space and the part of x for each factor; one entry if not a product."""
    if isinstance(space, Product):
        return list(zip(space.paths, space.factors, space.tree.flatten_up_to(x), strict=True))
    return [((), space, x)]
