"""The compact matrix groups. K is trivial, so the lifted step is already the thin one."""

import abc
import dataclasses
import math
from functools import partial
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from homjax.arguments import count
from homjax.linalg.exponential import METHODS, check_drift
from homjax.linalg.exponential.su3 import quickest_su3
from homjax.linalg.orthonormal import gram_error, gram_schmidt, polar, polish
from homjax.linalg.products import adjoint, matmul, squared_norm
from homjax.linalg.series import ratios
from homjax.linalg.small import determinant
from homjax.linalg.storing import stored
from homjax.spaces.base import AnyMass, Frame, complex_, gaussian, real
from homjax.spaces.parts.logarithms import (
    arc,
    log_rotation,
    log_special_unitary,
    log_unitary,
    rotation_vector,
)
from homjax.spaces.parts.sides import Side, converted
from homjax.spaces.parts.triangles import from_triangle, to_triangle

_CROSS = np.array([np.cross(np.eye(3), axis) for axis in np.eye(3)])  # _CROSS[i] @ v = eᵢ × v


@dataclasses.dataclass(frozen=True, repr=False)
class _Group(AnyMass):
    """Q ← Q exp(Σ WᵢTᵢ), with ½ tr Tᵢ†Tⱼ = δᵢⱼ. Any mass is valid, as the group is unimodular."""

    n: int
    expm: str | None = dataclasses.field(default=None, kw_only=True)

    _algebra: ClassVar[str]
    _least_n: ClassVar[int] = 2

    def __post_init__(self) -> None:
        name = f"n in {type(self).__name__}(n)"
        object.__setattr__(self, "n", count(name, self.n, self._least_n))
        if self.expm is not None:
            check_drift(self.expm, self.n, self._algebra)

    @abc.abstractmethod
    def _matrix(self, W: Array) -> Array:
        """Σ WᵢTᵢ."""

    @abc.abstractmethod
    def _pairings(self, M: Array) -> Array:
        """Re tr M†Tᵢ for each i."""

    @abc.abstractmethod
    def _logarithm(self, Q: Array) -> Array:
        """The shortest W for which exp(Σ WᵢTᵢ) is Q."""

    def _exp(self, W: Array) -> Array:
        return METHODS[self.expm or "auto"].function(self._matrix(W))

    def random(self, key: Array) -> Array:
        return gram_schmidt(gaussian(key, self.template))

    def nearest(self, x: Array) -> Array:
        return polar(x)

    def violations(self, x: Array) -> dict[str, Array]:
        return {"its columns are {} from orthonormal": jnp.max(jnp.abs(gram_error(x)))}

    def exp_at(self, base: Array, v: Array) -> Array:
        if self.expm is not None:  # It may only approximate the exponential.
            return matmul(base, METHODS["auto"].function(self._matrix(v)))
        return self.drift(None, base, v, v)[0]

    def log_at(self, base: Array, x: Array) -> Array:
        return self._logarithm(matmul(adjoint(base), x))

    def restore(self, Q: Array) -> Array:
        return polish(Q)

    def drift(self, frame: Frame, Q: Array, P: Array, W: Array) -> tuple[Array, Array]:
        return matmul(Q, self._exp(W)), P

    def force(self, frame: Frame, Q: Array, gradient: Array) -> Array:
        # jax.grad of a real function of complex entries is the conjugate of its steepest ascent.
        return self._pairings(matmul(adjoint(Q), jnp.conj(gradient)))

    @property
    def origin(self) -> Array:
        return jnp.eye(self.n, dtype=self.template.dtype)

    def chord(self, frame: Frame, Q: Array, origin: Array) -> Array:
        return super().chord(frame, Q, origin) / 2

    @property
    def least_mass(self) -> np.ndarray:
        return np.full(self.dim, self.dim / self.n)


