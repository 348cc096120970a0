"""As much of a GPU as a CPU can imitate: its form of our programs, and its rounding of products."""

import contextlib
from unittest import mock

import jax
import numpy as np
from jax._src.interpreters import mlir
from jax._src.lax import lax

from homjax import platforms

HIGHEST = (jax.lax.Precision.HIGHEST,) * 2


@contextlib.contextmanager
def accelerator_form():
    """Direct calls and traced ones get the programs that a GPU would."""
    with mock.patch.object(platforms, "is_cpu", return_value=False), platforms.tracing_for(False):
        yield


@contextlib.contextmanager
def tensor_float_32():
    """Unless a product asks for full precision, its float32 operands keep 10 bits of their 23."""

    def rounded(*operands):
        return [jax.lax.reduce_precision(x, exponent_bits=8, mantissa_bits=10) for x in operands]

    def lower(context, *operands, precision, **params):
        if precision != HIGHEST and all(aval.dtype == np.float32 for aval in context.avals_in):
            on_operands = context.replace(avals_out=context.avals_in)
            operands = mlir.lower_fun(rounded)(on_operands, *operands)
        params |= {"precision": precision, "platform": "cpu"}
        return lax._dot_general_lower(context, *operands, **params)

    try:
        with mock.patch.dict(mlir._platform_specific_lowerings["cpu"]):
            mlir.register_lowering(jax.lax.dot_general_p, lower, platform="cpu")
            jax.clear_caches()
            yield
    finally:
        jax.clear_caches()
