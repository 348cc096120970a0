"""Keeping batches of matrices away from LAPACK on a CPU, where they are slow and may hang.

Tiny matrices are factorised in plain arithmetic, which is several times as fast.

From jaxlib 0.10.0 to 0.11.0, a call with enough work deals its batch out to XLA's threads, and
waits for them from inside one. If every thread does so at once, none returns. So there a batch
goes in pieces that are too small to be dealt out.

The size of a batch is known only after every `vmap`, and derivatives make further calls. So each
operation gives way to a primitive that follows its rules, and is only lowered otherwise.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
from jax import Array
from jax.extend.core import JaxprEqn, Primitive
from jax.interpreters import ad, batching, mlir

from homjax.linalg import elimination
from homjax.runtime.jaxprs import Rewriter

HANGS = (0, 10) <= jax.__version_info__ < (0, 11, 1)

_LARGEST_UNROLLED = 3  # At 4 × 4 the gain is gone, and compiling takes twice as long.
_DEALT_OUT = 200_000  # operations in a batch, by jaxlib's count
# For an n × n matrix it counts at most n³ in an elimination, and 32 n³ in the others.
_ELIMINATIONS = {"cholesky", "lu", "triangular_solve"}
_OTHERS = {"eig", "eigh", "geqp3", "geqrf", "hessenberg", "householder_product", "ormqr", "qr"}
_OTHERS |= {"schur", "svd", "tridiagonal", "tridiagonal_solve"}


class _StandIn(Primitive):
    """It keeps the name of the original, unless it calls no library."""


def replace(equation: JaxprEqn) -> list[JaxprEqn]:
    """The equation, with a stand-in for its primitive if it needs one."""
    original, name = equation.primitive, equation.primitive.name
    if isinstance(original, _StandIn) or not (name in _ELIMINATIONS or name in _OTHERS):
        return [equation]
    A: Any = equation.invars[0].aval
    tiny = any(A.shape[-2:] == (n + 1, n + 1) for n in range(_LARGEST_UNROLLED))
    unrolled = tiny and name in _ELIMINATIONS and A.dtype.kind == "f"
    if unrolled or HANGS:
        return [equation.replace(primitive=_stand_in(original, unrolled))]
    return [equation]


REWRITER = Rewriter(replace)


def without_hangs(function: Callable, static_argnums: tuple[int, ...] = ()) -> Callable:
    """`function`, safe for any batch. Where jaxlib cannot hang, it is `function` itself."""
    return REWRITER.function(function, static_argnums) if HANGS else function


@functools.cache
def _stand_in(original: Primitive, unrolled: bool) -> Primitive:
    new = _StandIn("unrolled_" * unrolled + original.name)
    new.multiple_results = original.multiple_results
    new.def_impl(original.bind)
    new.def_effectful_abstract_eval(original.abstract_eval)

    def following(rule: Callable) -> Callable:
        return lambda *args, **params: REWRITER.function(functools.partial(rule, **params))(*args)

    def batch(operands: Any, axes: Any, **params: Any) -> tuple[Any, Any]:
        mapped = jax.vmap(functools.partial(original.bind, **params), tuple(axes))
        results = REWRITER.function(mapped)(*operands)
        return results, jax.tree.map(lambda _: 0, results)

    batching.primitive_batchers[new] = batch
    for rules in (ad.primitive_jvps, ad.primitive_transposes):
        if original in rules:
            rules[new] = following(rules[original])
    in_pieces = functools.partial(_in_pieces, original)
    on_cpu = getattr(elimination, original.name) if unrolled else in_pieces
    mlir.register_lowering(new, mlir.lower_fun(original.bind, new.multiple_results))
    mlir.register_lowering(new, mlir.lower_fun(on_cpu, new.multiple_results), platform="cpu")
    return new


def _in_pieces(primitive: Primitive, *operands: Array, **params: Any) -> Any:
    matrices = max(operands, key=lambda a: (a.ndim, a.size))
    batch, n = matrices.shape[:-2], max(operands[0].shape[matrices.ndim - 2 :])
    if not all(isinstance(size, int) for size in matrices.shape):  # an export with symbolic sizes
        return primitive.bind(*operands, **params)
    cost = (32 if primitive.name in _OTHERS else 1) * n * max(n * n, math.prod(matrices.shape[-2:]))
    piece = max((_DEALT_OUT - 1) // max(cost, 1), 1)
    if math.prod(batch) <= piece:
        return primitive.bind(*operands, **params)
    rows = [a.reshape(math.prod(batch), *a.shape[len(batch) :]) for a in operands]
    results = jax.lax.map(lambda row: primitive.bind(*row, **params), rows, batch_size=piece)
    return jax.tree.map(lambda a: a.reshape(batch + a.shape[1:]), results)
