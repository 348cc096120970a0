"""A user's function at every draw, in bounded memory."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from homjax.arguments import is_traced, prng_key
from homjax.diagnostics.variables import pick
from homjax.runtime.context import callers_context, standard_context
from homjax.runtime.guard import guarded_jit
from homjax.runtime.jaxprs import equations
from homjax.runtime.tracing import Traced, trace
from homjax.spaces.base import Point, Space
from homjax.spaces.membership import accept_points

_MOST_DRAWS = 512  # at a time
_MOST_VALUES = 2**22  # of one intermediate array, over those draws


class _Draw(NamedTuple):
    """All that `trace` reads of a space."""

    template: Any


@standard_context()
def map_draws(
    function: Callable[[Any], Any], draws: Any, axes: int = 2, name: str = "function"
) -> Any:
    """`function` of each draw, over the leading `axes`. `name` is what errors call it.

    A function that JAX cannot trace is called on each draw in turn.
    """
    shape = jax.tree.leaves(draws)[0].shape[:axes]

    def like(leaf: Any) -> jax.ShapeDtypeStruct:
        dtype = jax.dtypes.canonicalize_dtype(leaf.dtype, allow_extended_dtype=True)
        return jax.ShapeDtypeStruct(leaf.shape[axes:], dtype)

    draw: Any = _Draw(jax.tree.map(like, draws))
    try:
        with callers_context():
            traced = trace(function, draw, name)
    except TypeError as error:
        if is_traced(draws) or not isinstance(error.__cause__, jax.errors.JAXTypeError):
            raise
        draws = jax.device_get(draws)
        each = [function(jax.tree.map(lambda x, i=i: x[i], draws)) for i in np.ndindex(shape)]
        values = jax.tree.map(lambda *xs: np.reshape(xs, shape + np.shape(xs[0])), *each)
    else:
        values = _in_batches(shape, traced, draws)
    if not jax.tree.leaves(values):
        raise ValueError(f"{name} returned no array, so there is nothing to summarise. Return one.")
    return values


def simulate_draws(key: Array, simulate: Callable[[Array, Any], Any], draws: Any, axes: int) -> Any:
    """`simulate(key, draw)` of each draw, each with a key of its own."""
    if not callable(simulate):
        raise TypeError(f"simulate must be a function of a key and a point, not {simulate!r}.")
    keys = jax.random.split(prng_key(key), jax.tree.leaves(draws)[0].shape[:axes])
    return map_draws(lambda pair: simulate(*pair), (keys, draws), axes, "simulate")


@standard_context()
def as_points_of(space: Space, values: Any, lp: Array) -> Point:
    """Values at draws of log density `lp`, as points of `space`. Only NaN may lie off it."""
    points, axes = space.as_points(values, "f(x)"), lp.ndim
    if extra := space.batch_shape(points)[axes:]:
        raise ValueError(f"f returned {extra} points of {space!r}. Pass a Power of it as space.")
    if len(space.batch_shape(points)) < axes:
        raise ValueError(
            f"f returned too few entries for a point of {space!r}. Pass its own space."
        )
    if not is_traced(points, jax.device_put(0)):

        def error(x: Point) -> Array:
            finite = jnp.array([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(x)]).all()
            return jnp.where(finite, space.distance_off(x), 0)

        errors = np.asarray(map_draws(error, points, axes))
        worst: Any = np.unravel_index(np.argmax(errors), errors.shape)
        if errors[worst] != 0:
            accept_points(space, pick(jax.device_get(points), worst), "f(x)")
    return _aligned(space, points, lp) if space.aligns else points


@functools.partial(guarded_jit, static_argnums=(0,))
def _aligned(space: Space, points: Point, lp: Array) -> Point:
    """Each point as its copy that is nearest to the highest of its run."""

    def of_run(points: Point, lp: Array) -> Point:
        best = pick(points, jnp.unravel_index(jnp.argmax(lp), lp.shape))
        return map_draws(lambda x: space.align(x, best), points)

    for _ in lp.shape[:-2]:
        of_run = jax.vmap(of_run)
    return of_run(points, lp)


@functools.partial(guarded_jit, static_argnums=(0,))
def _in_batches(shape: tuple[int, ...], function: Traced, draws: Any) -> Any:
    count = math.prod(shape)
    arrays = (result.aval for step in equations(function.code.jaxpr) for result in step.outvars)
    largest = max([1, *(getattr(array, "size", 1) for array in arrays)])
    most = min(_MOST_DRAWS, max(_MOST_VALUES // largest, 1))
    # With a divisor there is no last, shorter batch to compile, and no padding to copy away.
    size = next(size for size in range(most, 0, -1) if count % size == 0)
    batches = jax.tree.map(lambda x: x.reshape(count // size, size, *x.shape[len(shape) :]), draws)
    values = jax.lax.map(jax.vmap(function), batches)
    return jax.tree.map(lambda x: x.reshape(*shape, *x.shape[2:]), values)
