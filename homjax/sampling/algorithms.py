"""The public `hmc` and `nuts`: those of `kernels`, made to run in any JAX context."""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax

from homjax.arguments import is_traced
from homjax.kernels import algorithms
from homjax.kernels.algorithms import Kernel, sampleable
from homjax.runtime import lapack
from homjax.runtime.context import (
    callers_context,
    enter_shard,
    in_shard,
    leave_shard,
    standard_context,
    varying_axes,
)
from homjax.runtime.meshes import refuse_split_batch
from homjax.runtime.tracing import trace_logdensity

__all__ = ["hmc", "nuts"]


def _in_any_context(algorithm: Callable[..., Kernel]) -> Callable[..., Kernel]:
    @functools.wraps(algorithm, assigned=("__name__", "__qualname__", "__doc__"))
    @standard_context()
    def build(logdensity: Any, space: Any, *args: Any, **options: Any) -> Kernel:
        density = callers_context()(logdensity)
        args, options = jax.tree.map(_readable, (args, options))
        plain = algorithm(density, space, *args, **options)

        def method(name: str) -> Callable:
            @standard_context()
            @functools.wraps(getattr(plain, name))
            def call(*inputs: Any, **named: Any) -> Any:
                if not jax.sharding.get_abstract_mesh().manual_axes:
                    return _without_hangs(getattr(plain, name), inputs, named)
                arrays = args, options, inputs, named
                axes = varying_axes(arrays, trace_logdensity(density, sampleable(space)))
                own_args, own_options, inputs, named = enter_shard(axes, arrays)
                kernel = algorithm(in_shard(axes, density), space, *own_args, **own_options)
                return leave_shard(axes, _without_hangs(getattr(kernel, name), inputs, named))

            return call

        return Kernel(*map(method, Kernel._fields))

    return build


def _without_hangs(method: Callable, inputs: tuple, named: dict) -> Any:
    """Only a traced call can be batched. Another is left alone, so that its values are checked."""
    if not is_traced(inputs, named):
        return method(*inputs, **named)
    try:
        return lapack.without_hangs(lambda inputs, named: method(*inputs, **named))(inputs, named)
    except Exception:
        refuse_split_batch(inputs, named)  # Only then, since JAX can batch a fixed number of steps.
        raise


def _readable(leaf: Any) -> Any:
    """Inside `jit`, a comparison with a JAX scalar is traced even if the scalar is not."""
    known = isinstance(leaf, jax.Array) and not is_traced(leaf)
    return jax.device_get(leaf) if known and not leaf.ndim else leaf


if TYPE_CHECKING:  # The signatures and the docstrings are those of the originals.
    from homjax.kernels.algorithms import hmc, nuts
else:
    hmc = _in_any_context(algorithms.hmc)
    nuts = _in_any_context(algorithms.nuts)
