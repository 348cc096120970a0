"""The public way in, which checks the matrix and the options against the method."""

import functools
import inspect
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from homjax.linalg.exponential.domains import is_finite
from homjax.linalg.exponential.methods import METHODS, lookup, size_objection

_CURE = "method='auto' takes any square matrix."


def expm(A: Any, method: str = "auto", **options: Any) -> Array:
    """The exponential of a real or complex matrix, or of each in a batch of shape (..., n, n).

    The default suits every square matrix and works under `jit`, `vmap` and derivatives of any
    order. The other methods, and their static `options`, are compared in docs/exponentials.md.

    A matrix outside the method's domain raises a ValueError, or gives NaN under `jit` and `vmap`,
    where its entries are unknown. A matrix that is not finite gives NaN.
    """
    chosen = lookup(method, "method")
    A = _square_matrices(A)
    if objection := size_objection(chosen, A.shape[-1]):
        raise ValueError(f"A does not suit method={method!r}: {objection}. {_CURE}")
    _check_options(method, options)
    if A.size == 0:
        return A
    result, refused = _evaluate(A, method, tuple(sorted(options.items())))
    if not isinstance(refused, jax.core.Tracer) and refused.any():
        index = ", ".join(str(i) for i in jnp.argwhere(refused)[0]) if refused.ndim else ""
        raise ValueError(
            f"{f'A[{index}]' if index else 'A'} does not suit method={method!r}: "
            f"it needs {chosen.domain.description}. {_CURE}"
        )
    return result


def _square_matrices(A: Any) -> Array:
    try:
        A = jnp.asarray(A)
    except (TypeError, ValueError) as error:
        raise TypeError(f"A must be an array of numbers, of shape (..., n, n): {error}") from None
    if A.ndim < 2 or A.shape[-1] != A.shape[-2]:
        raise ValueError(f"A must be square, of shape (..., n, n), but its shape is {A.shape}.")
    if not jnp.issubdtype(A.dtype, jnp.inexact):
        return A.astype(float)
    return A.astype(A.dtype if A.dtype.itemsize >= 4 else jnp.float32)


def _check_options(method: str, options: dict[str, Any]) -> None:
    _, *known = inspect.signature(METHODS[method].function).parameters
    for name, value in options.items():
        if name not in known:
            offer = f"Its options are {', '.join(known)}." if known else "It takes none."
            raise TypeError(f"method={method!r} has no option {name!r}. {offer}")
        if type(value).__hash__ is None or isinstance(value, Array):
            raise TypeError(f"{name} shapes the compiled code, so pass it as a Python number.")


@functools.partial(jax.jit, static_argnums=(1, 2))
def _evaluate(A: Array, name: str, options: tuple[tuple[str, Any], ...]) -> tuple[Array, Array]:
    """The exponentials, and which matrices are finite yet outside the domain."""
    method, values = METHODS[name], jax.lax.stop_gradient(A)
    finite, inside = is_finite(values), method.domain.contains(values, **dict(options))
    # A factor rather than a `where` on the result, so that the derivatives are NaN as well.
    poison = jnp.where(finite & inside, 1.0, jnp.nan)[..., None, None]
    return poison * method.function(A, **dict(options)), finite & ~inside
