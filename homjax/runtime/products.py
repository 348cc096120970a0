"""Products of small matrices, in the forms that XLA runs fastest on a CPU.

From jaxlib 0.11 it makes one kernel of a whole loop, and a small model then runs two or three times
as fast. But one product with a transposed matrix, as in most gradients, makes it dispatch every
tiny operation. And it multiplies a batch of small matrices by one call of a library for each, which
takes up to fifteen times as long as the arithmetic.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import JaxprEqn

from homjax.linalg.storing import stored
from homjax.linalg.unrolled import term_by_term
from homjax.platforms import on_accelerator
from homjax.runtime.jaxprs import Rewriter

_TINY = 1000  # multiplications, up to which a product is quicker as a sum
_SMALL = 128**2  # entries of a matrix that is cheap to transpose
_LARGEST_IN_BATCH = 8  # rows or columns of matrices whose batched product is written out
_EXACT = None, (jax.lax.Precision.HIGHEST,) * 2  # The search keeps any other, so the loop must too.


def _replace(equation: JaxprEqn) -> list[JaxprEqn]:
    if equation.primitive.name != "dot_general" or equation.params["precision"] not in _EXACT:
        return [equation]
    avals: list[Any] = [var.aval for var in (*equation.invars, *equation.outvars)]
    axes, dtype = equation.params["dimension_numbers"], avals[2].dtype
    plain = [jax.core.ShapedArray(aval.shape, aval.dtype) for aval in avals]
    if avals != plain or any(aval.dtype.kind not in "fc" for aval in avals):
        return [equation]
    is_small = dtype.kind == "f" and max(aval.size for aval in avals[:2]) <= _SMALL
    if not (is_small or _is_batch_of_small(axes, *(aval.shape for aval in avals[:2]))):
        return [equation]
    call = _call(axes, dtype, *plain[:2])
    return [equation.replace(primitive=call.primitive, params=call.params)]


REWRITER = Rewriter(_replace)


def for_cpu(function: Callable) -> Callable:
    """A function that takes any gradients itself, with its products rewritten for a CPU."""
    return function if on_accelerator() else REWRITER.function(function)


def _is_batch_of_small(axes: tuple, left: tuple[int, ...], right: tuple[int, ...]) -> bool:
    (summed, _), (batch, _) = axes
    count, terms = (math.prod(left[i] for i in some) for some in (batch, summed))
    if count < 2 or terms == 0:
        return False
    rows, columns = (math.prod(shape) // (count * terms) for shape in (left, right))
    return max(rows, terms, columns) <= _LARGEST_IN_BATCH


@functools.lru_cache(maxsize=1024)
def _call(axes: tuple, dtype: np.dtype, *avals: Any) -> JaxprEqn:
    return jax.make_jaxpr(jax.jit(functools.partial(_product, axes, dtype)))(*avals).eqns[0]


def _product(axes: tuple, dtype: np.dtype, A: Array, B: Array) -> Array:
    in_batch = _is_batch_of_small(axes, A.shape, B.shape)
    A, B = A.astype(dtype), B.astype(dtype)
    (summed_a, summed_b), (batch_a, batch_b) = axes
    free_a, free_b = (
        [i for i in range(X.ndim) if i not in (*summed, *batch)]
        for X, summed, batch in ((A, summed_a, batch_a), (B, summed_b, batch_b))
    )
    batch, rows, terms = (tuple(A.shape[i] for i in some) for some in (batch_a, free_a, summed_a))
    columns = tuple(B.shape[i] for i in free_b)
    fused = in_batch and dtype.kind == "c"  # A complex batch is read in place, transposed or not.
    A = _laid_out(A, (*batch_a, *free_a, *summed_a), (batch, rows, terms), fused)
    B = _laid_out(B, (*batch_b, *summed_b, *free_b), (batch, terms, columns), fused)
    if A.size * B.shape[-1] <= _TINY or fused:
        result = jnp.sum(A[..., None] * B[..., None, :, :], axis=-2)
    elif in_batch:  # XLA would hand a large real sum to a library, which is slow on a short axis.
        result = term_by_term(A, B)
    else:
        result = jnp.matmul(A, B, precision=jax.lax.Precision.HIGHEST)
    return result.reshape(*batch, *rows, *columns)


def _laid_out(X: Array, order: tuple, shapes: tuple[tuple, tuple, tuple], fused: bool) -> Array:
    batch, rows, columns = shapes
    if order != tuple(sorted(order)):
        X = X.transpose(order) if fused else stored(X.transpose(order))
    return X.reshape(*batch, math.prod(rows), math.prod(columns))
