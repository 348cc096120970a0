"""Making the deferred checks of `spaces/deferred.py`, on the constants of a traced function."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
from jax import Array
from jax.extend.core import ClosedJaxpr, JaxprEqn

from homjax.arguments import is_traced, untraced
from homjax.runtime.jaxprs import (
    Program,
    Rewriter,
    apply,
    called_program,
    equations,
    inner_programs,
    interpret,
    opened,
    scan_operands,
)
from homjax.spaces.deferred import MARK, Check

Known = Array | None  # None if it depends on the point, or on data that are traced


@jax.tree_util.register_static
class _Static(NamedTuple):
    check: Check


_Found = list[tuple[_Static, list[Array]]]

_UNMARKING = Rewriter(lambda equation: [] if equation.primitive is MARK else [equation])


def checked(closed: ClosedJaxpr) -> ClosedJaxpr:
    """The program without its marks, once the constants that they mark have passed."""
    if not _has_marks(closed):
        return closed
    jaxpr, consts = opened(closed)
    concrete = [None if is_traced(value) else value for value in consts]

    @jax.jit
    def marked_constants(concrete: list[Known]) -> _Found:
        found: _Found = []
        _follow(jaxpr, [*concrete, *[None] * len(jaxpr.invars)], found)
        return found

    with untraced():
        if jax.eval_shape(marked_constants, concrete):
            for static, leaves in marked_constants(concrete):
                static.check(leaves)
    return _UNMARKING.program(closed)


def _has_marks(program: Program) -> bool:
    return any(equation.primitive is MARK for equation in equations(program))


def _follow(jaxpr: Program, inputs: Sequence[Known], found: _Found) -> list[Known]:
    """Compute what is known, and add the marks on it to `found`."""
    return interpret(jaxpr, inputs, functools.partial(_step, found))


def _enter(program: Program, operands: Sequence[Known], found: _Found) -> list[Known]:
    jaxpr, consts = opened(program)
    return _follow(jaxpr, [*consts, *operands], found)


def _step(found: _Found, equation: JaxprEqn, operands: list[Known]) -> list[Known]:
    """The branches of a `cond` are left alone, since its condition may well skip bad data."""
    is_known = all(operand is not None for operand in operands)
    if equation.primitive is MARK and is_known:
        found.append((_Static(equation.params["check"]), operands))  # type: ignore[arg-type]
    elif any(map(_has_marks, inner_programs(equation))):
        if (program := called_program(equation)) is not None:
            return _enter(program, operands, found)
        if equation.primitive.name == "scan":
            found += _in_scan(equation, operands)
    if is_known and equation.outvars and not equation.effects:
        return apply(equation, operands)
    return [None] * len(equation.outvars)


def _in_scan(equation: JaxprEqn, operands: list[Known]) -> _Found:
    """The marks on all rows at once."""
    fixed, carry, rows = scan_operands(equation, operands)

    def in_row(row: list[Known]) -> _Found:
        found: _Found = []
        _enter(equation.params["jaxpr"], [*fixed, *[None] * len(carry), *row], found)
        return found

    return jax.vmap(in_row, axis_size=equation.params["length"])(rows)
