"""A repair to older JAX, which cannot compile Philox into a program for several devices.

Its partitioner fails on `lax.mulhi`, so that is spelt out in plainer operations, with the same
bits. Delete this file when homjax requires JAX 0.12.1.
"""

import functools
from typing import Any

import jax
import numpy as np
from jax.extend.mlir import ir
from jax.extend.mlir.dialects import chlo, stablehlo
from jax.interpreters import mlir


@functools.cache
def repair_mulhi() -> None:
    """Do nothing unless JAX has the fault and there are devices enough to meet it."""
    if jax.__version_info__ < (0, 12, 1) and jax.device_count() > 1:
        mlir.register_lowering(jax.lax.mulhi_p, _lower)


def _lower(context: Any, *factors: Any) -> list[Any]:
    shape, dtype = context.avals_out[0].shape, context.avals_out[0].dtype

    def tensor(dtype: Any) -> Any:
        return ir.RankedTensorType.get(shape, mlir.dtype_to_ir_type(np.dtype(dtype)))

    def broadcast(value: Any, dtype: Any) -> Any:
        axes = list(range(value.type.rank))
        return stablehlo.broadcast_in_dim(tensor(dtype), value, axes)

    x, y = (broadcast(factor, dtype) for factor in factors)
    if dtype != np.uint32:
        return [chlo.mulhi(x, y)]
    product = stablehlo.multiply(*(stablehlo.convert(tensor(np.uint64), z) for z in (x, y)))
    shift = stablehlo.convert(tensor(np.uint64), broadcast(mlir.ir_constant(np.uint32(32)), dtype))
    return [stablehlo.convert(tensor(dtype), stablehlo.shift_right_logical(product, shift))]
