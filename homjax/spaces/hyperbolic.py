"""The hyperboloids of SO(n, 1). The time-like coordinate comes first."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from homjax.linalg.products import inner, squared_norm
from homjax.linalg.series import ratios
from homjax.spaces.base import AnyMass, Frame, gaussian
from homjax.spaces.parts.quadric import Quadric


def _lower(x: Array) -> Array:
    """ηx, with η = diag(−1, 1, …, 1)."""
    return jnp.where(np.arange(x.size) == 0, -x, x)


def _join(first: Array, rest: Array) -> Array:
    return jnp.concatenate([first[None], rest])


def _within_reach(x: Array) -> Array:
    """x, or NaN so far out that rounding swamps the Minkowski product of nearby points."""
    reach = 0.25 / math.sqrt(jnp.finfo(x.dtype).eps)
    return jnp.where(jnp.abs(x[0]) < reach, x, jnp.nan)


class _Hyperboloid(Quadric):
    @property
    def compact(self) -> bool:
        return False

    def random(self, key: Array) -> Array:
        return self.nearest(gaussian(key, self.template) / math.sqrt(self.n))


class Hyperbolic(_Hyperboloid, AnyMass):
    """Hyperbolic space Hⁿ = SO(n, 1)/SO(n), as one sheet of the two-sheeted hyperboloid.

    A point has shape `(n + 1,)`, with `x[0]**2 - sum(x[1:]**2) == 1` and `x[0] > 0`. Densities
    refer to the Riemannian volume. The momentum has n coordinates, on the axes at the origin
    boosted to the point. A step costs O(n).

    Minkowski products of points at distance r from the origin err by about ε cosh² r. Beyond
    r = 7.3 in float32 and 17.3 in float64, where that reaches 1/16, a step diverges.

    Under a mass matrix the generators are the dilation and the translations of the upper
    half-space model, which have full rank everywhere.
    """

    def nearest(self, x: Array) -> Array:
        return _on_sheet(x[1:])

    def violations(self, x: Array) -> dict[str, Array]:
        wanted = self.nearest(x)[0]
        return {"x[0] is {} from sqrt(1 + sum(x[1:]**2)), relatively": jnp.abs(x[0] / wanted - 1)}

    def exp_at(self, base: Array, v: Array) -> Array:
        cosh, sinhc, _ = ratios(-squared_norm(v), any_sign=True)
        b = base[1:]
        return _on_sheet(cosh * b + sinhc * (v + b * (inner(b, v) / (1 + base[0]))))

    def log_at(self, base: Array, x: Array) -> Array:
        # From differences alone, since far from the origin a Minkowski product is all rounding.
        b, step = base[1:], x[1:] - base[1:]
        rise = inner(step, x[1:] + b) / (x[0] + base[0])
        in_ball = step - b * (rise / (1 + base[0]))
        versine = squared_norm(in_ball) * (1 + base[0]) / (2 * (1 + x[0]))  # cosh r − 1
        tangent = step - versine * b
        boosted = tangent - b * (inner(b / base[0], tangent) / (1 + base[0]))
        return _arcsinh_ratio(squared_norm(boosted)) * boosted

    def drift(self, frame: Frame, Q: Array, P: Array, W: Array) -> tuple[Array, Array]:
        if frame is not None:
            shrink = jnp.exp(-W[0] / 2)
            u, across = _depth(Q) * shrink**2, (Q[2:] * shrink + W[1:]) * shrink
            along = ((1 + squared_norm(across)) / u - u) / 2
            return _within_reach(_on_sheet(_join(along, across))), P
        cosh, sinhc, _ = ratios(-squared_norm(W), any_sign=True)
        # Boosts in the Poincaré ball, where nothing is large: Q is u, and the step is v.
        u, v = Q[1:] / (1 + Q[0]), W * (sinhc / (1 + cosh))
        moved = cosh * Q[1:] + sinhc * (W + u * inner(Q[1:], W))
        return _within_reach(_on_sheet(moved)), _gyrate(u, v, P)

    def force(self, frame: Frame, Q: Array, gradient: Array) -> Array:
        # The gradient in x[1:], with x[0] following.
        g = gradient[1:] + Q[1:] * (gradient[0] / Q[0])
        if frame is None:
            return g + Q[1:] * (inner(Q[1:], g) / (1 + Q[0]))
        u, across = _depth(Q), Q[2:]
        dilation = g[0] * (Q[0] - squared_norm(across) / u) - inner(across, g[1:])
        return _join(dilation, g[1:] + across * (g[0] / u))

    def log_volume(self, frame: Frame, Q: Array) -> Array | float:
        return 0.0 if frame is None else (self.n - 1) * jnp.log(_depth(Q))

    def features(self, Q: Array) -> Array:
        return _join(jnp.log(Q[0]), Q[1:] / (1 + Q[0]))

    def chord(self, frame: Frame, Q: Array, origin: Array) -> Array:
        if frame is None:
            return self.force(frame, Q, _lower(Q - origin))
        shrink = jnp.sqrt(_depth(Q) / _depth(origin))
        return _join(-2 * jnp.log(shrink), Q[2:] / shrink - origin[2:] * shrink)

    @property
    def origin(self) -> Array:
        return _on_sheet(jnp.zeros(self.n))

    @property
    def has_coordinates(self) -> bool:
        return True

    def coordinates(self, x: Array) -> tuple[Array, Array]:
        """Normal coordinates: the direction from the origin, times the distance r."""
        shrink = _arcsinh_ratio(squared_norm(x[1:]))
        return shrink * x[1:], (1 - self.n) * jnp.log(shrink)

    def from_coordinates(self, key: Array, u: Array) -> Array:
        return _on_sheet(ratios(-squared_norm(u), any_sign=True).sinc * u)


def _on_sheet(spatial: Array) -> Array:
    return _join(jnp.sqrt(1 + squared_norm(spatial)), spatial)


def _arcsinh_ratio(s: Array) -> Array:
    """r / sinh r, at sinh² r = s."""
    near = s < 1e-4
    sinh, z = jnp.sqrt(jnp.where(near, 1.0, s)), jnp.where(near, s, 0.0)
    return jnp.where(near, 1 - z * (1 / 6 - z * (3 / 40 - z * 15 / 336)), jnp.arcsinh(sinh) / sinh)


def _depth(x: Array) -> Array:
    """x₀ − x₁, the inverse height in the upper half-space, without cancellation."""
    ahead = x[1] > 0
    # x₀ is recomputed so that the two branches are one smooth function, off the sheet too.
    far = jnp.sqrt(1 + squared_norm(x[1:])) + jnp.where(ahead, x[1], -x[1])
    return jnp.where(ahead, (1 + squared_norm(x[2:])) / far, far)


def _gyrate(u: Array, v: Array, P: Array) -> Array:
    """The rotation left over when the boosts to u and to v are composed, applied to P."""
    uu, vv, uv, uP, vP = inner(u, u), inner(v, v), inner(u, v), inner(u, P), inner(v, P)
    along_u, along_v = vP * (1 + 2 * uv) - uP * vv, -(vP * uu + uP)
    return P + 2 * (along_u * u + along_v * v) / (1 + 2 * uv + uu * vv)


class DeSitter(_Hyperboloid):
    """De Sitter space SO(n, 1)/SO(n − 1, 1): the one-sheeted hyperboloid. For trajectories only.

    A point has shape `(n + 1,)`, with `x[0]**2 - sum(x[1:]**2) == -1`. The momentum is ηv, for the
    velocity v and η = diag(−1, 1, …, 1), and the kinetic energy is ½ vᵀηv: positive on space-like
    geodesics, zero on null ones and negative on time-like ones. So the momentum has no
    distribution, and nothing can be sampled. A step costs O(n), and reaches as far as on
    `Hyperbolic`.
    """

    @property
    def num_generators(self) -> int:
        return self.n + 1

    @property
    def signature(self) -> np.ndarray:
        return np.r_[-1.0, np.ones(self.n)]

    @property
    def origin(self) -> Array:
        return jnp.eye(1, self.n + 1, 1)[0]

    def nearest(self, x: Array) -> Array:
        spatial = jnp.where(jnp.any(x[1:] != 0), x[1:], 1)
        return _join(x[0], spatial * jnp.sqrt((1 + x[0] ** 2) / squared_norm(spatial)))

    def violations(self, x: Array) -> dict[str, Array]:
        error = jnp.abs(inner(_lower(x), x) - 1) / (1 + x[0] ** 2)
        return {"sum(x[1:]**2) is {} from 1 + x[0]**2, relatively": error}

    def restore(self, Q: Array) -> Array:
        return self.nearest(Q)

    def drift(self, frame: Frame, Q: Array, P: Array, W: Array) -> tuple[Array, Array]:
        w = W - Q * inner(_lower(Q), W)
        cos, sinc, versinc = ratios(inner(_lower(w), w), any_sign=True)
        moved = cos * Q + sinc * w
        turn = inner(Q, P) * (moved - Q) - inner(w, P) * (sinc * Q + versinc * w)
        return _within_reach(moved), P + _lower(turn)

    def force(self, frame: Frame, Q: Array, gradient: Array) -> Array:
        return self.horizontal(Q, gradient)

    def horizontal(self, Q: Array, P: Array) -> Array:
        return P - _lower(Q) * inner(Q, P)
