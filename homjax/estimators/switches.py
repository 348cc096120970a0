"""The places where a traced function may jump: its comparisons, roundings and choices of index.

Each has a *margin*, a continuous function that changes sign where the outcome changes.
"""

import enum
import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import JaxprEqn

from homjax.runtime.jaxprs import Program, apply, interpret, opened, scan_operands
from homjax.runtime.tracing import Traced
from homjax.spaces.base import Point


class _Source(enum.Flag):
    """What a value depends on."""

    NOTHING = 0
    POINT = 1
    PARAMETER = 2  # one that is being differentiated
    BOTH = 3


_Known = tuple[Any, _Source]


def margins(function: Traced, live: Sequence[bool], x: Point) -> list[Array]:
    """A vector for each switch that depends both on x and on the data that are `live`."""
    sources = [_Source.PARAMETER if flag else _Source.NOTHING for flag in live]
    point = [(leaf, _Source.POINT) for leaf in jax.tree.leaves(x)]
    found: list[Array] = []
    _run(function.code.jaxpr, [*zip(function.data, sources, strict=True), *point], found)
    return [jnp.ravel(margin).astype(float) for margin in found if margin.size]


def _lead(a: Array, axis: int) -> Array:
    """How far each entry is above the largest of the others."""
    best = jnp.max(a, axis, keepdims=True)
    second = jnp.max(jnp.where(a == best, -jnp.inf, a), axis, keepdims=True)
    return a - jnp.where(a == best, second, best)


_MARGINS: dict[str, Callable[..., Array]] = {
    **dict.fromkeys(
        ["lt", "le", "gt", "ge", "lt_to", "le_to"], lambda a, b, **_: jax.lax.sub(a, b)
    ),
    **dict.fromkeys(["floor", "ceil"], lambda a, **_: jnp.sin(math.pi * a)),
    **dict.fromkeys(["sign", "atan2"], lambda a, *_, **__: a),
    "round": lambda a, **_: jnp.cos(math.pi * a),
    "rem": lambda a, b, **_: jnp.sin(math.pi * jax.lax.div(a, b)),
    "argmax": lambda a, axes, **_: _lead(a, axes[0]),
    "argmin": lambda a, axes, **_: _lead(-a, axes[0]),
    "sort": lambda a, *_, dimension, **__: jnp.diff(a, axis=dimension),
    "top_k": lambda a, **_: jnp.diff(a),
}


def _run(program: Program, inputs: list[_Known], found: list[Array]) -> list[_Known]:
    """Evaluate a program, and add the margins of its switches to `found`."""
    jaxpr, consts = opened(program)
    inputs = [(value, _Source.NOTHING) for value in consts] + inputs
    return interpret(jaxpr, inputs, functools.partial(_step, found), lambda a: (a.val, _Source(0)))


def _step(found: list[Array], equation: JaxprEqn, inputs: list[_Known]) -> list[_Known]:
    name, params, values = equation.primitive.name, equation.params, [value for value, _ in inputs]
    source = functools.reduce(operator.or_, (each for _, each in inputs), _Source.NOTHING)
    results = None
    # A function with a derivative rule of its own, such as relu or logaddexp, is taken at its word.
    if source == _Source.BOTH:
        if name in ("jit", "checkpoint", "remat2"):
            return _run(params["jaxpr"], inputs, found)
        if name == "call_hi_primitive":  # Newer JAX keeps some, such as searchsorted, in one piece.
            expanded = functools.partial(equation.primitive.to_lojax, **params)
            return _run(jax.make_jaxpr(expanded)(*values), inputs, found)
        if name == "scan":
            results = _scan(equation, inputs, found)
        elif name == "cond":
            for branch in params["branches"]:
                _run(branch, inputs[1:], found)
        elif name == "while":  # Only its first pass is seen.
            _run(params["body_jaxpr"], inputs[params["cond_nconsts"] :], found)
        elif values and _has_type(equation.invars[0], jnp.floating):
            if name == "convert_element_type" and jnp.issubdtype(params["new_dtype"], jnp.integer):
                name = "floor"
            if name in _MARGINS:
                found.append(_MARGINS[name](*values, **params))
    if results is None:
        results = apply(equation, values)
    flat = name in ("stop_gradient", "floor", "ceil", "round", "sign")
    smooth = [not flat and _has_type(var, jnp.inexact) for var in equation.outvars]
    sources = [source if flag else source & _Source.POINT for flag in smooth]
    return list(zip(results, sources, strict=True))


def _has_type(atom: Any, kind: Any) -> bool:
    return hasattr(atom.aval, "dtype") and jnp.issubdtype(atom.aval.dtype, kind)


def _scan(equation: JaxprEqn, inputs: list[_Known], found: list[Array]) -> list[Any]:
    start, carried, _ = map(len, scan_operands(equation, inputs))
    params, stop, values = equation.params, start + carried, [value for value, _ in inputs]
    sources = [_Source.BOTH if start <= i < stop else each for i, (_, each) in enumerate(inputs)]

    def body(carry: list[Any], row: list[Any]) -> tuple[list[Any], tuple]:
        inner: list[Array] = []
        known = list(zip([*values[:start], *carry, *row], sources, strict=True))
        results = [value for value, _ in _run(params["jaxpr"], known, inner)]
        return results[: len(carry)], (results[len(carry) :], inner)

    carry, (rows, inner) = jax.lax.scan(
        body, values[start:stop], values[stop:], params["length"], params["reverse"]
    )
    found += inner
    return [*carry, *rows]
