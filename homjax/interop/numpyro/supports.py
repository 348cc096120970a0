"""Which of NumPyro's supports is which space."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from numpyro.distributions import constraints

from homjax.spaces.base import Space
from homjax.spaces.flat import Torus
from homjax.spaces.power import Power
from homjax.spaces.sphere import Sphere


class OnSpace(constraints.Constraint):
    """The support of a distribution on a space that NumPyro has no name for."""

    def __init__(self, space: Space) -> None:
        self.space = space

    @property
    def event_dim(self) -> int:
        return self.space.template.ndim

    def __call__(self, x: Any) -> Array:
        return self.space.contains(x)

    def __repr__(self) -> str:
        return f"OnSpace({self.space!r})"

    def feasible_like(self, prototype: Any) -> Array:
        return jnp.broadcast_to(self.space.random(jax.random.key(0)), jnp.shape(prototype))

    def tree_flatten(self) -> tuple:
        return (), ((), {"space": self.space})

    def eq(self, other: object, static: bool = False) -> bool:
        return isinstance(other, OnSpace) and self.space == other.space


def support_of(space: Space) -> tuple[constraints.Constraint, float]:
    """The support for a compact space, and the log of the total mass of its base measure.

    NumPyro's own densities refer to area on spheres and to length on circles, and a mixture is
    right only if its components agree. On other spaces the mass is 1.
    """
    if isinstance(space, Power):
        support, log_mass = support_of(space.space)
        return constraints.independent(support, len(space.shape)), math.prod(space.shape) * log_mass
    if isinstance(space, Sphere):
        half = (space.n + 1) / 2
        return constraints.sphere, math.log(2) + half * math.log(math.pi) - math.lgamma(half)
    if isinstance(space, Torus):
        return constraints.independent(constraints.circular, 1), space.n * math.log(2 * math.pi)
    return OnSpace(space), 0.0


def space_of(support: constraints.Constraint, shape: tuple[int, ...]) -> Space | None:
    """The space of a site's whole value, or None if NumPyro's transform is to serve."""
    while isinstance(support, constraints.independent):
        support = support.base_constraint
    space: Space
    if support is constraints.circular:
        return Torus(math.prod(shape))
    if support is constraints.sphere:
        space = Sphere(shape[-1] - 1)
    elif isinstance(support, OnSpace):
        space = support.space
    else:
        return None
    copies = shape[: len(shape) - space.template.ndim]
    return Power(space, *copies) if copies else space
