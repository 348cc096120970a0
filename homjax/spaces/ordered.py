"""Increasing vectors, carried as a first entry and the logarithms of the gaps."""

import dataclasses
import math

import jax
import jax.numpy as jnp
from jax import Array

from homjax.arguments import count
from homjax.spaces.base import Frame, gaussian, real
from homjax.spaces.flat import Flat


@dataclasses.dataclass(frozen=True, repr=False)
class Ordered(Flat):
    """Strictly increasing vectors, such as cut points or the means of a mixture.

    A point has shape `(n,)`, and densities refer to Lebesgue measure. The position Q lists the
    first entry and then the logarithms of the gaps. A step costs O(n).
    """

    n: int

    def __post_init__(self) -> None:
        object.__setattr__(self, "n", count("n in Ordered(n)", self.n))

    @property
    def dim(self) -> int:
        return self.n

    @property
    def template(self) -> jax.ShapeDtypeStruct:
        return real(self.n)

    def random(self, key: Array) -> Array:
        return self.nearest(gaussian(key, self.template))

    def nearest(self, x: Array) -> Array:
        x, largest = jnp.sort(x), jnp.max(jnp.abs(x))
        eps = float(jnp.finfo(x.dtype).eps)
        gap = max(math.sqrt(eps) / self.n, 8 * eps) * jnp.where(largest > 0, largest, 1)
        return jnp.where(_increases(x), x, x + gap * jnp.arange(self.n, dtype=x.dtype))

    def violations(self, x: Array) -> dict[str, Array]:
        return {"it is not strictly increasing": jnp.where(_increases(x), 0.0, jnp.inf)}

    def lift(self, x: Array) -> Array:
        return jnp.concatenate([x[:1], jnp.log(jnp.diff(x))])

    def point(self, Q: Array) -> Array:
        return jnp.cumsum(jnp.concatenate([Q[:1], jnp.exp(Q[1:])]))

    def log_volume(self, frame: Frame, Q: Array) -> Array:
        # NaN where rounding closes a gap or overflows, so that such a point is never accepted.
        x = self.point(Q)
        return jnp.sum(Q[1:]) + jnp.where(_increases(x) & (x[-1] < jnp.inf), 0.0, jnp.nan)

    @property
    def origin(self) -> Array:
        return (2 * jnp.arange(self.n, dtype=float) + 1) / self.n - 1


def _increases(x: Array) -> Array:
    return jnp.all(x[1:] > x[:-1])
