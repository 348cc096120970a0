"""A normal vector in the tangent space at a mean, followed along its geodesic."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular

from homjax.arguments import is_traced
from homjax.distributions import domains
from homjax.distributions.base import Distribution
from homjax.distributions.domains import Domain
from homjax.linalg.products import inner, matmul, squared_norm
from homjax.spaces import chart
from homjax.spaces.base import Space
from homjax.spaces.groups import SO
from homjax.spaces.hyperbolic import Hyperbolic
from homjax.spaces.rigid import SE
from homjax.spaces.spd import SPD
from homjax.spaces.sphere import Sphere

_TURNS = 2  # whole turns each way, over which the density is summed
# Depths in Laurent and Massart's bound on |v|². About 1e-4 and 3e-6 of the mass lie beyond them.
_TAIL, _FAR_TAIL = 6, 8


class TangentNormal(Distribution):
    """The law of `space.exp(mean, v)`, for a normal v. Its draws have derivatives.

    On `SE(n)` it is the usual noise model of a pose: v is a twist on the body's axes, with its
    rotation first. The density includes the volume factor of `exp`. On spheres, and on `SO(n)` and
    `SE(n)` up to n = 3, it also adds up the ways in which v can wrap round to a point. A covariance
    that is too wide for the density to be right is refused.

    Args:
        space: `SE(n)`, `SO(n)`, `Sphere(n)`, `Hyperbolic(n)` or `SPD(n)`.
        mean: A point of the space, or a batch of them.
        covariance: That of v, of shape `(..., space.dim, space.dim)`.
    """

    reparameterized = True
    mean: Array
    covariance: Array
    _space: Any

    def __init__(self, space: Space, mean: Any, covariance: Any) -> None:
        if type(space) not in (SE, SO, Sphere, Hyperbolic, SPD):
            raise TypeError(
                f"space must be SE(n), SO(n), Sphere(n), Hyperbolic(n) or SPD(n), not {space!r}. "
                "For many points pass a batch of means, and for angles use WrappedNormal."
            )
        self._space = space
        super().__init__(mean, covariance)
        if not is_traced(covariance) and not np.all(self._fits(np.asarray(covariance))):
            size = _num_angles(space)
            widest = math.floor(100 * _reach(space) / math.sqrt(_extent(np.eye(size)))) / 100
            raise ValueError(
                f"covariance is so wide that the law wraps round {space!r}. Keep the standard "
                f"deviation of each angle, in radians, below {widest}."
            )

    @property
    def space(self) -> Space:
        return self._space

    @property
    def _parameters(self) -> dict[str, Domain]:  # type: ignore[override]
        size = self._space.dim
        described = f"a {size} × {size} positive definite matrix, such as np.diag(variances)"
        covariance = domains.positive_definite._replace(size=size, description=described)
        mean = self._points
        mean = domains.hyperbolic_mean(mean) if isinstance(self._space, Hyperbolic) else mean
        return {"mean": mean, "covariance": covariance}

    @property
    def _points(self) -> Domain:  # type: ignore[override]
        space, size = self._space, self._space.template.shape[-1]
        kinds: dict[type, Domain] = {
            SE: domains.pose,
            SO: domains.rotation,
            Sphere: domains.unit_vector,
            Hyperbolic: domains.hyperboloid,
            SPD: domains.positive_definite,
        }
        cure = f"homjax.{space!r}.project gives a point that is."
        return kinds[type(space)]._replace(
            size=size, description=f"a point of {space!r}", cure=cure
        )

    def _mode(self) -> Array:
        if isinstance(self._space, Sphere) or getattr(self._space, "measure", "") == "lebesgue":
            raise NotImplementedError(
                f"On {self._space!r} the volume factor can move the mode of a TangentNormal, and "
                "there is no formula for it. Use law.mean as its centre."
            )
        return self.mean

    def _sample(self, key: Array, size: int) -> Array:
        v = matmul(jax.random.normal(key, (size, self._space.dim)), self._root().T)
        return jax.vmap(self._space.exp_at, (None, 0))(self.mean, v)

    def _log_prob(self, x: Array) -> Array:
        space, root = self._space, self._root()
        whiten = solve_triangular(root, jnp.eye(space.dim), lower=True).T
        v = space.log_at(self.mean, x)
        preimages, log_weights = _preimages(space, v)
        squares = squared_norm(matmul(preimages, whiten), 1)
        # Whole turns about every axis meet at the mean, and make a pole there. Where it has next to
        # no mass it is left out, since it would only trap an optimiser.
        pole, far = log_weights > 2, float(_extent(np.eye(space.dim), _FAR_TAIL))
        empty = pole & jnp.all(~pole | (squares > far))
        exponents = jnp.where(empty, -jnp.inf, log_weights - squares / 2)
        constant = jnp.sum(jnp.log(jnp.diagonal(root))) + space.dim / 2 * math.log(2 * math.pi)
        return jax.nn.logsumexp(exponents) - constant - _log_volume(space, v, x)

    def _root(self) -> Array:
        valid = jnp.where(self._fits(self.covariance), 1.0, jnp.nan)
        return jnp.linalg.cholesky(self.covariance) * valid

    def _fits(self, covariance: Any) -> Any:
        size = _num_angles(self._space)
        return not size or _extent(covariance[..., :size, :size]) <= _reach(self._space) ** 2


def _num_angles(space: Any) -> int:
    """How many of the first coordinates can wrap round."""
    return space.dim - space.n if isinstance(space, SE) else space.dim * space.compact


def _turns_in_one_plane(space: Any) -> bool:
    return isinstance(space, Sphere) or (isinstance(space, SO | SE) and space.n <= 3)


def _reach(space: Space) -> float:
    """The angle up to which the density accounts for every v."""
    return (2 * _TURNS + 1) * math.pi if _turns_in_one_plane(space) else math.pi


def _extent(C: Any, depth: float = _TAIL) -> Any:
    """A bound that |v|² seldom passes, for a normal v of covariance C."""
    size, largest = (C**2).sum((-1, -2)) ** 0.5, abs(C).sum(-1).max(-1)
    largest = (size + largest - abs(size - largest)) / 2  # Both are at least the top eigenvalue.
    return C.diagonal(0, -1, -2).sum(-1) + 2 * math.sqrt(depth) * size + 2 * depth * largest


def _power(space: Any) -> int:
    """The power of the angle in the volume factor of a space that turns in one plane."""
    return space.n - 1 if isinstance(space, Sphere) else 2 * (space.n - 2 + isinstance(space, SE))


def _preimages(space: Any, v: Array) -> tuple[Array, Array]:
    """The vectors that lead where v does, and the logs of its volume factor over theirs."""
    if not _turns_in_one_plane(space):
        return v[None], jnp.zeros(1)
    turns = 2 * math.pi * jnp.arange(-_TURNS, _TURNS + 1, dtype=v.dtype)
    if space.dim == 1:
        return v[None] + turns[:, None], jnp.zeros(1)
    w = v[: _num_angles(space)]
    pole = squared_norm(w) < jnp.finfo(v.dtype).eps
    s = jnp.where(pole, 1, squared_norm(w))
    stretch, stretched = turns * jax.lax.rsqrt(s), v
    if isinstance(space, SE) and space.n == 3:  # A screw keeps its advance along the axis.
        stretched = jnp.concatenate([w, v[3:] - w * inner(w, v[3:]) / s])
    log_weights = _power(space) * jnp.log(jnp.abs(1 + stretch))
    log_weights = jnp.where(pole & (turns != 0), -jnp.inf, log_weights)
    return v[None] + stretch[:, None] * stretched[None], log_weights


def _log_volume(space: Space, v: Array, x: Array) -> Array:
    """The log of the measure round x = exp(mean, v), per unit volume of v."""
    constant = _log_constant(space, v.dtype)
    return chart.log_stretch(space, v) + _log_measure(space, x) + constant


def _log_measure(space: Space, x: Array) -> Array | float:
    """Over the invariant one. On `SPD`, `log_volume` also walls off what a chain cannot resolve."""
    if not isinstance(space, SPD):
        return space.log_volume(None, space.lift(x))
    if space.measure == "invariant":
        return 0.0
    return (space.n + 1) * jnp.sum(jnp.log(jnp.diagonal(space.lift(x))))


@functools.cache
def _log_constant(space: Space, precision: np.dtype) -> Any:
    """A sphere keeps its area. Some constants are computed, so each precision has its own."""
    return 0.0 if isinstance(space, Sphere) else chart.log_constant(space)
