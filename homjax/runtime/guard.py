"""Keeping faulty kernels of jaxlib out of the programs that are made from users' functions.

On a CPU, jaxlib hands large sums to the library YNNPACK, together with the arithmetic around them.
Before jaxlib 0.12.1 the result can be wrong once the terms fill about 128 kB, in either precision.
A compiler option turns that off, but only for a whole program. Inside a program of the user's, each
sum is instead fenced from its terms by rounding them to the precision that they have already. That
changes no number, and unlike an optimisation barrier it is still there when XLA picks its kernels.
The versions that can hang in LAPACK are among these, so the same rewriting applies that cure too.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import JaxprEqn, Var

from homjax.arguments import is_traced
from homjax.runtime import lapack
from homjax.runtime.jaxprs import Rewriter

FAULTY = (0, 10) <= jax.__version_info__ < (0, 12, 1)

# Compiler options that avoid the fault. Matrix products alone may still go to the library.
OPTIONS: dict[str, Any] = (
    {"xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT"} if FAULTY else {}
)

# These stretch an operand to the shape of the result, and reverse mode undoes that with a sum.
_BROADCASTING = {"add", "sub", "mul", "div", "max", "min", "pow", "atan2"}


def guarded_jit(
    function: Callable, static_argnums: tuple[int, ...] = (), differentiable: bool = True
) -> Callable:
    """`jax.jit` without the faults, whether it is called directly or under a transformation.

    Arguments are positional. `differentiable` is as for `fenced`.
    """
    if not FAULTY:
        return jax.jit(function, static_argnums=static_argnums)
    safe = lapack.without_hangs(function, static_argnums)
    whole = jax.jit(safe, static_argnums=static_argnums, compiler_options=OPTIONS)
    part = jax.jit(fenced(function, static_argnums, differentiable), static_argnums=static_argnums)

    @functools.wraps(function)
    def call(*args: Any) -> Any:
        # Inside jit, even a call with no traced argument is being traced.
        return (part if is_traced(args, jax.device_put(0)) else whole)(*args)

    return call


def fenced(
    function: Callable, static_argnums: tuple[int, ...] = (), differentiable: bool = True
) -> Callable:
    """`function` with its sums fenced, for use inside a program that someone else compiles.

    If it is `differentiable`, so are the sums that reverse mode will make of its broadcasts.
    """
    return _FENCERS[differentiable].function(function, static_argnums) if FAULTY else function


def _fence(differentiable: bool, equation: JaxprEqn) -> list[JaxprEqn]:
    name, operands, before = equation.primitive.name, list[Any](equation.invars), []
    if differentiable and name == "broadcast_in_dim" and _is_float(result := equation.outvars[0]):
        (after,) = _rounding(equation, inner := Var(result.aval), result.aval)
        return [equation.replace(outvars=[inner]), after.replace(outvars=[result])]
    if name != "reduce_sum" and not (differentiable and name in _BROADCASTING):
        return lapack.replace(equation)
    for i, operand in enumerate(operands):
        aval: Any = (operand if name == "reduce_sum" else equation.outvars[0]).aval
        if _is_float(operand) and (name == "reduce_sum" or aval.shape != operand.aval.shape):
            before += _rounding(equation, operand, aval.update(dtype=operand.aval.dtype))
            operands[i] = before[-1].outvars[0]
    return [*before, equation.replace(invars=operands)]


_FENCERS = {flag: Rewriter(functools.partial(_fence, flag)) for flag in (False, True)}


def _is_float(atom: Any) -> bool:
    return isinstance(atom, Var) and getattr(atom.aval, "dtype", None) in (jnp.float32, jnp.float64)


def _rounding(place: JaxprEqn, variable: Any, aval: Any) -> list[JaxprEqn]:
    """Equations, in the context of `place`, that broadcast a variable to `aval` and round it."""
    equations = []
    for step in _steps(variable.aval.shape, aval.shape, aval.dtype):
        changes: dict = {"primitive": step.primitive, "params": step.params, "invars": [variable]}
        variable = Var(aval)
        equations.append(place.replace(outvars=[variable], **changes))
    return equations


@functools.lru_cache(maxsize=1024)
def _steps(before: tuple[int, ...], shape: tuple[int, ...], dtype: Any) -> list[JaxprEqn]:
    def rounded(x: Array) -> Array:
        if x.shape != shape:
            x = jax.lax.broadcast_in_dim(x, shape, tuple(range(x.ndim)))
        bits = jnp.finfo(x.dtype)
        return jax.lax.reduce_precision(x, bits.nexp, bits.nmant)

    return jax.make_jaxpr(rounded)(jax.ShapeDtypeStruct(before, dtype)).eqns
