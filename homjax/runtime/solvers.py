"""Evaluating a density that holds an adaptive solver, whose loop has no known length.

JAX's `odeint` has no limit on its steps. At large rates it takes countless ones. Its gradient
solves the equation backwards, which may blow up even at modest rates, and its step then shrinks
until time stands still. Other solvers give up at some number of steps, and the sampler rejects the
point. Here `odeint` is made to give NaN likewise.
"""

import functools
import os
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import JaxprEqn, jaxpr_as_fun

from homjax.platforms import on_accelerator
from homjax.runtime.jaxprs import Rewriter, source_files

MOST_STEPS = 20_000  # between two of the times that are asked for. SciPy's `odeint` allows 500.

_ODEINT = os.path.join(os.path.dirname(jax.__file__), "experimental", "ode.py")


def over_points(function: Callable, unbounded: bool) -> Callable:
    """`jax.vmap` of a function that takes a density's gradient, which may be `unbounded` in cost.

    On a CPU the points then go in turn. Under `vmap` each would wait for the slowest, and the
    solver's loop would no longer be one kernel.
    """
    if not unbounded:
        return jax.vmap(function)
    limited = _REWRITER.function(function)
    if on_accelerator():
        return jax.vmap(limited)
    return lambda *trees: jax.lax.map(lambda rows: limited(*rows), trees)


def _replace(equation: JaxprEqn) -> list[JaxprEqn]:
    if equation.primitive.name != "while" or _ODEINT not in source_files(equation):
        return [equation]
    avals = [atom.aval for atom in equation.invars]
    (call,) = jax.make_jaxpr(jax.jit(functools.partial(_limited, equation.params)))(*avals).eqns
    return [equation.replace(primitive=call.primitive, params=call.params)]


_REWRITER = Rewriter(_replace)


def _limited(loop: dict, *operands: Array) -> list[Array]:
    """A `while` with these parameters, whose results are NaN if it had to be stopped."""
    first, second = loop["cond_nconsts"], loop["cond_nconsts"] + loop["body_nconsts"]
    condition = functools.partial(jaxpr_as_fun(loop["cond_jaxpr"]), *operands[:first])
    body = functools.partial(jaxpr_as_fun(loop["body_jaxpr"]), *operands[first:second])

    def going(state: tuple[Array, list[Array]]) -> Array:
        steps, carry = state
        return condition(*carry)[0] & (steps < MOST_STEPS)

    def step(state: tuple[Array, list[Array]]) -> tuple[Array, list[Array]]:
        steps, carry = state
        return steps + 1, body(*carry)

    def spoilt(x: Array) -> Array:
        return jnp.where(steps < MOST_STEPS, x, jnp.nan) if x.dtype.kind in "fc" else x

    steps, carry = jax.lax.while_loop(going, step, (jnp.int32(0), list(operands[second:])))
    return list(map(spoilt, carry))
