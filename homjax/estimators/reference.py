"""Draws of the law that `log_normalizer` starts from."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from homjax.arguments import is_traced
from homjax.estimators.reweighting import nan_unless
from homjax.runtime.context import callers_context
from homjax.runtime.guard import guarded_jit
from homjax.runtime.tracing import Traced
from homjax.sampling.target import REFERENCE_FORM
from homjax.spaces.base import Point, Space
from homjax.spaces.membership import accept_points


def uniform_draws(space: Space, key: Array, count: int) -> Point:
    """`count` draws of the default reference."""
    if not space.compact:
        raise ValueError(
            f"reference is missing, and {space!r} has no uniform law to start from. "
            f"{REFERENCE_FORM}"
        )
    return _uniform(space, count, key)


def reference_draws(draw: Callable[[Array], Any], space: Space, key: Array, count: int) -> Point:
    """`count` draws of a user's reference."""

    def point(key: Array) -> Point:
        with callers_context():
            x = draw(key)
        x = space.as_points(x, "reference's draw")
        if batch := space.batch_shape(x):
            raise ValueError(f"reference's draw has leading axes {batch}. {REFERENCE_FORM}")
        return x

    return jax.lax.stop_gradient(jax.vmap(point)(jax.random.split(key, count)))


def accept_draws(points: Point, logdensity: Traced, space: Space) -> Point:
    """A reference's draws, if they lie on the space and its density is finite at them."""
    points = accept_points(space, points, "reference's draw")
    ok = _is_finite(jax.lax.stop_gradient(logdensity), points)
    if not is_traced(ok) and not ok:
        raise ValueError(
            f"reference's logdensity is not finite at some of its own draws. {REFERENCE_FORM}"
        )
    return nan_unless(ok, points)


@guarded_jit
def _is_finite(logdensity: Traced, points: Point) -> Array:
    return jnp.all(jnp.isfinite(jax.vmap(logdensity)(points)))


@functools.partial(guarded_jit, static_argnums=(0, 1), differentiable=False)
def _uniform(space: Space, count: int, key: Array) -> Point:
    return jax.vmap(space.random)(jax.random.split(key, count))
