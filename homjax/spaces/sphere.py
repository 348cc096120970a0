"""Spheres and projective spaces: a drift is a rotation in one plane."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from homjax.arguments import is_traced
from homjax.linalg.products import as_real, inner, squared_norm
from homjax.linalg.series import ratios
from homjax.spaces.base import Frame, complex_, gaussian
from homjax.spaces.parts import degrees
from homjax.spaces.parts.anchored import Anchored, anchor, carry, projector_entries
from homjax.spaces.parts.logarithms import arc
from homjax.spaces.parts.quadric import Quadric
from homjax.spaces.parts.reflections import turn_to_axis


class _UnitVectors(Quadric, Anchored):
    """Generators are w y† − y w† with w ⊥ y, the anchor. P lists the entries of w."""

    @property
    def columns(self) -> tuple[int, int]:
        return self.n + 1, 1

    @property
    def num_generators(self) -> int:
        return self.n + 1

    def random(self, key: Array) -> Array:
        return self.restore(gaussian(key, self.template))

    def nearest(self, x: Array) -> Array:
        largest = jnp.max(jnp.abs(x)).astype(x.dtype)
        return self.restore(jnp.where(largest == 0, 1, x / jnp.where(largest == 0, 1, largest)))

    def violations(self, x: Array) -> dict[str, Array]:
        return {"its length is {} from 1": jnp.abs(jnp.sqrt(squared_norm(x)) - 1)}

    def restore(self, Q: Array) -> Array:
        return Q / jnp.sqrt(squared_norm(Q)).astype(Q.dtype)

    def _vector(self, P: Array) -> Array:
        return P

    def exp_at(self, base: Array, v: Array) -> Array:
        cos, sinc, _ = ratios(squared_norm(v))
        w = turn_to_axis(base[:, None]).undo(jnp.pad(self._vector(sinc * v), (1, 0))[:, None])
        return cos.astype(base.dtype) * base + w[:, 0]

    def log_at(self, base: Array, x: Array) -> Array:
        cos = inner(base, x)
        return arc(cos, _across(base, x - jnp.where(cos < 0, -base, base)))

    def drift(self, frame: Frame, Q: Array, P: Array, W: Array) -> tuple[Array, Array]:
        y, w = anchor(frame, Q), self._vector(W)
        w = w - y * (inner(y, w) / squared_norm(y).astype(y.dtype))
        s = squared_norm(w)
        s, cos, sinc, versinc = (number.astype(y.dtype) for number in (s, *ratios(s)))

        def rotate(z: Array) -> Array:
            along_y, along_w = inner(y, z), inner(w, z)
            return (
                z
                + w * (sinc * along_y - versinc * along_w)
                - y * (sinc * along_w + versinc * s * along_y)
            )

        moved = cos * Q + sinc * w if frame is None else rotate(Q)
        return moved, carry(frame, P, as_real(rotate(self._vector(P))))

    def force(self, frame: Frame, Q: Array, gradient: Array) -> Array:
        y, g = anchor(frame, Q), jnp.conj(gradient)
        f = g * inner(Q, y) - Q * inner(g, y)
        return as_real(f - y * inner(y, f) if jnp.iscomplexobj(f) else f)

    def horizontal(self, Q: Array, P: Array) -> Array:
        p = self._vector(P)
        return as_real(p - Q * inner(Q, p))

    def tie(self, frame: Frame, values: Array) -> tuple[Array, Array]:
        tied = jnp.broadcast_to(~frame.fixed, values.shape)
        return jnp.where(tied, jnp.mean(values), values), tied

    @property
    def least_mass(self) -> np.ndarray:
        return np.full(self.num_generators, self.dim / 2)


def _across(base: Array, x: Array) -> Array:
    """The real coordinates of x on the axes at `base`."""
    return as_real(turn_to_axis(base[:, None]).apply(x[:, None])[1:])


class Sphere(_UnitVectors):
    """The sphere Sⁿ = SO(n + 1)/SO(n).

    A point is a unit vector of shape `(n + 1,)`, and densities refer to the uniform measure.
    The momentum is a tangent vector. A step costs O(n).
    """

    def from_degrees(self, latitude: Any, longitude: Any) -> Array:
        """Points of `Sphere(2)`, from angles in degrees whose axes broadcast.

        x[2] points to latitude 90, and longitude runs from x[0] towards x[1]. A latitude beyond
        ±90 raises an error, or gives NaN if it is traced.
        """
        self._require_globe("from_degrees")
        return degrees.to_vectors(*degrees.accept(latitude, longitude))

    def to_degrees(self, x: Any) -> tuple[Array, Array]:
        """The latitudes and the longitudes of points of `Sphere(2)`, the latter in [−180, 180)."""
        self._require_globe("to_degrees")
        return degrees.from_vectors(self._operand(x, "x", is_traced(x)))

    def _require_globe(self, method: str) -> None:
        if self.n != 2:
            raise ValueError(
                f"{method} is for Sphere(2), whose points are vectors of three numbers, and not "
                f"for {self!r}. For plain angles, use np.radians or np.degrees."
            )


class _Projective(_UnitVectors):
    def log_at(self, base: Array, x: Array) -> Array:
        overlap = inner(base, x)
        safe = jnp.where(squared_norm(overlap) < jnp.finfo(x.dtype).eps ** 2, 1, overlap)
        phase = jnp.conj(safe) / jnp.abs(safe).astype(x.dtype)
        return arc((phase * overlap).real, _across(base, phase * x - base))

    def features(self, Q: Array) -> Array:
        return projector_entries(Q[:, None])

    def chord(self, frame: Frame, Q: Array, origin: Array) -> Array:
        return self.force(frame, Q, jnp.conj(Q - origin * inner(origin, Q)))


class RealProjective(_Projective):
    """Axes: the real projective space RPⁿ = SO(n + 1)/O(n).

    A point is a unit vector of shape `(n + 1,)` up to its sign, so a density must be even.
    Densities refer to the uniform measure. A step costs O(n).
    """

    def relabel(self, key: Array, x: Array) -> Array:
        return jax.random.rademacher(key, (), x.dtype) * x

    @property
    def ambiguity(self) -> str:
        return "the sign of the vector"


class ComplexProjective(_Projective):
    """Complex lines: the complex projective space CPⁿ = U(n + 1)/(U(1) × U(n)).

    A point is a complex unit vector of shape `(n + 1,)` up to its phase, which a density must
    ignore. Densities refer to the uniform measure. The momentum lists the real and then the
    imaginary parts of a tangent vector. A step costs O(n).
    """

    @property
    def dim(self) -> int:
        return 2 * self.n

    @property
    def template(self) -> jax.ShapeDtypeStruct:
        return complex_(self.n + 1)

    @property
    def num_generators(self) -> int:
        return 2 * (self.n + 1)

    def _vector(self, P: Array) -> Array:
        return jax.lax.complex(P[: P.size // 2], P[P.size // 2 :])

    def relabel(self, key: Array, x: Array) -> Array:
        return jnp.exp(2j * jnp.pi * jax.random.uniform(key).astype(x.dtype)) * x

    @property
    def ambiguity(self) -> str:
        return "the phase of the vector"


def log_area(n: int) -> float:
    """The log of the area of the unit sphere Sⁿ."""
    half = (n + 1) / 2
    return math.log(2) + half * math.log(math.pi) - math.lgamma(half)
