"""A density with its sums rounded differently, which shows how much of its value is rounding.

Moving the point a little would not show it all. Where a + y rounds to a, the computed
gammaln(a + y) − gammaln(a) is a smooth zero, however far that is from the truth. This is Vignes's
stochastic arithmetic, applied to additions alone, since only they can absorb a term.
"""

import functools
import itertools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import JaxprEqn, Var

from homjax.runtime import lapack
from homjax.runtime.context import labelled_like
from homjax.runtime.jaxprs import interpret, opened
from homjax.runtime.tracing import Code, Traced
from homjax.spaces.base import Point

NUM_FACTORS = 7


def perturbed(logdensity: Traced, factors: Array, x: Point) -> Array:
    """The value if the sums that depend on x, outside any loop, took these factors in turn."""
    program = _with_factors(logdensity.code, factors.dtype)
    (value,) = jax.core.eval_jaxpr(program, logdensity.data, *jax.tree.leaves(x), *factors)
    return jnp.asarray(value)  # A constant density gives a Python number.


@functools.lru_cache(maxsize=128)
def _with_factors(code: Code, dtype: Any) -> Any:
    jaxpr, scalar = lapack.REWRITER.program(code.jaxpr), jax.ShapeDtypeStruct((), dtype)
    (product,) = jax.make_jaxpr(jax.lax.mul)(scalar, scalar).eqns
    factors = [Var(product.invars[0].aval) for _ in range(NUM_FACTORS)]
    turns, varying, equations = itertools.cycle(factors), set(jaxpr.invars), []

    def copy(equation: JaxprEqn, operands: list[Any]) -> list[Any]:
        if equation.primitive.name == "jit":
            inner, consts = opened(equation.params["jaxpr"])
            if not consts:
                return interpret(inner, operands, copy, lambda literal: literal)
        results: list[Any] = [Var(var.aval) for var in equation.outvars]
        equations.append(equation.replace(invars=operands, outvars=results))
        if varying.isdisjoint(var for var in operands if isinstance(var, Var)):
            return results
        if equation.primitive.name in ("add", "sub") and results[0].aval.dtype == dtype:
            labelling, factor = labelled_like(equation, next(turns))
            operands, results = [*results, factor], [Var(results[0].aval)]
            scaled: dict = {"primitive": product.primitive, "params": product.params}
            equations.extend(
                [*labelling, equation.replace(invars=operands, outvars=results, **scaled)]
            )
        varying.update(results)
        return results

    outputs = interpret(jaxpr, [*jaxpr.constvars, *jaxpr.invars], copy, lambda literal: literal)
    return jaxpr.replace(invars=[*jaxpr.invars, *factors], eqns=equations, outvars=outputs)