class SO(_Group):
    """Rotations: the special orthogonal group.

    A point is an `(n, n)` orthogonal matrix of determinant 1. Densities refer to Haar measure.
    The momentum is the lower triangle of an antisymmetric matrix, except on SO(3), where it is the
    angular momentum on the body's axes. A step costs O(n³), in closed form for n ≤ 3. `expm` names
    another exponential to drift with.
    """

    _algebra = "so"

    @property
    def dim(self) -> int:
        return self.n * (self.n - 1) // 2

    @property
    def template(self) -> jax.ShapeDtypeStruct:
        return real(self.n, self.n)

    def random(self, key: Array) -> Array:
        Q = super().random(key)
        return Q.at[:, -1].multiply(jnp.sign(determinant(Q)))

    def nearest(self, x: Array) -> Array:
        U, _, Vt = jnp.linalg.svd(x)
        return polish(matmul(U.at[:, -1].multiply(jnp.sign(determinant(matmul(U, Vt)))), Vt))

    def violations(self, x: Array) -> dict[str, Array]:
        reflection = jnp.where(determinant(x) < 0, 1 - determinant(x), 0)
        return super().violations(x) | {"it is a reflection, of negative determinant": reflection}

    def drift(self, frame: Frame, Q: Array, P: Array, W: Array) -> tuple[Array, Array]:
        W = converted(frame, partial(self.turned, Q.T), W)
        if self.n != 3 or self.expm is not None:
            return super().drift(frame, Q, P, W)
        # Rodrigues' formula entry by entry, so that XLA forms each only once.
        x, y, z = W
        c, s, v = ratios(x * x + y * y + z * z)
        columns = [
            (c + v * x * x, v * x * y + s * z, v * x * z - s * y),
            (v * x * y - s * z, c + v * y * y, v * y * z + s * x),
            (v * x * z + s * y, v * y * z - s * x, c + v * z * z),
        ]
        q0, q1, q2 = Q[:, 0], Q[:, 1], Q[:, 2]
        return jnp.stack([q0 * r0 + q1 * r1 + q2 * r2 for r0, r1, r2 in columns], axis=1), P

    def force(self, frame: Frame, Q: Array, gradient: Array) -> Array:
        if self.n != 3:
            force = super().force(frame, Q, gradient)
        else:
            first, second, third = map(jnp.cross, gradient, Q)
            force = first + second + third
        return converted(frame, partial(self.turned, Q), force)

    @property
    def has_sides(self) -> bool:
        return self.n > 2

    def on_side(self, frame: Frame, world: Array) -> Frame:
        return Side(world) if self.n > 2 else frame

    def turned(self, R: Array, W: Array) -> Array:
        """The coordinates of R (Σ WᵢTᵢ) Rᵀ."""
        if self.n == 3:
            return R[:, 0] * W[0] + R[:, 1] * W[1] + R[:, 2] * W[2]
        return W if self.n == 2 else self._pairings(matmul(matmul(R, self._matrix(W)), R.T)) / 2

    def _matrix(self, W: Array) -> Array:
        if self.n == 3:
            return sum((W[i] * _CROSS[i].astype(W.dtype) for i in range(3)), jnp.zeros((3, 3)))
        return from_triangle(W, self.n, -1, -1)

    def _pairings(self, M: Array) -> Array:
        return to_triangle(M - M.T, -1)

    def _logarithm(self, Q: Array) -> Array:
        if self.n == 2:
            return jnp.arctan2(Q[1, 0] - Q[0, 1], Q[0, 0] + Q[1, 1])[None]
        return rotation_vector(Q) if self.n == 3 else self._pairings(log_rotation(Q)) / 2

    def _exp(self, W: Array) -> Array:
        if self.expm is not None or self.n > 2:
            return super()._exp(W)
        cos, sinc, _ = ratios(squared_norm(W))
        return cos * jnp.eye(2) + sinc * self._matrix(W)


class U(_Group):
    """The unitary group.

    A point is a complex `(n, n)` unitary matrix. Densities refer to Haar measure. The momentum
    lists a real matrix R, which stands for ((R − Rᵀ) + i (R + Rᵀ))/√2. A step costs O(n³).
    `expm` names another exponential to drift with.
    """

    _algebra = "u"
    _least_n = 1

    @property
    def dim(self) -> int:
        return self.n**2

    @property
    def template(self) -> jax.ShapeDtypeStruct:
        return complex_(self.n, self.n)

    def _matrix(self, W: Array) -> Array:
        return _antihermitian(W.reshape(self.n, self.n))

    def _pairings(self, M: Array) -> Array:
        return _antihermitian_pairings(M).ravel()

    def _logarithm(self, Q: Array) -> Array:
        return self._pairings(log_unitary(Q)) / 2


