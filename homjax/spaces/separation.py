"""Squared distances along straight lines, by which a `Quotient` tells its copies apart.

They are far cheaper than distances along geodesics. A point falls into *parts* that each have one
unit: a number of an array, a whole direction or rotation, or a pose's translation. Each part may
have a weight, one over its variance, and then the user's units do not matter. The weights of a
space are a pytree like it, with one array (..., part) for each factor. None weighs all parts alike.
"""

import functools
from typing import TypeAlias

import jax
import jax.numpy as jnp
from jax import Array

from homjax.backend import PyTree
from homjax.linalg.products import adjoint, as_real, matmul, squared_norm
from homjax.spaces.base import Point, Space
from homjax.spaces.flat import Flat, Torus
from homjax.spaces.homogeneous import Homogeneous
from homjax.spaces.power import Power
from homjax.spaces.product import Product
from homjax.spaces.rigid import SE
from homjax.spaces.spd import SPD
from homjax.spaces.sphere import ComplexProjective, RealProjective
from homjax.spaces.stiefel import Grassmann

Weights: TypeAlias = PyTree


def weights_round(space: Space, x: Point, cloud: Point) -> Weights:
    """The weights by which some points, on a leading axis, lie one unit from x in each part."""
    return jax.tree.map(lambda logs: jnp.exp(-logs), log_variances(space, x, cloud))


@functools.singledispatch
def separation(space: Space, x: Point, y: Point, weights: Weights = None) -> Array:
    """The weighted sum of the squared distances between the parts of two points."""
    squares = _squares(space, x, y)
    return jnp.sum(squares if weights is None else weights * squares)


@functools.singledispatch
def log_variances(space: Space, x: Point, cloud: Point) -> Weights:
    """Of each part, from a median, since a few points of the cloud may be of another copy."""
    squares = jnp.median(jax.vmap(lambda y: _squares(space, x, y))(cloud), axis=0)
    return jnp.log(jnp.where(squares > jnp.finfo(squares.dtype).tiny, squares, 1))


@functools.singledispatch
def scores(space: Space, x: Point, weights: Weights) -> Array:
    """Numbers, in standard deviations, by which to put copies in order as a dictionary does.

    A direction or a rotation is first scored by how near it is to the origin.
    """
    entries = (_parts(space, x) * jnp.sqrt(weights)[:, None]).ravel()
    if not (space.compact or isinstance(space, SE)):
        return entries
    return jnp.append(-jnp.sqrt(weights * _squares(space, x, space.origin)), entries)


def _parts(space: Space, x: Point) -> Array:
    """Smooth functions of a point, on axes (part, entry)."""
    if isinstance(space, Homogeneous):  # Its `lift` is a search.
        return as_real(x)[None]
    if isinstance(space, SE):
        rotation, translation = x[:-1, :-1].ravel(), x[:-1, -1]
        return jnp.stack([rotation, jnp.pad(translation, (0, rotation.size - space.n))])
    features = space.features(space.lift(x))
    if isinstance(space, Flat | SPD):
        return features[:, None]
    return features.reshape(2, -1).T if type(space) is Torus else features[None]


def _squares(space: Space, x: Point, y: Point) -> Array:
    if isinstance(space, RealProjective | ComplexProjective | Grassmann):
        X, Y = x.reshape(space.columns), y.reshape(space.columns)
        return squared_norm(X - matmul(Y, matmul(adjoint(Y), X)))[None]
    return squared_norm(_parts(space, x) - _parts(space, y), axis=1)


@separation.register
def _(space: Product, x: Point, y: Point, weights: Weights = None) -> Array:
    each = map(separation, space.factors, *map(space._parts, (x, y, weights)))
    return sum(each, jnp.zeros(()))


@log_variances.register
def _(space: Product, x: Point, cloud: Point) -> Weights:
    return space.tree.unflatten(map(log_variances, space.factors, *map(space._parts, (x, cloud))))


@scores.register
def _(space: Product, x: Point, weights: Weights) -> Array:
    return jnp.concatenate(list(map(scores, space.factors, *map(space._parts, (x, weights)))))


@separation.register
def _(space: Power, x: Point, y: Point, weights: Weights = None) -> Array:
    return jnp.sum(space._batched(functools.partial(separation, space.space))(x, y, weights))


@log_variances.register
def _(space: Power, x: Point, cloud: Point) -> Weights:
    by_copy = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, len(space.shape)), cloud)
    return space._batched(functools.partial(log_variances, space.space))(x, by_copy)


@scores.register
def _(space: Power, x: Point, weights: Weights) -> Array:
    return space._batched(functools.partial(scores, space.space))(x, weights).ravel()
