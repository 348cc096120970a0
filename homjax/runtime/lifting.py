"""Moving the numbers in a traced program into its data, so that new ones need no compilation."""

import functools
import math
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn

from homjax.runtime.jaxprs import apply, inner_programs, interpret, opened

# Each is a few more operations to compile. A program with more is mostly tables of coefficients.
_MOST_SCALARS = 64


def inline_calls(closed: ClosedJaxpr) -> ClosedJaxpr:
    """The program, with the arrays that its jitted functions close over among its own consts."""
    if not any(map(_hides_data, closed.jaxpr.eqns)):
        return closed
    return jax.make_jaxpr(lambda *inputs: _inlined(closed, inputs))(*closed.in_avals)


def _hides_data(equation: JaxprEqn) -> bool:
    if equation.primitive.name != "jit":
        return False
    inner = equation.params["jaxpr"]
    return bool(inner.consts) or any(map(_hides_data, inner.jaxpr.eqns))


def _inlined(closed: ClosedJaxpr, inputs: Any) -> list[Any]:
    def step(call: JaxprEqn, values: list[Any]) -> list[Any]:
        return _inlined(call.params["jaxpr"], values) if _hides_data(call) else apply(call, values)

    return interpret(closed.jaxpr, [*closed.consts, *inputs], step)


def lift_scalars(closed: ClosedJaxpr) -> tuple[Jaxpr, list[Any]]:
    """The program and its data, which end with one vector of its scalars for each precision.

    What is lifted depends on the program alone, never on earlier calls, so draws do not either.
    """
    jaxpr, places = closed.jaxpr, dict[Any, list[tuple[int, int]]]()
    exponents, room = _exponents(jaxpr), _MOST_SCALARS
    for i, equation in enumerate(jaxpr.eqns):
        for j, atom in enumerate(list[Any](equation.invars)):
            if room and _liftable(atom) and id(atom) not in exponents:
                places.setdefault(atom.aval.dtype, []).append((i, j))
                room -= 1
    constvars, data, reads = list(jaxpr.constvars), list(closed.consts), list[JaxprEqn]()
    operands = [list(equation.invars) for equation in jaxpr.eqns]
    for dtype, found in places.items():
        literals: list[Any] = [operands[i][j] for i, j in found]
        unpack = _unpacking(dtype, tuple(literal.aval.weak_type for literal in literals))
        constvars += unpack.invars
        data.append(np.array([literal.val for literal in literals], dtype))
        reads += unpack.eqns
        for (i, j), var in zip(found, unpack.outvars, strict=True):
            operands[i][j] = var
    equations = [e.replace(invars=new) for e, new in zip(jaxpr.eqns, operands, strict=True)]
    # Newer JAX keeps a program's consts inside it, unless they are replaced as here.
    return jaxpr.replace(constvars=constvars, eqns=reads + equations), data


def _liftable(atom: Any) -> bool:
    """Integers are indices and counts, and XLA removes the arithmetic on 0 and ±1."""
    if not hasattr(atom, "val") or atom.aval.shape or atom.aval.dtype.kind != "f":
        return False
    value = abs(float(atom.val))
    return math.isfinite(value) and value not in (0, 1)


def _exponents(jaxpr: Jaxpr) -> set[int]:
    """The ids of whatever an exponent is made from. XLA turns constant powers into products."""
    found: set[int] = set()
    for equation in reversed(jaxpr.eqns):
        if found and any(id(var) in found for var in equation.outvars):
            found.update(map(id, equation.invars))
        elif equation.primitive.name == "pow":
            found.add(id(equation.invars[1]))
        else:
            for inner, _ in map(opened, inner_programs(equation)):
                within = _exponents(inner)
                # A branch or a loop's body takes the last of the operands.
                pairs = zip(equation.invars[::-1], inner.invars[::-1], strict=False)
                found.update(id(outer) for outer, var in pairs if id(var) in within)
    return found


@functools.lru_cache(maxsize=64)
def _unpacking(dtype: np.dtype, weak: tuple[bool, ...]) -> Jaxpr:
    """A program that splits a vector into scalars with the types of those that they replace."""

    def split(vector: Array) -> list[Array]:
        cast = functools.partial(
            jax.lax.convert_element_type_p.bind, new_dtype=dtype, sharding=None
        )
        entries = (jax.lax.index_in_dim(vector, i, keepdims=False) for i in range(len(weak)))
        return [cast(entry, weak_type=flag) for entry, flag in zip(entries, weak, strict=True)]

    return jax.make_jaxpr(split)(jax.ShapeDtypeStruct((len(weak),), dtype)).jaxpr
