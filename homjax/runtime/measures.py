"""Whether a density gives a law that refers to Lebesgue measure a point that does not."""

from collections.abc import Sequence

import jax
from jax.extend.core import ClosedJaxpr, JaxprEqn

from homjax.runtime.jaxprs import (
    Program,
    called_program,
    equations,
    inner_programs,
    interpret,
    opened,
)
from homjax.spaces.base import Space
from homjax.spaces.deferred import MARK, Lebesgue
from homjax.spaces.factors import map_factors
from homjax.spaces.spd import SPD


def check_measures(closed: ClosedJaxpr, space: Space, name: str) -> None:
    """Raise if a point that `mark_lebesgue` marked comes from an `SPD` of the invariant measure."""
    if not any(map(_is_marked, equations(closed))):
        return

    def flag(factor: Space, like: jax.ShapeDtypeStruct) -> object:
        is_invariant = isinstance(factor, SPD) and factor.measure == "invariant"
        return jax.tree.map(lambda _: is_invariant, like)

    laws: list[str] = []
    _follow(closed, jax.tree.leaves(map_factors(flag, space, space.template)), laws)
    if laws:
        raise ValueError(
            f'{name} gives {laws[0]}.log_prob a point that comes from SPD(n, measure="invariant"). '
            "That density refers to Lebesgue measure, so every draw would be biased. Sample on "
            'SPD(n, measure="lebesgue"), which is the law\'s `space`.'
        )


def _is_marked(equation: JaxprEqn) -> bool:
    return equation.primitive is MARK and isinstance(equation.params["check"], Lebesgue)


def _follow(program: Program, flags: Sequence[bool], laws: list[str]) -> list[bool]:
    """Which results depend on the flagged arguments. A law whose point does is added to `laws`."""

    def step(equation: JaxprEqn, operands: list[bool]) -> list[bool]:
        if _is_marked(equation) and any(operands):
            laws.append(equation.params["check"].law)
        if (called := called_program(equation)) is not None:
            return _follow(called, operands, laws)
        if equation.primitive.name in ("scan", "cond"):
            arguments = operands[1:] if equation.primitive.name == "cond" else operands
            for inner in inner_programs(equation):
                _follow(inner, arguments, laws)
        return [any(operands)] * len(equation.outvars)

    jaxpr, consts = opened(program)
    return interpret(jaxpr, [*[False] * len(consts), *flags], step, lambda literal: False)
