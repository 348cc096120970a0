"""How a factor holds the components of a model: on its first axis, as columns, or in pairs.

A role says how its factor changes when the components are reordered or flipped, and what that does
to the factor's distance from another point. `Components` in `components.py` joins the roles.
"""

import abc
import dataclasses
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from homjax.linalg.products import matmul
from homjax.spaces.base import Point, Space
from homjax.spaces.flat import Euclidean, Positive, Simplex, Torus
from homjax.spaces.groups import SO
from homjax.spaces.interval import Interval
from homjax.spaces.power import Power
from homjax.spaces.separation import Weights, scores, separation
from homjax.spaces.stiefel import Stiefel


class Change(NamedTuple):
    """Place i takes the component `order[i]`, with its columns times `signs[i]`."""

    order: Array  # (component,)
    signs: Array  # (component,)


@dataclasses.dataclass(frozen=True)
class Role(abc.ABC):
    """A factor, and where it keeps the components."""

    factor: Space
    wanted: ClassVar[str]  # the spaces that can take the role, in words

    @property
    @abc.abstractmethod
    def size(self) -> int | None:
        """The number of components, or None if the factor cannot take this role."""

    @abc.abstractmethod
    def changed(self, change: Change, x: Point) -> Point:
        """The factor's part of a copy."""

    @abc.abstractmethod
    def by_component(self, values: Array) -> tuple[Array, int]:
        """Its weights or coordinates, reshaped, and the axis along which a change mixes them."""

    @abc.abstractmethod
    def table(self, features: Array) -> Array:
        """Its features on axes (component, feature), so that a change only moves or flips rows."""

    def pooled_logs(self, logs: Array) -> Array:
        """Log variances that are the same for all the parts that a change exchanges."""
        values, axis = self.by_component(logs)
        means = jnp.mean(values, axis, keepdims=True)
        return jnp.broadcast_to(means, values.shape).reshape(logs.shape)

    def pooled_law(self, mean: Array, scale: Array) -> tuple[Array, Array]:
        """A normal law on its coordinates that is the same for all components, and covers each."""
        (means, axis), (scales, _) = self.by_component(mean), self.by_component(scale)
        centre = self._centre(means, axis)
        variance = jnp.max(scales**2 + (means - centre) ** 2, axis, keepdims=True)
        centre, variance = (jnp.broadcast_to(part, means.shape) for part in (centre, variance))
        return centre.ravel(), jnp.sqrt(variance).ravel()

    def _centre(self, means: Array, axis: int) -> Array:
        return jnp.mean(means, axis, keepdims=True)


class Rows(Role):
    """The components are on the first axis."""

    wanted = (
        "have them on its first axis, as Euclidean, Positive, Simplex, Torus and Power(space, k) "
        "do, and Interval if each has the same bounds"
    )

    @property
    def size(self) -> int | None:
        if isinstance(self.factor, Power):
            return self.factor.shape[0]
        return self.factor.template.shape[0] if _is_array(self.factor) else None

    def changed(self, change: Change, x: Point) -> Point:
        return jax.tree.map(lambda leaf: leaf[change.order], x)

    def by_component(self, values: Array) -> tuple[Array, int]:
        return values.reshape(self.size, -1), 0

    def table(self, features: Array) -> Array:
        if isinstance(self.factor, Torus):  # It lists all the cosines, and then all the sines.
            return features.reshape(2, -1).T
        return features.reshape(self.size, -1)

    def pooled_law(self, mean: Array, scale: Array) -> tuple[Array, Array]:
        if isinstance(self.factor, Simplex):  # Its coordinates are the log odds against the last.
            return Pairs(self.factor).pooled_law(mean, scale)
        return super().pooled_law(mean, scale)

    def costs(self, x: Point, near: Point, weights: Weights) -> Array:
        """(place, component) The separation of each component of x from each of `near`."""
        component, ours, weights = self._in_rows(x, weights)
        _, theirs, _ = self._in_rows(near, None)

        def at_place(there: Point, weights: Weights) -> Array:
            return jax.vmap(lambda one: separation(component, one, there, weights))(ours)

        return jax.vmap(at_place)(theirs, weights)

    def scores(self, x: Point, weights: Weights) -> Array:
        """(component, score) By which to put them in order."""
        component, ours, weights = self._in_rows(x, weights)

        def of_component(one: Point, weights: Weights) -> Array:
            return scores(component, component.reported_copy(one, None, weights), weights)

        return jax.vmap(of_component)(ours, weights)

    def split(self, x: Point, source: Array, moved: Array, towards: Array, step: Array) -> Point:
        """As `Components.split`. Proportions are shared between the two."""
        if isinstance(self.factor, Simplex):
            return x.at[jnp.stack([source, moved])].set((x[source] + x[moved]) / 2)

        def as_copy_of(component: Array) -> Point:
            return jax.tree.map(lambda leaf: leaf.at[moved].set(leaf[component]), x)

        base = as_copy_of(source)
        return self.factor.exp_at(base, step * self.factor.log_at(base, as_copy_of(towards)))

    def _in_rows(self, x: Point, weights: Weights) -> tuple[Space, Point, Weights]:
        """The space of one component, and the point and the weights with a row for each."""
        factor = self.factor
        if isinstance(factor, Power):
            rest = factor.shape[1:]
            return (Power(factor.space, *rest) if rest else factor.space), x, weights
        rows = factor.lift(x).reshape(self.size, -1)
        component = Torus(1) if isinstance(factor, Torus) else Euclidean(rows.shape[1])
        return component, rows, None if weights is None else weights.reshape(rows.shape)