class SU(_Group):
    """The special unitary group.

    A point is a complex `(n, n)` unitary matrix of determinant 1. Densities refer to Haar measure.
    A step costs O(n³), in closed form for n ≤ 3. `expm` names another exponential to drift with.
    """

    _algebra = "su"

    @property
    def dim(self) -> int:
        return self.n**2 - 1

    @property
    def template(self) -> jax.ShapeDtypeStruct:
        return complex_(self.n, self.n)

    def random(self, key: Array) -> Array:
        Q = super().random(key)
        return Q.at[:, -1].multiply(jnp.conj(determinant(Q)))

    def nearest(self, x: Array) -> Array:
        Q = polar(x)
        return Q * jnp.exp(-1j * jnp.angle(determinant(Q)).astype(Q.dtype) / self.n)

    def violations(self, x: Array) -> dict[str, Array]:
        return super().violations(x) | {"its determinant is {} from 1": jnp.abs(determinant(x) - 1)}

    def restore(self, Q: Array) -> Array:
        if self.n == 2:
            row = Q[0] * ((3 - squared_norm(Q[0])) / 2).astype(Q.dtype)
            return _from_first_row(row[0], row[1])
        return polish(Q) * (1 - 1j * determinant(Q).imag.astype(Q.dtype) / self.n)

    def _swap_trace(self, R: Array) -> Array:
        """The reflection of R's diagonal that exchanges its last entry with its trace/√n."""
        normal = np.diag(np.eye(self.n)[-1] - 1 / math.sqrt(self.n))
        normal = (normal / np.linalg.norm(normal)).astype(R.dtype)
        return R - 2 * normal * sum(normal[i, i] * R[i, i] for i in range(self.n))

    def drift(self, frame: Frame, Q: Array, P: Array, W: Array) -> tuple[Array, Array]:
        if self.n > 2 or self.expm is not None:
            return super().drift(frame, Q, P, W)
        # The first row fixes an element of SU(2), which halves the work.
        cos, sinc, _ = ratios(W[0] ** 2 + W[1] ** 2 + W[2] ** 2)
        c, d = jax.lax.complex(cos, sinc * W[0]), jax.lax.complex(sinc * W[1], sinc * W[2])
        a, b = Q[0, 0], Q[0, 1]
        return _from_first_row(a * c - b * jnp.conj(d), a * d + b * jnp.conj(c)), P

    def force(self, frame: Frame, Q: Array, gradient: Array) -> Array:
        if self.n > 2:
            return super().force(frame, Q, gradient)
        a, b, G = Q[0, 0], Q[0, 1], gradient
        da, db = G[0, 0] + jnp.conj(G[1, 1]), G[0, 1] - jnp.conj(G[1, 0])
        across = db * a - jnp.conj(da * b)
        return jnp.stack([(db * b - da * a).imag, across.real, -across.imag])

    def _matrix(self, W: Array) -> Array:
        if self.n == 2:
            return _from_first_row(jax.lax.complex(0 * W[0], W[0]), jax.lax.complex(W[1], W[2]))
        return _antihermitian(self._swap_trace(jnp.pad(W, (0, 1)).reshape(self.n, self.n)))

    def _pairings(self, M: Array) -> Array:
        return self._swap_trace(_antihermitian_pairings(M)).ravel()[:-1]

    def _logarithm(self, Q: Array) -> Array:
        if self.n > 2:
            return self._pairings(log_special_unitary(Q)) / 2
        a, b = Q[0]
        return arc(a.real, jnp.stack([a.imag, b.real, b.imag]))

    def _exp(self, W: Array) -> Array:
        if self.n == 3 and self.expm is None:
            return quickest_su3(self._matrix(W))
        return super()._exp(W)


def _from_first_row(a: Array, b: Array) -> Array:
    return jnp.stack([jnp.stack([a, b]), jnp.stack([-jnp.conj(b), jnp.conj(a)])])


def _antihermitian(R: Array) -> Array:
    return jax.lax.complex(R - R.T, R + R.T) * math.sqrt(0.5)


def _antihermitian_pairings(M: Array) -> Array:
    M = stored(M)  # Each entry is read four times.
    return ((M - M.T).real + (M + M.T).imag) * math.sqrt(0.5)
