"""Which of NumPyro's supports is which space."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy  # Its submodules load when first used.
from jax import Array
from numpyro.distributions import biject_to, constraints

from homjax.spaces.base import Space
from homjax.spaces.correlation import Correlation
from homjax.spaces.flat import Simplex, Torus
from homjax.spaces.interval import Interval
from homjax.spaces.operands import FORGIVEN
from homjax.spaces.ordered import Ordered
from homjax.spaces.power import Power
from homjax.spaces.product import as_space
from homjax.spaces.sphere import Sphere, log_area


class OnSpace(constraints.ParameterFreeConstraint):
    """The support of a distribution on a space that NumPyro has no name for."""

    def __init__(self, space: Space) -> None:
        self.space = space

    @property
    def event_dim(self) -> int:
        return self.space.template.ndim

    def __call__(self, x: Any) -> Array:
        return self.space.contains(x, FORGIVEN)

    def __repr__(self) -> str:
        return f"OnSpace({self.space!r})"

    def feasible_like(self, prototype: Any) -> Array:
        return jnp.broadcast_to(self.space.origin, jnp.shape(prototype))

    def tree_flatten(self) -> tuple:
        return (), ((), {"space": self.space})

    def eq(self, other: object, static: bool = False) -> bool:
        return isinstance(other, OnSpace) and self.space == other.space

    # NumPyro 0.19 does not derive these from `eq`.
    def __eq__(self, other: object) -> bool:
        return self.eq(other)

    def __hash__(self) -> int:
        return hash(self.space)


class _AnyAngle(type(constraints.circular)):  # type: ignore[misc]
    """The circle, on which an angle need not lie in [−π, π]."""

    def __call__(self, x: Any) -> Any:
        return abs(x) < math.inf


biject_to.register(_AnyAngle, lambda _: biject_to(constraints.circular))


class _Absolute(float):
    """A tolerance that stays as it is, when NumPyro scales it by the precision and the size."""

    def __mul__(self, _: Any) -> "_Absolute":
        return self


# NumPyro mixes distributions only if their supports have one type, so this cannot be a subclass.
_NEAR_SPHERE = object.__new__(type(constraints.sphere))
_NEAR_SPHERE.reltol = _Absolute(FORGIVEN)


def forgiving(constraint: constraints.Constraint) -> constraints.Constraint:
    """The support with all that homjax's densities accept, since a mixture gives the rest -inf."""
    if isinstance(constraint, constraints.independent):
        each = forgiving(constraint.base_constraint)
        return constraints.independent(each, constraint.reinterpreted_batch_ndims)
    if constraint is constraints.circular:
        return _AnyAngle()
    return _NEAR_SPHERE if constraint is constraints.sphere else constraint


def is_forgiving_circle(constraint: constraints.Constraint) -> bool:
    """Whether it is what `forgiving` makes of angles."""
    while isinstance(constraint, constraints.independent):
        constraint = constraint.base_constraint
    return isinstance(constraint, _AnyAngle)


def support(space: Space) -> constraints.Constraint:
    """The constraint for a site on a space: NumPyro's own, where it has one with the same measure.

    Use it as the `support` of your own distribution. For a flat prior on a space with no uniform
    law, write `dist.ImproperUniform(support(homjax.SE(3)), (), (4, 4))`.
    """
    return support_of(as_site_space(space))[0]


def as_site_space(space: Any) -> Space:
    """`space`, if its points are single arrays."""
    space = as_space(space)
    if not isinstance(space.template, jax.ShapeDtypeStruct):
        raise TypeError(
            f"space {space!r} is a product, but a site holds one array. Give each factor a site "
            "of its own."
        )
    return space


def support_of(space: Space) -> tuple[constraints.Constraint, float]:
    """The support for a space, and the log of the total mass of its base measure.

    NumPyro's own densities refer to area on spheres and to length on circles, and a mixture is
    right only if its components agree. On other compact spaces the mass is 1. It is infinite where
    there is no uniform law to offer.
    """
    if isinstance(space, Power):
        each, log_mass = support_of(space.space)
        return constraints.independent(each, len(space.shape)), math.prod(space.shape) * log_mass
    if isinstance(space, Sphere):
        return constraints.sphere, log_area(space.n)
    if isinstance(space, Torus):
        angles = (
            constraints.independent(constraints.circular, 1) if space.n else constraints.circular
        )
        return angles, space.dim * math.log(2 * math.pi)
    if isinstance(space, Interval):
        each, widths = constraints.interval(space.low, space.high), space.high - space.low
        log_mass = float(np.sum(np.broadcast_to(np.log(widths), space.shape)))
        return constraints.independent(each, len(space.shape)), log_mass
    if isinstance(space, Correlation):
        # k of the partial correlations z have the weight (1 − z²)^((k − 1)/2).
        k = np.arange(1, space.n)
        return constraints.corr_matrix, float(k @ scipy.special.betaln(0.5, (k + 1) / 2))
    if isinstance(space, Ordered):
        return constraints.ordered_vector, math.inf
    return OnSpace(space), 0.0 if space.compact else math.inf


def space_of(
    constraint: constraints.Constraint, shape: tuple[int, ...], reorderable: bool = False
) -> Space | None:
    """The space of a site's whole value, or None if NumPyro's transform is to serve.

    A `reorderable` one keeps the site's first axis. NumPyro's transform of a simplex does not.
    """
    while isinstance(constraint, constraints.independent):
        constraint = constraint.base_constraint
    space: Space
    if isinstance(constraint, type(constraints.circular)):
        if not reorderable:
            return Torus(math.prod(shape))
        space = Torus(*shape[-1:])
    elif reorderable and isinstance(constraint, type(constraints.simplex)) and shape[-1] > 1:
        space = Simplex(shape[-1])
    elif isinstance(constraint, type(constraints.sphere)):
        space = Sphere(shape[-1] - 1)
    elif isinstance(constraint, OnSpace):
        space = constraint.space
    else:
        return None
    copies = shape[: len(shape) - space.template.ndim]
    return Power(space, *copies) if copies else space
