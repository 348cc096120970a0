"""Repeated squaring, with extra precision when there is enough of it to amplify roundings."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from homjax.backend import TRACING
from homjax.linalg import planes
from homjax.linalg.products import matmul
from homjax.platforms import by_platform

_MOST_PLAIN = 5


def square(X: Array, times: Array) -> Array:
    """Square each matrix of a batch its own number of times; `times` has shape (..., 1, 1).

    Far from normal, many plain squarings err by much more than the condition of the exponential
    explains: a thousand times more for a null rotation of norm 1000.
    """
    return by_platform(X, times, cpu=_squared, other=_squared_if_needed)


def _squared_if_needed(X: Array, times: Array) -> Array:
    """A drift seldom needs any, and one question to a GPU's host is cheaper than two loops."""
    return TRACING.when(jnp.any(times > 0), lambda: _squared(X, times), X)


@jax.jit
def _squared(X: Array, times: Array) -> Array:
    return _squared_precisely(_squared_plainly(matmul, X, times), times)


def square_planes(X: Array, times: Array, shape: tuple[int, ...]) -> Array:
    """The same for `planes` and `times` (matrix,), as matrices of a shape.

    The loop also keeps XLA from merging what made X into the change of layout, as scalar code.
    """
    X = planes.to_matrices(_squared_plainly(planes.product, X, times), shape)
    return _squared_precisely(X, times.reshape(*shape[:-2], 1, 1))


def _squared_plainly(product: Callable[[Array, Array], Array], X: Array, times: Array) -> Array:
    """Those matrices that need few squarings get them. The others are left as they are."""
    (X,) = _repeat(lambda X: (product(X, X),), (X,), jnp.where(times <= _MOST_PLAIN, times, 0))
    return X


def _squared_precisely(X: Array, times: Array) -> Array:
    """Those matrices that need many squarings get them. The others are left as they are."""
    times = jnp.where(times <= _MOST_PLAIN, 0, times)
    high, low = _repeat(_square_of_sum, (X, jnp.zeros_like(X)), times)
    return high + low


def _repeat(step: Callable[..., tuple], start: tuple, times: Array) -> tuple:
    def advance(state: tuple[tuple, Array]) -> tuple[tuple, Array]:
        old, left = state
        new = tuple(jnp.where(left > 0, a, b) for a, b in zip(step(*old), old, strict=True))
        return new, left - 1

    return jax.lax.while_loop(lambda state: jnp.any(state[1] > 0), advance, (start, times))[0]


def _square_of_sum(high: Array, low: Array) -> tuple[Array, Array]:
    """(high + low)² as another such sum, with about half as many digits again (after Ozaki)."""
    X = high + low
    coarse = _coarsen(jax.lax.stop_gradient(X))
    rest = (high - coarse) + low
    return matmul(coarse, coarse), matmul(coarse, rest) + matmul(rest, X)


def _coarsen(X: Array) -> Array:
    """X on a binary grid so coarse that its square is computed without rounding."""
    info = jnp.finfo(X.dtype)
    bits = (info.nmant - X.shape[-1].bit_length()) // 2 - 1
    largest = jnp.max(jnp.abs(X), axis=(-2, -1), keepdims=True)
    power_of_two = jax.lax.reduce_precision(largest, info.nexp, mantissa_bits=0)
    spacing = jnp.maximum(power_of_two * 2.0**-bits, info.tiny)
    return jnp.round(X * (1 / spacing)) * spacing
