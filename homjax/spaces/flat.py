"""Abelian groups, where a drift is an addition: reals, scales, proportions and angles."""

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from homjax.arguments import count
from homjax.linalg.products import inner
from homjax.spaces.base import AnyMass, Frame, gaussian, real
from homjax.spaces.operands import FORGIVEN

IN_DEGREES = (
    "has an angle that is more than a turn outside [−π, π), but angles are read as radians. If "
    "yours are in degrees, convert them with np.radians. If not, wrap them with Torus(n).project."
)


def is_far_round(angles: Array) -> Array:
    """Whether any angle is more than a turn outside [−π, π), where no convention puts radians."""
    return (abs(angles) > 3 * math.pi + FORGIVEN).any()


def as_shape(name: str, shape: tuple) -> tuple[int, ...]:
    """A shape given as `f(2, 3)` or as `f((2, 3))`."""
    if len(shape) == 1 and isinstance(shape[0], tuple | list):
        shape = tuple(shape[0])
    return tuple(count(f"each size in {name}", size) for size in shape)


class Flat(AnyMass):
    """A space whose position Q is a real array of the point's shape, which a drift translates."""

    @property
    def compact(self) -> bool:
        return False

    def random(self, key: Array) -> Array:
        return self.point(gaussian(key, self.template))

    def log_at(self, base: Array, x: Array) -> Array:
        return self.force(None, base, self.lift(x) - self.lift(base))

    def drift(self, frame: Frame, Q: Array, P: Array, W: Array) -> tuple[Array, Array]:
        return Q + W.reshape(Q.shape), P

    def force(self, frame: Frame, Q: Array, gradient: Array) -> Array:
        return gradient.ravel()

    @property
    def origin(self) -> Array:
        return self.point(jnp.zeros(self.template.shape))

    @property
    def has_coordinates(self) -> bool:
        return True

    def coordinates(self, x: Array) -> tuple[Array, Array]:
        Q = self.lift(x)
        return Q.ravel(), jnp.asarray(self.log_volume((), Q), Q.dtype)

    def from_coordinates(self, key: Array, u: Array) -> Array:
        return self.point(u.reshape(self.template.shape))


@dataclasses.dataclass(frozen=True, repr=False, init=False)
class _Arrays(Flat):
    shape: tuple[int, ...]

    def __init__(self, *shape: int) -> None:
        object.__setattr__(self, "shape", as_shape(f"{type(self).__name__}(*shape)", shape))

    @property
    def dim(self) -> int:
        return math.prod(self.shape)

    @property
    def template(self) -> jax.ShapeDtypeStruct:
        return real(*self.shape)


class Euclidean(_Arrays):
    """Real arrays of the given shape, under Lebesgue measure. `Euclidean()` is a scalar."""

    def nearest(self, x: Array) -> Array:
        return x


class Positive(_Arrays):
    """Arrays of positive numbers, under Lebesgue measure. `Positive()` is a scalar.

    This is the group of scalings, and its position Q is the logarithm of the point.
    """

    def nearest(self, x: Array) -> Array:
        return _make_positive(x)

    def violations(self, x: Array) -> dict[str, Array]:
        return _positivity(x)

    def lift(self, x: Array) -> Array:
        return jnp.log(x)

    def point(self, Q: Array) -> Array:
        return jnp.exp(Q)

    def log_volume(self, frame: Frame, Q: Array) -> Array:
        return jnp.sum(Q) + _unless_representable(Q)


@dataclasses.dataclass(frozen=True, repr=False)
class Simplex(Flat):
    """Proportions: positive scalings modulo their common factor.

    A point has shape `(n,)`, is positive and sums to 1. Densities refer to Lebesgue measure on its
    first n − 1 entries, as a Dirichlet's does. The position Q is its logarithm, up to a constant.
    """

    n: int

    def __post_init__(self) -> None:
        object.__setattr__(self, "n", count("n in Simplex(n)", self.n, 2))

    @property
    def dim(self) -> int:
        return self.n - 1

    @property
    def template(self) -> jax.ShapeDtypeStruct:
        return real(self.n)

    @property
    def num_generators(self) -> int:
        return self.n

    def nearest(self, x: Array) -> Array:
        x = _make_positive(x)
        return x / jnp.sum(x)

    def violations(self, x: Array) -> dict[str, Array]:
        return _positivity(x) | {"its sum is {} from 1": jnp.abs(jnp.sum(x) - 1)}

    def exp_at(self, base: Array, v: Array) -> Array:
        return self.point(self.lift(base) + _swap_mean(jnp.pad(v, (0, 1))))

    def log_at(self, base: Array, x: Array) -> Array:
        return _swap_mean(self.lift(x) - self.lift(base))[:-1]

    def lift(self, x: Array) -> Array:
        return _centre(jnp.log(x))

    def point(self, Q: Array) -> Array:
        return jax.nn.softmax(Q)

    def restore(self, Q: Array) -> Array:
        return _centre(Q)

    def drift(self, frame: Frame, Q: Array, P: Array, W: Array) -> tuple[Array, Array]:
        return Q + _centre(W), P

    def force(self, frame: Frame, Q: Array, gradient: Array) -> Array:
        return _centre(gradient)

    def horizontal(self, Q: Array, P: Array) -> Array:
        return _centre(P)

    def log_volume(self, frame: Frame, Q: Array) -> Array:
        logs = jax.nn.log_softmax(Q)
        return jnp.sum(logs) + _unless_representable(logs)

    def coordinates(self, x: Array) -> tuple[Array, Array]:
        logs = jnp.log(x)
        return logs[:-1] - logs[-1], jnp.sum(logs)

    def from_coordinates(self, key: Array, u: Array) -> Array:
        return self.point(jnp.pad(u, (0, 1)))


