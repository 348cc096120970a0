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
_POINT_ERROR, _SUM_ERROR, _VALUE_ERROR = 100, 2, 4
_MARGIN = 3  # over the largest change that the roundings made
_NEGLIGIBLE = 300  # epsilons, of a log density whose terms are about 1


def is_ambiguous(space: Space, logdensity: Traced, start: Array) -> Array:
    """At a start, which is a row, or at random points.

    The density's own rounding is measured, by rounding the point and its sums differently. A bound
    from the size of the value would grow with the data, until it hid the priors.
    """
    eps = float(jnp.finfo(start.dtype).eps)
    errors = jnp.asarray(eps * fixed_normal(_ROUNDINGS, start.size + NUM_FACTORS), start.dtype)

    def values(x: Point) -> Array:
        rows = to_rows(space, space.lift(x))

        def value(errors: Array) -> Array:
            Q = from_rows(space, rows * (1 + _POINT_ERROR * errors[NUM_FACTORS:]))
            factors = 1 + _SUM_ERROR * errors[:NUM_FACTORS]
            return perturbed(logdensity, factors, space.point(space.restore(Q))).astype(float)

        return jax.vmap(value)(errors)

    def differs(number: Array, key: Array) -> Array:
        point_key, label_key = jax.random.split(key)
        x = select(number % 2 == 0, space.point(from_rows(space, start)), space.random(point_key))
        both = jax.tree.map(lambda *two: jnp.stack(two), x, space.relabel(label_key, x))
        seen = jax.vmap(values)(both)  # (array, rounding)
        finite = jnp.where(jnp.isfinite(seen), seen, 0)
        rounding = _MARGIN * jnp.max(jnp.ptp(finite, axis=1))
        rounding += eps * (_VALUE_ERROR * jnp.max(jnp.abs(finite)) + _NEGLIGIBLE)
        return jnp.all(jnp.abs(seen[0, :, None] - seen[1, None]) > rounding)

    keys = jax.random.split(jax.random.key(0, impl=GENERATOR), _RELABELLINGS)
    return jnp.any(jax.lax.map(lambda item: differs(*item), (jnp.arange(_RELABELLINGS), keys)))
