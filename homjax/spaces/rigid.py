"""Rigid motions, where a drift is a screw motion."""

import dataclasses
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from homjax.arguments import count
from homjax.linalg.exponential import METHODS
from homjax.linalg.products import matmul, squared_norm
from homjax.linalg.series import cubic_ratio, ratios
from homjax.spaces.base import AnyMass, Frame, real
from homjax.spaces.flat import Euclidean
from homjax.spaces.groups import SO
from homjax.spaces.parts.sides import Side, converted
from homjax.spaces.parts.triangles import from_triangle


@dataclasses.dataclass(frozen=True, repr=False)
class SE(AnyMass):
    """Poses: the special Euclidean group of rigid motions p → R p + t.

    A point is the `(n + 1, n + 1)` matrix [[R, t], [0, 1]]. Densities refer to Haar measure: that
    of `SO(n)` for R, times Lebesgue measure for t. The momentum lists that of `SO(n)` and then n
    translations, all on the body's axes, so a dense mass can learn to turn the body about any of
    its points. A step costs O(n³), in closed form for n ≤ 3.

    `pose` builds a point, `rotation` and `translation` take it apart, `inverse` inverts it, and `@`
    composes two. All take leading batch axes. `log` is the body twist, with its rotation first.
    """

    n: int

    def __post_init__(self) -> None:
        object.__setattr__(self, "n", count("n in SE(n)", self.n, 2))

    def pose(self, rotation: Any, translation: Any) -> Array:
        """The matrix [[R, t], [0, 1]], from an `(n, n)` rotation and an `(n,)` translation."""
        R = self._rotations.as_points(rotation, "rotation")
        t = Euclidean(self.n).as_points(translation, "translation")
        with jax.numpy_rank_promotion("allow"):
            return jnp.vectorize(_join, signature="(n,n),(n)->(m,m)")(R, t)

    def rotation(self, pose: Any) -> Array:
        """The R of a pose."""
        return self.as_points(pose, "pose")[..., :-1, :-1]

    def translation(self, pose: Any) -> Array:
        """The t of a pose."""
        return self.as_points(pose, "pose")[..., :-1, -1]

    def inverse(self, pose: Any) -> Array:
        """The pose that undoes this one: p → Rᵀ(p − t)."""

        def invert(x: Array) -> Array:
            R, t = _split(x)
            return _join(R.T, -_apply(R.T, t))

        return self._over_batch(invert, self.as_points(pose, "pose"))

    @property
    def _rotations(self) -> SO:
        return SO(self.n)

    @property
    def dim(self) -> int:
        return self._rotations.dim + self.n

    @property
    def template(self) -> jax.ShapeDtypeStruct:
        return real(self.n + 1, self.n + 1)

    @property
    def compact(self) -> bool:
        return False

    def random(self, key: Array) -> Array:
        rotation_key, translation_key = jax.random.split(key)
        return self.from_coordinates(rotation_key, jax.random.normal(translation_key, (self.n,)))

    def nearest(self, x: Array) -> Array:
        R, t = _split(x)
        return _join(self._rotations.nearest(R), t)

    def violations(self, x: Array) -> dict[str, Array]:
        found = self._rotations.violations(_split(x)[0])
        return {f"in its rotation, {text}": size for text, size in found.items()} | {
            "its last row is {} from (0, …, 0, 1)": jnp.max(jnp.abs(x[-1] - self.origin[-1]))
        }

    def log_at(self, base: Array, x: Array) -> Array:
        (R0, t0), (R, t), n = _split(base), _split(x), self.n
        w, shift = self._rotations.log_at(R0, R), _apply(R0.T, t - t0)
        if n > 3:
            # The corner of this exponential is the matrix that takes a twist's v to its shift.
            A = jnp.pad(jnp.hstack([from_triangle(w, n, -1, -1), jnp.eye(n)]), ((0, n), (0, 0)))
            v = jnp.linalg.solve(METHODS["auto"].function(A)[:n, n:], shift)
            return jnp.concatenate([w, v])
        s = squared_norm(w)
        _, sinc, versinc = ratios(s)
        cot = sinc / (2 * versinc)  # (θ/2) cot(θ/2)
        if n == 2:
            return jnp.concatenate([w, cot * shift + w / 2 * jnp.stack([shift[1], -shift[0]])])
        near = s < 0.05
        series = 1 / 12 + s * (1 / 720 + s * (1 / 30240 + s * (1 / 1209600 + s / 47900160)))
        axial = jnp.where(near, series, (1 - cot) / jnp.where(near, 1, s)) * _apply(w[None], shift)
        return jnp.concatenate([w, cot * shift - jnp.cross(w, shift) / 2 + axial * w])

    def restore(self, Q: Array) -> Array:
        R, t = _split(Q)
        return _join(self._rotations.restore(R), t)

    def drift(self, frame: Frame, Q: Array, P: Array, W: Array) -> tuple[Array, Array]:
        W = converted(frame, partial(self._to_body, Q), W)
        (R, t), w, v = _split(Q), W[: -self.n], W[-self.n :]
        if self.n > 3:
            # The exponential is linear in v, whose units must not decide how often it squares.
            length = jax.lax.stop_gradient(1 + 8 * jnp.sum(jnp.abs(v)))
            A = jnp.hstack([from_triangle(w, self.n, -1, -1), v[:, None] / length])
            turn, shift = _split(METHODS["auto"].function(jnp.pad(A, ((0, 1), (0, 0)))))
            return _join(matmul(R, turn), t + _apply(R, shift * length)), P
        s = w[0] * w[0] + w[1] * w[1] + w[2] * w[2] if self.n == 3 else squared_norm(w)
        _, sinc, versinc = ratios(s)
        if self.n == 2:
            shift = sinc * v + versinc * w * jnp.stack([-v[1], v[0]])
        else:
            shift = sinc * v + versinc * jnp.cross(w, v) + cubic_ratio(s) * _apply(w[None], v) * w
        return _join(self._rotations.drift(None, R, P, w)[0], t + _apply(R, shift)), P

    def force(self, frame: Frame, Q: Array, gradient: Array) -> Array:
        (R, _), (G, g) = _split(Q), _split(gradient)
        force = jnp.concatenate([self._rotations.force(None, R, G), _apply(R.T, g)])
        return converted(frame, lambda f: jax.vjp(partial(self._to_body, Q), f)[1](f)[0], force)

    @property
    def has_sides(self) -> bool:
        return True

    def on_side(self, frame: Frame, world: Array) -> Frame:
        return Side(world)

    def _to_body(self, Q: Array, W: Array) -> Array:
        """The body's twist for one in the world."""
        (R, t), w, v = _split(Q), W[: -self.n], W[-self.n :]
        shift = _apply(R.T, v + _apply(self._rotations._matrix(w), t))
        return jnp.concatenate([self._rotations.turned(R.T, w), shift])

    @property
    def origin(self) -> Array:
        return jnp.eye(self.n + 1)

    def features(self, Q: Array) -> Array:
        return Q[:-1].ravel()

    def chord(self, frame: Frame, Q: Array, origin: Array) -> Array:
        (R, t), (R0, t0) = _split(Q), _split(origin)
        # With the mean of the two rotations, turns about one point of the body stay in one plane.
        shift = _apply((R + R0).T / 2, t - t0)
        chord = jnp.concatenate([self._rotations.chord(None, R, R0), shift])

        def in_world(chord: Array) -> Array:
            w = self._rotations.turned(R, chord[: -self.n])
            return jnp.concatenate([w, t - t0 - _apply(self._rotations._matrix(w), (t + t0) / 2)])

        return converted(frame, in_world, chord)

    @property
    def least_mass(self) -> np.ndarray:
        return np.pad(self._rotations.least_mass, (0, self.n))

    @property
    def has_coordinates(self) -> bool:
        return True

    def coordinates(self, x: Array) -> tuple[Array, Array]:
        return _split(x)[1], jnp.zeros(())

    def from_coordinates(self, key: Array, u: Array) -> Array:
        return _join(self._rotations.random(key), u)


def _split(x: Array) -> tuple[Array, Array]:
    return x[:-1, :-1], x[:-1, -1]


def _join(R: Array, t: Array) -> Array:
    n = len(t)
    return jnp.vstack([jnp.hstack([R, t[:, None]]), jnp.eye(1, n + 1, n, dtype=R.dtype)])


def _apply(A: Array, v: Array) -> Array:
    return matmul(A, v[:, None])[:, 0]
