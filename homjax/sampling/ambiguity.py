"""Whether a density tells apart two arrays for one point, such as two copies on a `Quotient`."""

import jax
import jax.numpy as jnp
from jax import Array

from homjax.backend import select
from homjax.dynamics.positions import from_rows, to_rows
from homjax.kernels.noise import GENERATOR, fixed_normal
from homjax.runtime.rounding import NUM_FACTORS, perturbed
from homjax.runtime.tracing import Traced
from homjax.spaces.base import Point, Space

_RELABELLINGS = 12
_ROUNDINGS = 4  # of each array
# In epsilons. The elements of a group are often typed in, and so are good to fewer digits.
_POINT_ERROR, _SUM_ERROR, _VALUE_ERROR = 100, 2, 8
_MARGIN = 3  # over the largest change that the roundings made
# Adding up in another order, as a loop over permuted entries does, makes errors that those do not
# show. They are allowed for only while they are too small to bias anything.
_ORDER_ERROR, _NEGLIGIBLE = 300, 0.1


def is_ambiguous(space: Space, logdensity: Traced, start: Array) -> Array:
    """At a start, which is a row, or at random points.

    The density's own rounding is measured, by rounding the point and its sums differently. A bound
    from the size of the value would grow with the data, until it hid the priors.
    """
    eps = float(jnp.finfo(start.dtype).eps)
    errors = jnp.asarray(eps * fixed_normal(_ROUNDINGS // 2, start.size + NUM_FACTORS), start.dtype)
    errors = jnp.concatenate([errors, -errors])

    def values(x: Point) -> Array:
        rows = to_rows(space, space.lift(x))

        def value(errors: Array) -> Array:
            of_sums, of_point = errors[:NUM_FACTORS], errors[NUM_FACTORS:]
            along = space.restore(from_rows(space, rows * (1 + _POINT_ERROR * of_point)))
            # A point is also an ulp or so off its space, where the density may be far steeper.
            Q = from_rows(space, to_rows(space, along) * (1 + eps * jnp.sign(of_point)))
            return perturbed(logdensity, 1 + _SUM_ERROR * of_sums, space.point(Q)).astype(float)

        return jax.vmap(value)(errors)

    def differs(number: Array, key: Array) -> Array:
        point_key, label_key = jax.random.split(key)
        x = select(number % 2 == 0, space.point(from_rows(space, start)), space.random(point_key))
        both = jax.tree.map(lambda *two: jnp.stack(two), x, space.relabel(label_key, x))
        seen = jax.vmap(values)(both)  # (array, rounding)
        finite = jnp.where(jnp.isfinite(seen), seen, 0)
        rounding = _MARGIN * jnp.max(jnp.ptp(finite, axis=1))
        size = eps * (1 + jnp.max(jnp.abs(finite)))
        rounding += _VALUE_ERROR * size + jnp.minimum(_ORDER_ERROR * size, _NEGLIGIBLE)
        return jnp.all(jnp.abs(seen[0, :, None] - seen[1, None]) > rounding)

    keys = jax.random.split(jax.random.key(0, impl=GENERATOR), _RELABELLINGS)
    return jnp.any(jax.lax.map(lambda item: differs(*item), (jnp.arange(_RELABELLINGS), keys)))
