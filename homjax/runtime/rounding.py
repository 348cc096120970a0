"""A density with its sums rounded differently, which shows how much of its value is rounding.

Moving the point a little would not show it all. Where a + y rounds to a, the computed
gammaln(a + y) − gammaln(a) is a smooth zero, however far that is from the truth. This is Vignes's
stochastic arithmetic, applied to additions alone, since only they can absorb a term.
"""

import functools
import itertools
from typing import Any

import jax
from jax import Array
from jax.extend.core import Var

from homjax.runtime import lapack
from homjax.runtime.context import labelled_like
from homjax.runtime.tracing import Code, Traced
from homjax.spaces.base import Point

NUM_FACTORS = 7


def perturbed(logdensity: Traced, factors: Array, x: Point) -> Array:
    """The value if the sums that depend on x, outside any loop, took these factors in turn."""
    program = _with_factors(logdensity.code, factors.dtype)
    return jax.core.eval_jaxpr(program, logdensity.data, *jax.tree.leaves(x), *factors)[0]


@functools.lru_cache(maxsize=128)
def _with_factors(code: Code, dtype: Any) -> Any:
    jaxpr, scalar = lapack.REWRITER.program(code.jaxpr), jax.ShapeDtypeStruct((), dtype)
    (product,) = jax.make_jaxpr(jax.lax.mul)(scalar, scalar).eqns
    factors = [Var(product.invars[0].aval) for _ in range(NUM_FACTORS)]
    turns, varying, equations = itertools.cycle(factors), set(jaxpr.invars), []
    for equation in jaxpr.eqns:
        equations.append(equation)
        if varying.isdisjoint(var for var in equation.invars if isinstance(var, Var)):
            continue
        varying.update(equation.outvars)
        if equation.primitive.name in ("add", "sub") and equation.outvars[0].aval.dtype == dtype:
            exact = Var(equation.outvars[0].aval)
            scaled = {"primitive": product.primitive, "params": product.params}
            labelling, factor = labelled_like(equation, next(turns))
            equations[-1:] = (
                *labelling,
                equation.replace(outvars=[exact]),
                equation.replace(invars=[exact, factor], **scaled),
            )
    return jaxpr.replace(invars=[*jaxpr.invars, *factors], eqns=equations)
