"""Small matrix products, in forms that let XLA make one CPU kernel of a whole loop.

From jaxlib 0.11 it does so unasked, and a small model then runs two or three times as fast. But one
product with a transposed matrix, as in most gradients, makes it dispatch every tiny operation.
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import JaxprEqn

from homjax.linalg.storing import stored
from homjax.runtime.jaxprs import Rewriter

_TINY = 1000  # multiplications, up to which a product is quicker as a sum
_SMALL = 128**2  # entries of a matrix that is cheap to transpose
_EXACT = None, (jax.lax.Precision.HIGHEST,) * 2  # The search keeps any other, so the loop must too.


def _replace(equation: JaxprEqn) -> list[JaxprEqn]:
    if equation.primitive.name != "dot_general" or equation.params["precision"] not in _EXACT:
        return [equation]
    avals: list[Any] = [var.aval for var in (*equation.invars, *equation.outvars)]
    plain = [jax.core.ShapedArray(aval.shape, avals[2].dtype) for aval in avals]
    if avals != plain or avals[2].dtype.kind != "f" or max(a.size for a in avals[:2]) > _SMALL:
        return [equation]
    call = _call(equation.params["dimension_numbers"], *plain[:2])
    return [equation.replace(primitive=call.primitive, params=call.params)]


REWRITER = Rewriter(_replace)


@functools.lru_cache(maxsize=1024)
def _call(axes: tuple, *avals: Any) -> JaxprEqn:
    return jax.make_jaxpr(jax.jit(functools.partial(_product, axes)))(*avals).eqns[0]


def _product(axes: tuple, A: Array, B: Array) -> Array:
    (summed_a, summed_b), (batch_a, batch_b) = axes
    free_a, free_b = (
        [i for i in range(X.ndim) if i not in (*summed, *batch)]
        for X, summed, batch in ((A, summed_a, batch_a), (B, summed_b, batch_b))
    )
    batch, rows, terms = (tuple(A.shape[i] for i in some) for some in (batch_a, free_a, summed_a))
    columns = tuple(B.shape[i] for i in free_b)
    A = _laid_out(A, (*batch_a, *free_a, *summed_a), batch, rows, terms)
    B = _laid_out(B, (*batch_b, *summed_b, *free_b), batch, terms, columns)
    if A.size * B.shape[-1] <= _TINY:
        result = jnp.sum(A[..., None] * B[..., None, :, :], axis=-2)
    else:
        result = jnp.matmul(A, B, precision=jax.lax.Precision.HIGHEST)
    return result.reshape(*batch, *rows, *columns)


def _laid_out(X: Array, order: tuple, batch: tuple, rows: tuple, columns: tuple) -> Array:
    X = X if order == tuple(sorted(order)) else stored(X.transpose(order))
    return X.reshape(*batch, math.prod(rows), math.prod(columns))
