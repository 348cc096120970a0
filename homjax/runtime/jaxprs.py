"""Walking, interpreting and rewriting JAX's traced programs, in every supported version."""

import functools
import weakref
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import jax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var
from jax.extend.linear_util import wrap_init

Program = Any  # a `Jaxpr` or a `ClosedJaxpr`, which newer JAX does not tell apart
T = TypeVar("T")

_CALLS = {"jit", "closed_call", "checkpoint", "remat2", "custom_jvp_call", "custom_vjp_call"}


def is_program(value: Any) -> bool:
    return isinstance(value, Jaxpr | ClosedJaxpr)


def opened(program: Program) -> tuple[Any, Sequence[Any]]:
    """A program's equations, and the arrays that it holds."""
    return getattr(program, "jaxpr", program), getattr(program, "consts", ())


def inner_programs(equation: JaxprEqn) -> Iterator[Program]:
    """The programs that an equation calls: a jitted function, its branches, or a loop's parts."""
    for value in equation.params.values():
        yield from filter(is_program, value if isinstance(value, tuple) else [value])


def called_program(equation: JaxprEqn) -> Program | None:
    """The program that an equation runs once on its operands, if it is a plain call."""
    if equation.primitive.name not in _CALLS:
        return None
    return equation.params.get("jaxpr") or equation.params["call_jaxpr"]


def scan_operands(equation: JaxprEqn, operands: list[T]) -> tuple[list[T], list[T], list[T]]:
    """Those of a scan that stay fixed, that are carried, and that have a row for each step."""
    params = equation.params
    if "ft_in" in params:  # as in newer JAX
        fixed, carried, _ = map(len, params["ft_in"].unpack())
    else:
        fixed, carried = params["num_consts"], params["num_carry"]
    return operands[:fixed], operands[fixed : fixed + carried], operands[fixed + carried :]


def equations(program: Program) -> Iterator[JaxprEqn]:
    """The equations of a program, at every depth."""
    for equation in program.eqns:
        yield equation
        for inner in inner_programs(equation):
            yield from equations(inner)


def source_files(equation: JaxprEqn) -> list[str]:
    """Those of the calls that made an equation, innermost first."""
    place = equation.source_info.traceback
    return [frame.file_name for frame in place.frames] if place else []


def interpret(
    jaxpr: Jaxpr,
    inputs: Sequence[Any],
    step: Callable[[JaxprEqn, list[Any]], Sequence[Any]],
    literal: Callable[[Any], Any] = lambda atom: atom.val,
) -> list[Any]:
    """Run a program on values of any kind, for which `step` gives each equation's results.

    `inputs` stand for the program's consts, and then for its arguments.
    """
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], inputs, strict=True))

    def read(atoms: Sequence[Any]) -> list[Any]:
        return [literal(atom) if isinstance(atom, Literal) else values[atom] for atom in atoms]

    for equation in jaxpr.eqns:
        values.update(zip(equation.outvars, step(equation, read(equation.invars)), strict=True))
    return read(jaxpr.outvars)


def apply(equation: JaxprEqn, operands: Sequence[Any]) -> list[Any]:
    """The results of one equation, on arrays."""
    inputs: list[Any] = [Var(atom.aval) for atom in equation.invars]
    alone = jax.make_jaxpr(_nothing)().jaxpr.replace(
        invars=inputs, outvars=equation.outvars, eqns=[equation.replace(invars=inputs)]
    )
    return jax.core.eval_jaxpr(alone, [], *operands)


def _nothing() -> None:
    """Its program is an empty one to fill, since the constructor changes between versions."""


class Rewriter:
    """Puts `rule(equation)`, a list, in place of each equation, at every depth and in JVP rules.

    A program is rewritten once, and stays itself if nothing changes. So JAX's caches still find it.
    """

    def __init__(self, rule: Callable[[JaxprEqn], list[JaxprEqn]]) -> None:
        self._rule, self._done = rule, weakref.WeakKeyDictionary[Program, Program | None]()

    def program(self, old: Program) -> Program:
        if old not in self._done:
            jaxpr, _ = opened(old)
            eqns = [new for each in jaxpr.eqns for new in self._rule(self._within(each))]
            new = jaxpr.replace(eqns=eqns)
            new = new if jaxpr is old else old.replace(jaxpr=new)
            self._done[old] = None if eqns == list(jaxpr.eqns) else new
        return self._done[old] or old

    def function(self, function: Callable, static_argnums: tuple[int, ...] = ()) -> Callable:
        """`function`, which is traced and rewritten at each call. Arguments are positional."""

        @functools.wraps(function)
        def call(*args: Any) -> Any:
            closed, output = jax.make_jaxpr(function, static_argnums, return_shape=True)(*args)
            leaves = jax.tree.leaves([a for i, a in enumerate(args) if i not in static_argnums])
            results = jax.core.eval_jaxpr(self.program(closed.jaxpr), closed.consts, *leaves)
            return jax.tree.unflatten(jax.tree.structure(output), results)

        return call

    def _within(self, equation: JaxprEqn) -> JaxprEqn:
        params = equation.params
        changes = {k: new for k, old in params.items() if (new := self._parameter(old)) is not old}
        if rule := params.get("jvp_jaxpr_fun"):  # JAX traces it when it is first needed.

            def rewritten(*zeros: bool) -> tuple:
                jaxpr, *rest = rule.call_wrapped(*zeros)
                return self.program(jaxpr), *rest

            changes["jvp_jaxpr_fun"] = wrap_init(rewritten, debug_info=rule.debug_info)
        return equation.replace(params=params | changes) if changes else equation

    def _parameter(self, value: Any) -> Any:
        if isinstance(value, tuple) and any(map(is_program, value)):
            new = getattr(value, "_make", tuple)(map(self._parameter, value))
            return value if new == value else new
        return self.program(value) if is_program(value) else value