@dataclasses.dataclass(frozen=True, repr=False, init=False)
class Torus(AnyMass):
    """Angles: the torus U(1)ⁿ.

    A point has shape `(n,)`, with entries in [−π, π), and `Torus()` is one angle as a scalar.
    Densities refer to the uniform measure.
    """

    n: int | None  # With a default here, a subclass could add no field that lacks one.

    def __init__(self, n: int | None = None) -> None:
        object.__setattr__(self, "n", n)
        self.__post_init__()

    def __post_init__(self) -> None:
        if self.n is not None:
            object.__setattr__(self, "n", count("n in Torus(n)", self.n))

    def __repr__(self) -> str:
        return f"{type(self).__name__}()" if self.n is None else super().__repr__()

    @property
    def dim(self) -> int:
        return self.n or 1

    @property
    def template(self) -> jax.ShapeDtypeStruct:
        return real() if self.n is None else real(self.n)

    @property
    def origin(self) -> Array:
        return jnp.zeros(self.template.shape)

    def random(self, key: Array) -> Array:
        return _wrap(jax.random.uniform(key, self.template.shape, minval=-math.pi, maxval=math.pi))

    def nearest(self, x: Array) -> Array:
        return _wrap(x)

    def violations(self, x: Array) -> dict[str, Array]:
        return {"an angle is {} outside [−π, π)": jnp.maximum(jnp.max(jnp.abs(x)) - math.pi, 0)}

    def operand_violations(self, x: Array) -> dict[str, Array]:
        return {}  # Any number is an angle.

    def operand_doubts(self, x: Array) -> dict[str, Array]:
        return {IN_DEGREES: is_far_round(x)}

    def log_at(self, base: Array, x: Array) -> Array:
        return _wrap(x - base).ravel()

    def features(self, Q: Array) -> Array:
        return jnp.concatenate([jnp.cos(Q.ravel()), jnp.sin(Q.ravel())])

    def drift(self, frame: Frame, Q: Array, P: Array, W: Array) -> tuple[Array, Array]:
        return _wrap(Q + W.reshape(Q.shape)), P

    def force(self, frame: Frame, Q: Array, gradient: Array) -> Array:
        return gradient.ravel()

    def chord(self, frame: Frame, Q: Array, origin: Array) -> Array:
        return jnp.sin(Q - origin).ravel()

    @property
    def least_mass(self) -> np.ndarray:
        return np.full(self.dim, 0.5)


def _centre(x: Array) -> Array:
    return x - jnp.mean(x)


def _swap_mean(x: Array) -> Array:
    """The reflection that exchanges the last axis with the direction of (1, …, 1)."""
    normal = (np.arange(x.size) == x.size - 1) - 1 / math.sqrt(x.size)
    normal = (normal / np.linalg.norm(normal)).astype(x.dtype)
    return x - 2 * normal * inner(jnp.asarray(normal), x)


def _wrap(angles: Array) -> Array:
    turn = 2 * math.pi
    angles = angles - turn * jnp.round(angles / turn)
    # Rounding can land on ±π, and float32's π lies outside the interval.
    edge = np.nextafter(np.array(math.pi, angles.dtype), np.array(0, angles.dtype))
    return angles + jax.lax.stop_gradient(jnp.clip(angles, -edge, edge) - angles)


def _positivity(x: Array) -> dict[str, Array]:
    return {"it has an entry that is not positive": jnp.where(jnp.all(x > 0), 0.0, jnp.inf)}


def _make_positive(x: Array) -> Array:
    return jnp.where(x > 0, x, jnp.finfo(x.dtype).eps)


def _unless_representable(logs: Array) -> Array:
    """0, or NaN where exp would round to 0 or ∞, so that such a point is never accepted."""
    return jnp.where(jnp.all(jnp.abs(logs) < -math.log(jnp.finfo(logs.dtype).tiny)), 0.0, jnp.nan)