class Columns(Role):
    """The components are the columns of a matrix, each up to its sign."""

    wanted = "be Stiefel(n, k), SO(k) or Euclidean(n, k)"

    @property
    def size(self) -> int | None:
        is_matrix = isinstance(self.factor, Euclidean) and len(self.factor.shape) == 2
        is_frame = isinstance(self.factor, Stiefel | SO)
        return self.factor.template.shape[1] if is_matrix or is_frame else None

    def changed(self, change: Change, x: Array) -> Array:
        return x[:, change.order] * change.signs[None]

    def by_component(self, values: Array) -> tuple[Array, int]:
        # A frame has one weight in all.
        return values.reshape(-1, 1 if self.factor.compact else self.size), 1

    def table(self, features: Array) -> Array:
        return features.reshape(-1, self.size).T

    def _centre(self, means: Array, axis: int) -> Array:
        return jnp.zeros_like(means)

    def overlaps(self, x: Array, near: Array, weights: Weights) -> Array:
        """(place, component) Twice this, with a sign, is all that a change adds to `separation`."""
        return matmul(self.in_deviations(near, weights).T, self.in_deviations(x, weights))

    def in_deviations(self, x: Array, weights: Weights) -> Array:
        """The entries, each over its standard deviation."""
        return x if weights is None else x * jnp.sqrt(self.by_component(weights)[0])


class Pairs(Role):
    """The components are on each of the first two axes, as in a matrix of transitions."""

    wanted = "be Power(Simplex(k), k), Positive(k, k) or Euclidean(k, k)"

    @property
    def size(self) -> int | None:
        factor = self.factor
        is_rows = isinstance(factor, Power) and isinstance(factor.space, Simplex)
        if not (is_rows or isinstance(factor, Euclidean | Positive)):
            return None
        shape = factor.template.shape
        return shape[0] if len(shape) == 2 and shape[0] == shape[1] else None

    def changed(self, change: Change, x: Array) -> Array:
        return x[change.order][:, change.order]

    def by_component(self, values: Array) -> tuple[Array, int]:
        return values.ravel(), 0

    def table(self, features: Array) -> Array:
        return jnp.sort(features.reshape(self.size, self.size), axis=1)


def _is_array(space: Space) -> bool:
    """Whether it has a first axis, and stays the same if the entries along that are reordered."""
    if not isinstance(space, Euclidean | Positive | Simplex | Torus | Interval):
        return False
    if not (shape := space.template.shape):
        return False
    bounds = (space.low, space.high) if isinstance(space, Interval) else ()
    return all(np.ptp(np.broadcast_to(bound, shape), axis=0).max() == 0 for bound in bounds)
