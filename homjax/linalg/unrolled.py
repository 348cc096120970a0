"""A matrix product over a short axis, written out term by term.

XLA fuses that form with its neighbours, where a tiny `@` is a separate, slower call. It is a
primitive so that its derivatives are products again: JAX would transpose each slice into a padding
and a sum of its own.
"""

import functools
import operator
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

LARGEST_UNROLLED = 7

# Its operands agree in everything but their last two axes.
_product = Primitive("unrolled_product")


@jax.jit
def unrolled_product(A: Array, B: Array) -> Array:
    """A @ B over the last two axes."""
    return _product.bind(_like(B, A), _like(A, B))


def _like(other: Array, X: Array) -> Array:
    """X with the batch axes, type and devices that it would have in a sum with `other`.

    It must not depend on the values of `other`, or a product in a derivative rule would seem to be
    linear in both its operands, and could not be transposed.
    """
    return jnp.where(True, X, jnp.zeros_like(jnp.sum(other, (-2, -1), other.dtype, keepdims=True)))


def _evaluate(A: Array, B: Array) -> Array:
    if not 0 < A.shape[-1] <= LARGEST_UNROLLED:  # A transpose sums over another axis.
        return jnp.matmul(A, B, precision=jax.lax.Precision.HIGHEST)
    return term_by_term(A, B)


def term_by_term(A: Array, B: Array) -> Array:
    """The same product as plain arithmetic, for a program whose derivatives have been taken."""
    terms = (A[..., :, i : i + 1] * B[..., i : i + 1, :] for i in range(A.shape[-1]))
    return functools.reduce(operator.add, terms)


def _batch(operands: Sequence[Array], axes: Sequence[Any]) -> tuple[Array, int]:
    A, B = (
        X if axis is None else jnp.moveaxis(X, axis, 0)
        for X, axis in zip(operands, axes, strict=True)
    )
    return unrolled_product(A, B), 0


_product.def_impl(jax.jit(_evaluate))
_product.def_abstract_eval(
    lambda A, B: A.update(shape=(*A.shape[:-1], B.shape[-1]), weak_type=False)
)
mlir.register_lowering(_product, mlir.lower_fun(_evaluate, multiple_results=False))
ad.defbilinear(
    _product, lambda G, A, B: _product.bind(G, B.mT), lambda G, A, B: _product.bind(A.mT, G)
)
batching.primitive_batchers[_product] = _batch
