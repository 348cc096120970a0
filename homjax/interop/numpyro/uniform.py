"""The uniform distribution on a compact space."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from numpyro.distributions import Distribution, constraints

from homjax.arguments import is_traced
from homjax.interop.numpyro.supports import support_of
from homjax.spaces.base import Space
from homjax.spaces.product import as_space


class Uniform(Distribution):
    """The invariant distribution on a compact space: Haar measure, on a group.

    `numpyro.sample("R", Uniform(homjax.SO(3)))` declares a rotation, and `numpyro.factor` gives it
    any other prior. `log_prob` refers to area on a sphere and to length on a circle, as NumPyro's
    directional distributions do, so it can be mixed with them. On other spaces it is 0.
    """

    pytree_aux_fields = ("space",)

    def __init__(self, space: Space, *, validate_args: bool | None = None) -> None:
        self.space = as_space(space)
        if not isinstance(self.space.template, jax.ShapeDtypeStruct):
            raise TypeError(
                f"space {self.space!r} is a product, but a site holds one array. Give each factor "
                "a site of its own."
            )
        if not self.space.compact:
            raise ValueError(
                f"space {self.space!r} is not compact, so it has no uniform distribution. Use one "
                "of NumPyro's distributions for this site, or homjax.sample for the model."
            )
        super().__init__((), self.space.template.shape, validate_args=validate_args)

    @property
    def support(self) -> constraints.Constraint:
        return support_of(self.space)[0]

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        keys = jax.random.split(key, math.prod(sample_shape))
        return jax.vmap(self.space.random)(keys).reshape(self.shape(sample_shape))

    def log_prob(self, value: Any, intermediates: Any = None) -> Array:
        # Traced values go unchecked: the sampler's are on the space, and a check costs a step.
        if self._validate_args and not is_traced(value):
            self._validate_sample(jnp.asarray(value))
        batch = jnp.shape(value)[: jnp.ndim(value) - self.event_dim]
        return jnp.full(batch, 0.0 - support_of(self.space)[1])
