"""A mixture of Student's t laws, each in the chart round its own base.

Bridge sampling and the jumps between modes both need its draws and its exact density. A t law has
some mass beyond the cut locus, and on a `Quotient` nearer to another copy of its base. A draw there
is not *covered*, and counts as a point at which the user's density is zero. So the density here
integrates to less than 1, and yet both methods are exact.

Functions take one position, or one draw's numbers.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from homjax.backend import product, row
from homjax.dynamics.hamiltonian import LogDensity
from homjax.spaces import chart
from homjax.spaces.base import Position, Space
from homjax.spaces.separation import Weights

FREEDOM = 12  # degrees of it, and one more for each dimension

# In standard deviations. Passing the cut locus, or changing copy, moves coordinates by more.
_SAME_POINT, _SAME_COPY = 0.05, 1e-3
_ROUNDING = 100  # epsilons


class Component(NamedTuple):
    """The law of the coordinates `mean + root @ z` round a base, for a standard t vector z.

    On a `Quotient` the base must be in general position, so that no two of its copies tie.
    """

    base: Position
    mean: Array  # (dim,)
    root: Array  # (dim, dim) and lower triangular, or (dim,) for a diagonal
    inverse_root: Array

    @property
    def log_determinant(self) -> Array:
        """Of the root."""
        return jnp.sum(jnp.log(self.root if self.root.ndim == 1 else jnp.diagonal(self.root)))

    @property
    def deviations(self) -> Array:
        """Of each coordinate, roughly."""
        return self.root if self.root.ndim == 1 else jnp.linalg.norm(self.root, axis=1)

    def coloured(self, z: Array) -> Array:
        return self.mean + _times(self.root, z)

    def whitened(self, v: Array) -> Array:
        return _times(self.inverse_root, v - self.mean)


class Mixture(NamedTuple):
    """A table of components. The rows that are not in use come last, and cost nothing."""

    components: Component  # on a leading axis
    log_shares: Array  # (component,): −inf in a row that is not in use
    weights: Weights  # by which a `Quotient` measures nearness to a base

    @property
    def size(self) -> Array:
        """The number of rows in use."""
        return (self.log_shares > -math.inf).sum(axis=-1, dtype="int32")


def num_normals(space: Space) -> int:
    """How many normal numbers make one t vector."""
    return space.dim + _freedom(space)


def student(space: Space, normals: Array) -> Array:
    """A standard t vector."""
    return normals[: space.dim] * jax.lax.rsqrt(jnp.mean(normals[space.dim :] ** 2))


def choose(log_weights: Array, uniform: Array) -> Array:
    """An index, with chances in proportion to some weights. It never has a weight of zero."""
    totals = jnp.cumsum(jnp.exp(log_weights - jnp.max(log_weights)))
    return jnp.argmax(totals >= uniform * totals[-1]).astype(jnp.int32)


def aligned(space: Space, base: Position, Q: Position, weights: Weights) -> Position:
    """The copy of Q that is nearest to a base."""
    if not space.aligns:
        return Q
    return space.lift(space.align(space.point(Q), space.point(base), weights))


def position(
    space: Space, component: Component, weights: Weights, z: Array
) -> tuple[Position, Array]:
    """Where a component puts a standard t vector, and whether that is covered."""
    v, base = component.coloured(z), component.base
    Q, _ = chart.position(space, base, v)
    found = chart.coordinates(space, base, Q)
    # Far from the origin, rounding alone may move a point by more than `agree` allows.
    is_same = jnp.abs(found - v) < _SAME_POINT * component.deviations
    covered = chart.agree(jnp.where(is_same, v, found), v)
    if space.aligns:
        nearest = chart.coordinates(space, base, aligned(space, base, Q, weights))
        slack = _SAME_COPY * component.deviations + _ROUNDING * jnp.finfo(v.dtype).eps
        covered &= jnp.all(jnp.abs(nearest - found) < slack)
    return Q, covered


def standardised(space: Space, component: Component, weights: Weights, Q: Position) -> Array:
    """The inverse of `position`."""
    nearest = aligned(space, component.base, Q, weights)
    return component.whitened(chart.coordinates(space, component.base, nearest))


def log_terms(space: Space, mixture: Mixture, Q: Position) -> Array:
    """(component,): the log of each one's share times its density, or −inf if it has none at Q.

    The density refers to the space's measure, but for the factor of `chart.log_constant`. On a
    `Quotient` it is that of all the copies of Q together.
    """

    def with_term(index: Array, terms: Array) -> Array:
        component = row(mixture.components, index)
        nearest = aligned(space, component.base, Q, mixture.weights)
        v = chart.coordinates(space, component.base, nearest)
        measure = space.log_volume(None, nearest) + chart.log_stretch(space, v)
        in_chart = _log_student(space, component.whitened(v)) - component.log_determinant
        return terms.at[index].set(in_chart - measure)

    terms = jax.lax.fori_loop(0, mixture.size, with_term, jnp.zeros_like(mixture.log_shares))
    return jnp.where(jnp.isnan(terms), -jnp.inf, terms) + mixture.log_shares


def evaluate_in_chart(
    space: Space, logdensity: LogDensity, base: Position, v: Array
) -> tuple[Array, Array]:
    """The log density of the coordinates, but for `chart.log_constant`, and the user's own."""
    Q, volume = chart.position(space, base, v)
    value = logdensity(space.point(Q)).astype(float)
    return value + volume + chart.log_stretch(space, v), value


def _freedom(space: Space) -> int:
    """With a fixed number, the radius of a t would seldom be that of a normal law's thin shell."""
    return FREEDOM + space.dim


def _log_student(space: Space, z: Array) -> Array:
    dim, freedom = space.dim, _freedom(space)
    constant = math.lgamma((freedom + dim) / 2) - math.lgamma(freedom / 2)
    constant -= dim / 2 * math.log(freedom * math.pi)
    return constant - (freedom + dim) / 2 * jnp.log1p(jnp.sum(z**2) / freedom)


def _times(matrix: Array, vector: Array) -> Array:
    return matrix * vector if matrix.ndim == 1 else product(matrix, vector)
