"""Draws have no useful derivative: accept/reject hides part of it. Asking for one is an error."""

import functools
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

_OF_DRAWS = (
    "homjax.sample cannot be differentiated: the derivative through accept/reject is biased. "
    "Use homjax.expectation(key, f, logdensity, space), whose gradient is consistent, or apply "
    "jax.lax.stop_gradient to the parameters of logdensity. Applying it to the draws also "
    "works, except in forward mode outside jax.jit."
)


def _refuse(*args: Any, message: str) -> NoReturn:
    raise TypeError(message)


# A tangent that raises when it is used, not when it is made, so that stop_gradient may discard it.
# Eager forward mode computes each tangent at once, so there it raises regardless.
_poison = Primitive("derivative_of_sample")
_poison.def_abstract_eval(lambda tangent, message: tangent)
_poison.def_impl(_refuse)
mlir.register_lowering(_poison, _refuse)
ad.deflinear2(_poison, _refuse)
batching.defvectorized(_poison)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _depend(message: str, value: Array, inputs: list[Array]) -> Array:
    return value


@_depend.defjvp
def _depend_jvp(message: str, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    value = primals[0]
    total = sum(jnp.sum(tangent).real for tangent in tangents[1])
    poisoned = _poison.bind(total, message=message)
    return value, jnp.broadcast_to(poisoned, value.shape).astype(value.dtype)


def forbid_gradient(outputs: Any, inputs: Any, message: str = _OF_DRAWS) -> Any:
    """`outputs`, such that differentiating them with respect to `inputs` raises an error."""

    def inexact(leaf: Any) -> bool:
        return isinstance(leaf, jax.core.Tracer) and jnp.issubdtype(leaf.dtype, jnp.inexact)

    sources = list(filter(inexact, jax.tree.leaves(inputs)))
    if not sources:
        return outputs

    def forbid(leaf: Array) -> Array:
        return _depend(message, leaf, sources) if jnp.issubdtype(leaf.dtype, jnp.inexact) else leaf

    return jax.tree.map(forbid, outputs)
