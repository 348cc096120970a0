"""Reverse-mode derivatives for an exponential whose loop length depends on its argument.

JAX differentiates such a loop forwards only. The exponential needs no more, because the transpose
of its k-th derivative Dᵏ(A)[E₁, …, Eₖ] is the same derivative at other arguments:

    tr(Gᵀ Dᵏ(A)[E₁, E₂, …]) = tr(E₁ᵀ Dᵏ(Aᵀ)[G, E₂ᵀ, …]).

A primitive says so to JAX. `custom_vjp` would forbid forward mode, and a loop of fixed length
would pay for the largest norm every time.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir


def differentiable(exponential: Callable[[Array], Array]) -> Callable[..., Array]:
    """Give every mode of differentiation to a batched exponential that has forward mode."""
    primitive = Primitive("expm")
    derivative = primitive.bind  # (A, E₁, …, Eₖ) ↦ Dᵏ(A)[E₁, …, Eₖ], and k = 0 is the value

    def evaluate(A: Array, *directions: Array) -> Array:
        if not directions:
            return exponential(A)
        return jax.jvp(lambda A: evaluate(A, *directions[1:]), (A,), (directions[0],))[1]

    def jvp(primals: Sequence[Array], tangents: Sequence[Any]) -> tuple[Array, Array]:
        A, *directions = primals
        terms = [
            # Moving A raises the order; in each direction the derivative is linear.
            derivative(A, *directions[: max(i - 1, 0)], tangent, *directions[i:])
            for i, tangent in enumerate(tangents)
            if not isinstance(tangent, ad.Zero)
        ]
        return derivative(*primals), sum(terms[1:], terms[0])

    def transpose(cotangent: Any, *operands: Any) -> list[Array | None]:
        G = ad.instantiate_zeros(cotangent)
        result = derivative(*(G if ad.is_undefined_primal(X) else X.mT for X in operands))
        return [result if ad.is_undefined_primal(X) else None for X in operands]

    def batch(operands: Sequence[Array], axes: Sequence[int | None]) -> tuple[Array, int]:
        leading = (
            X if axis is None else jnp.moveaxis(X, axis, 0)
            for X, axis in zip(operands, axes, strict=True)
        )
        return derivative(*jnp.broadcast_arrays(*leading)), 0

    primitive.def_impl(jax.jit(evaluate))
    primitive.def_abstract_eval(lambda A, *directions: A.update(weak_type=False))
    mlir.register_lowering(primitive, mlir.lower_fun(evaluate, multiple_results=False))
    ad.primitive_jvps[primitive] = jvp
    ad.primitive_transposes[primitive] = transpose
    batching.primitive_batchers[primitive] = batch
    return derivative
