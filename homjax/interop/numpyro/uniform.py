"""The uniform distribution on a compact or bounded space."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from numpyro.distributions import LKJ, Distribution, constraints

from homjax.arguments import is_traced
from homjax.data import unwrapped
from homjax.interop.numpyro.supports import as_site_space, forgiving, support_of
from homjax.spaces.base import Space
from homjax.spaces.correlation import Correlation
from homjax.spaces.interval import Interval
from homjax.spaces.operands import FORGIVEN
from homjax.spaces.power import Power

PROPER = (
    "Give the site a proper prior: to_numpyro(TangentNormal(space, mean, covariance)) on SE(n), "
    "SPD(n) or Hyperbolic(n), and one of NumPyro's distributions on a flat space."
)


class Uniform(Distribution):
    """The invariant distribution on a compact space: Haar measure, on a group.

    `numpyro.sample("R", Uniform(homjax.SO(3)))` declares a rotation, and `numpyro.factor` gives it
    any other prior. `log_prob` refers to area on a sphere and to length on a circle, as NumPyro's
    directional distributions do, so it can be mixed with them. On other compact spaces it is 0.
    `Interval` and `Correlation` serve too, with Lebesgue measure, and it is -inf outside them.
    """

    pytree_aux_fields = ("space",)

    def __init__(self, space: Space, *, validate_args: bool | None = None) -> None:
        self.space = as_site_space(space)
        if math.isinf(support_of(self.space)[1]):
            raise ValueError(
                f"space {self.space!r} is not compact, so it has no uniform distribution. {PROPER} "
                "For a flat prior, which cannot be drawn from, use "
                "dist.ImproperUniform(homjax.interop.numpyro.support(space), (), shape)."
            )
        super().__init__((), self.space.template.shape, validate_args=validate_args)

    @property
    def support(self) -> constraints.Constraint:
        return forgiving(support_of(self.space)[0])

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        return _draw(key, self.space, tuple(sample_shape))

    def log_prob(self, value: Any, intermediates: Any = None) -> Array:
        value = unwrapped("value", value, matrices=self.event_dim >= 2)
        level = 0.0 - support_of(self.space)[1]
        # A compact space has no edge that a traced value could cross, and a check costs a step.
        if self.space.compact and is_traced(value):
            return jnp.full(jnp.shape(value)[: jnp.ndim(value) - self.event_dim], level)
        value = jnp.asarray(value, self.space.template.dtype)
        if self._validate_args and not is_traced(value):
            self._validate_sample(value)
        inside = self.support(value)
        if isinstance(getattr(self.space, "space", self.space), Correlation):
            inside = self.space.contains(value, FORGIVEN)  # NumPyro's own test forgives too little.
        return jnp.where(inside, level, -jnp.inf)


def _draw(key: Array, space: Space, batch: tuple[int, ...]) -> Array:
    shape = batch + space.template.shape
    if isinstance(space, Power):
        return _draw(key, space.space, batch + space.shape)
    if isinstance(space, Interval):
        low, high = (jnp.broadcast_to(bound, shape) for bound in (space.low, space.high))
        return jax.random.uniform(key, shape, minval=low, maxval=high)
    if isinstance(space, Correlation):
        return jnp.asarray(LKJ(space.n).sample(key, batch))
    return jax.vmap(space.random)(jax.random.split(key, math.prod(batch))).reshape(shape)
