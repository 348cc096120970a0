"""Bounded numbers, carried as their log odds."""

import dataclasses
import hashlib
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from homjax.arguments import is_traced
from homjax.data import unwrapped
from homjax.spaces.base import Frame, gaussian, real
from homjax.spaces.flat import Flat, as_shape


@dataclasses.dataclass(frozen=True, repr=False, init=False, eq=False)
class Interval(Flat):
    """Arrays with entries between `low` and `high`, under Lebesgue measure.

    `Interval(0, 1)` is a scalar, and `Interval(0, 1, 3)` a vector. The bounds are finite numbers or
    arrays that broadcast to `shape`, which by default is theirs. A draw is on a bound only where
    rounding puts it there and the density is finite.

    The position Q is the log odds of (x − low)/(high − low). Where the bounds enclose zero it is
    measured from there, so that however wide they are, small numbers keep their digits.
    """

    low: Any
    high: Any
    shape: tuple[int, ...]

    def __init__(self, low: Any, high: Any, *shape: int) -> None:
        low, high = _bound("low", low), _bound("high", high)
        given = as_shape("Interval(low, high, *shape)", shape)
        try:
            shape = given or np.broadcast_shapes(np.shape(low), np.shape(high))
            np.broadcast_to(low, shape), np.broadcast_to(high, shape)
        except ValueError:
            raise ValueError(
                f"low and high have shapes {np.shape(low)} and {np.shape(high)}, which do not "
                f"broadcast to {given or 'one shape'}. Pass numbers, or a bound for each entry."
            ) from None
        if not np.all(low < high):
            raise ValueError(f"low must be below high, but they are {low} and {high}.")
        vars(self).update(low=low, high=high, shape=shape)

    def __repr__(self) -> str:
        return f"Interval({', '.join(map(_describe, (self.low, self.high, *self.shape)))})"

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and repr(other) == repr(self)

    def __hash__(self) -> int:
        return hash(repr(self))

    @property
    def dim(self) -> int:
        return math.prod(self.shape)

    @property
    def template(self) -> jax.ShapeDtypeStruct:
        return real(*self.shape)

    @property
    def _bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """The bounds in the working precision, rounded inwards."""
        dtype = self.template.dtype
        exact = [np.broadcast_to(bound, self.shape) for bound in (self.low, self.high)]
        with np.errstate(over="ignore", invalid="ignore"):
            low, high = (bound.astype(dtype) for bound in exact)
            fits = np.isfinite(high - low)
        low = np.where(low < exact[0], np.nextafter(low, high), low)
        high = np.where(high > exact[1], np.nextafter(high, low), high)
        if not np.all(fits & (np.nextafter(low, high) < high)):
            raise ValueError(
                f"{self!r} is too narrow or too wide for {dtype}. Shift or scale the parameter, or "
                'use float64: jax.config.update("jax_enable_x64", True).'
            )
        return low, high

    def _inside(self, x: Array) -> Array:
        """x, with entries that are on or beyond a bound moved just within it."""
        low, high = self._bounds
        step = np.finfo(low.dtype).eps * (high - low)
        x = jnp.where(x > low, x, np.maximum(low + step, np.nextafter(low, high)))
        return jnp.where(x < high, x, np.minimum(high - step, np.nextafter(high, low)))

    def random(self, key: Array) -> Array:
        return self._inside(self.point(gaussian(key, self.template) - self._log_odds_of_zero))

    def nearest(self, x: Array) -> Array:
        return jnp.where(jnp.clip(x, *self._bounds) == x, x, self._inside(x))

    def violations(self, x: Array) -> dict[str, Array]:
        within = jnp.all(jnp.clip(x, *self._bounds) == x)
        return {"it has an entry outside the bounds": jnp.where(within, 0.0, jnp.inf)}

    @property
    def _encloses_zero(self) -> np.ndarray:
        low, high = self._bounds
        return (low < 0) & (high > 0)

    @property
    def _reach(self) -> tuple[np.ndarray, np.ndarray]:
        """The distances from zero to the bounds where they enclose it, and 1 elsewhere."""
        low, high = self._bounds
        return np.where(self._encloses_zero, -low, 1), np.where(self._encloses_zero, high, 1)

    @property
    def _log_odds_of_zero(self) -> np.ndarray:
        return np.log(self._reach[0]) - np.log(self._reach[1])

    def lift(self, x: Array) -> Array:
        (low, high), (a, b), x = self._bounds, self._reach, self._inside(x)
        central = self._encloses_zero & (x > -a / 2) & (x < b / 2)
        small = jnp.where(central, x, 0)
        odds = jnp.log(x - low) - jnp.log(high - x) - self._log_odds_of_zero
        return jnp.where(central, jnp.log1p(small / a) - jnp.log1p(-small / b), odds)

    def point(self, Q: Array) -> Array:
        (low, high), odds = self._bounds, Q + self._log_odds_of_zero
        p, q = jax.nn.sigmoid(odds), jax.nn.sigmoid(-odds)
        x = jnp.where(odds < 0, low + (high - low) * p, high - (high - low) * q)
        if not np.any(self._encloses_zero):
            return x
        # The same number, as a product in which nothing cancels.
        product = -jnp.expm1(jnp.where(Q < 0, Q, -Q)) * jnp.where(Q < 0, low * q, high * p)
        return jnp.where(self._encloses_zero & (jnp.abs(Q) < 1), product, x)

    def log_volume(self, frame: Frame, Q: Array) -> Array:
        half = (Q + self._log_odds_of_zero) / 2
        width = np.sum(np.broadcast_to(np.log(self.high - self.low), self.shape))
        return float(width) - 2 * jnp.sum(jnp.logaddexp(half, -half))

    @property
    def origin(self) -> Array:
        low, high = self._bounds
        return jnp.asarray(low + (high - low) / 2)


def _bound(name: str, value: Any) -> Any:
    """A float, or an array that cannot be changed."""
    if is_traced(value):
        raise TypeError(
            f"{name} is traced, but it defines the space. Pass numbers, or sample on "
            "Interval(0, 1) and rescale inside the density, adding the log of the width."
        )
    array = np.asarray(unwrapped(name, value))
    if array.dtype.kind not in "iuf" or not array.size:
        raise TypeError(f"{name} must be a real number or an array of them, not {value!r}.")
    if not np.all(np.isfinite(array)):
        raise ValueError(f"{name} is not finite. For a single bound, shift a Positive.")
    array = np.array(array.astype(float) + 0)  # Adding zero turns −0.0 into 0.0.
    array.flags.writeable = False
    return array if array.ndim else float(array)


def _describe(bound: Any) -> str:
    if np.size(bound) <= 8:
        return repr(np.asarray(bound).tolist())
    content = hashlib.sha256(bound.tobytes()).hexdigest()[:16]
    return f"<{'×'.join(map(str, bound.shape))} {content}>"
