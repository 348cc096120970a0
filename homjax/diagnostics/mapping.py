"""A user's function at every draw, in bounded memory."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from homjax.arguments import is_traced, prng_key
from homjax.backend import PyTree
from homjax.diagnostics.variables import is_finer_than_jax, pick, precision_of
from homjax.runtime.context import callers_context, standard_context
from homjax.runtime.guard import guarded_jit
from homjax.runtime.jaxprs import equations
from homjax.runtime.meshes import unsplit
from homjax.runtime.signature import checksum
from homjax.runtime.tracing import Traced, trace
from homjax.spaces import chart
from homjax.spaces.base import Point, Space
from homjax.spaces.membership import accept_points
from homjax.spaces.separation import weights_round

_MOST_DRAWS = 512  # at a time
_MOST_VALUES = 2**22  # of one intermediate array, over those draws
_RETRACES_IF_SUSPECT = 24  # Discrete noise may well come out the same a few times.
_CLOUD = 256  # draws, from which to find a centre


class _Draw(NamedTuple):
    """All that `trace` reads of a space."""

    template: PyTree


def map_draws(
    function: Callable[[PyTree], PyTree], draws: PyTree, axes: int = 2, name: str = "function"
) -> PyTree:
    """`function` of each draw, over the leading `axes`. `name` is what errors call it.

    One that JAX cannot trace, or that draws noise from elsewhere, is called on each draw in turn.
    """
    return _in_own_precision(functools.partial(_map, function, axes, name, None), draws)


def simulate_draws(
    key: Array, simulate: Callable[[Array, PyTree], PyTree], draws: PyTree, axes: int
) -> PyTree:
    """`simulate(key, draw)` of each draw, each with a key of its own."""
    if not callable(simulate):
        raise TypeError(f"simulate must be a function of a key and a point, not {simulate!r}.")
    keys = jax.random.split(prng_key(key), jax.tree.leaves(draws)[0].shape[:axes])
    each = functools.partial(_map, lambda pair: simulate(*pair), axes, "simulate", _ignores_key)
    return _in_own_precision(each, (keys, draws))


def _in_own_precision(function: Callable[[PyTree], PyTree], draws: PyTree) -> PyTree:
    """Draws in a finer precision than JAX is set to give NumPy arrays, as `load` does."""
    with standard_context(), precision_of(draws):
        values = function(unsplit(draws))
    return jax.device_get(values) if is_finer_than_jax(draws) else values


def _map(
    function: Callable[[PyTree], PyTree],
    axes: int,
    name: str,
    is_suspect: Callable[[Traced], bool] | None,
    draws: PyTree,
) -> PyTree:
    shape = jax.tree.leaves(draws)[0].shape[:axes]

    def like(leaf: Array) -> jax.ShapeDtypeStruct:
        dtype = jax.dtypes.canonicalize_dtype(leaf.dtype, allow_extended_dtype=True)
        return jax.ShapeDtypeStruct(leaf.shape[axes:], dtype)

    def traced() -> Traced:
        with callers_context():
            return trace(function, cast(Space, _Draw(jax.tree.map(like, draws))), name)

    try:
        first = traced()
    except TypeError as error:
        if is_traced(draws) or not isinstance(error.__cause__, jax.errors.JAXTypeError):
            raise
        values = _in_turn(function, shape, draws, jax.device_get)
    else:
        # Noise that is drawn during a trace would be the same at every draw.
        retraces = _RETRACES_IF_SUSPECT if is_suspect and is_suspect(first) else 1
        if all(_same(first, traced()) for _ in range(retraces)):
            values = _in_batches(shape, first, draws)
        elif is_traced(draws, jax.device_put(0)):
            raise TypeError(
                f"{name} draws noise that JAX cannot see, as from NumPy, so under a transformation "
                "every draw would get the same. Use result.predict, and its key with jax.random."
            )
        else:
            values = _in_turn(function, shape, draws, jax.device_put)
    if not jax.tree.leaves(values):
        raise ValueError(f"{name} returned no array, so there is nothing to summarise. Return one.")
    return values


def _in_turn(
    function: Callable[[PyTree], PyTree], shape: tuple[int, ...], draws: PyTree, place: Callable
) -> PyTree:
    """`place` makes the arrays of a draw NumPy's or JAX's."""
    draws = jax.device_get(draws)
    each = [function(place(pick(draws, index))) for index in np.ndindex(shape)]
    return jax.tree.map(lambda *xs: np.reshape(xs, shape + np.shape(xs[0])), *each)


def _same(first: Traced, second: Traced) -> bool:
    pairs = zip(first.data, second.data, strict=False)
    return first.code == second.code and all(
        a is b or is_traced(a, b) or checksum(a) == checksum(b) for a, b in pairs
    )


def _ignores_key(simulate: Traced) -> bool:
    jaxpr = simulate.code.jaxpr
    read = [*(atom for equation in jaxpr.eqns for atom in equation.invars), *jaxpr.outvars]
    key = [*jaxpr.constvars, *jaxpr.invars][len(simulate.data)]
    return not any(atom is key for atom in read)


def as_points_of(space: Space, values: PyTree, lp: Array) -> Point:
    """Values at draws of log density `lp`, as points of `space`. Only NaN may lie off it."""
    return _in_own_precision(functools.partial(_as_points, space, lp), values)


def _as_points(space: Space, lp: Array, values: PyTree) -> Point:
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
        worst: tuple = np.unravel_index(np.argmax(errors), errors.shape)
        if errors[worst] != 0:
            accept_points(space, pick(jax.device_get(points), worst), "f(x)")
    return _aligned(space, points, lp) if space.aligns else points


@functools.partial(guarded_jit, static_argnums=(0,))
def _aligned(space: Space, points: Point, lp: Array) -> Point:
    """Each point as its copy nearest to the centre of the chain that went highest."""

    def of_run(points: Point, lp: Array) -> Point:
        chain, draw = jnp.unravel_index(jnp.argmax(lp), lp.shape)
        best = pick(points, (chain, draw))
        cloud = pick(points, (chain, np.arange(_CLOUD) * lp.shape[1] // _CLOUD))
        weights = weights_round(space, best, cloud)
        cloud = jax.vmap(lambda x: space.align(x, best, weights))(cloud)
        weights = weights_round(space, best, cloud)

        base = space.lift(best)
        steps = jax.vmap(lambda x: chart.coordinates(space, base, space.lift(x)))(cloud)
        centre, _ = chart.position(space, base, jnp.nan_to_num(jnp.nanmean(steps, axis=0)))
        near = space.reported_copy(space.point(centre), None, weights)
        return map_draws(lambda x: space.align(x, near, weights), points)

    for _ in lp.shape[:-2]:
        of_run = jax.vmap(of_run)
    return of_run(points, lp)


@functools.partial(guarded_jit, static_argnums=(0,))
def _in_batches(shape: tuple[int, ...], function: Traced, draws: PyTree) -> PyTree:
    count = math.prod(shape)
    arrays = (result.aval for step in equations(function.code.jaxpr) for result in step.outvars)
    largest = max([1, *(getattr(array, "size", 1) for array in arrays)])
    most = min(_MOST_DRAWS, max(_MOST_VALUES // largest, 1))
    # With a divisor there is no last, shorter batch to compile, and no padding to copy away.
    size = next(size for size in range(most, 0, -1) if count % size == 0)
    batches = jax.tree.map(lambda x: x.reshape(count // size, size, *x.shape[len(shape) :]), draws)
    values = jax.lax.map(jax.vmap(function), batches)
    return jax.tree.map(lambda x: x.reshape(*shape, *x.shape[2:]), values)
