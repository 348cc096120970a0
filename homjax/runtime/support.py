"""Which results of a program can be other than zero, whatever the values of its inputs.

Evaluating a Hessian at one point misses the links of a Huber loss that is straight there, and of a
mixture whose weight has underflowed. Here only the zeros that hold at every point are followed:
those of indexing, and of constant masks and weights. An operation with no rule may give anything,
so the answer errs towards too many links.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import JaxprEqn

from homjax.runtime.jaxprs import Program, apply, called_program, interpret, opened, scan_operands


class Support(NamedTuple):
    """Of an array that varies. Where it is False the array is 0; None rules out nothing."""

    mask: Array | None


Value: TypeAlias = Array | Support  # An array stands for itself, a constant.
Rule: TypeAlias = Callable[[JaxprEqn, list[Value]], list[Value]]

ANYTHING = Support(None)


def supports(program: Program, inputs: Sequence[Value]) -> list[Value]:
    """What is known of a program's results, from what is known of its arguments."""
    jaxpr, consts = opened(program)
    return interpret(jaxpr, [*consts, *inputs], _step)


def mask_of(value: Value, shape: tuple[int, ...]) -> Array:
    """Where a value may be other than zero."""
    if not isinstance(value, Support):
        return jnp.broadcast_to(jnp.asarray(value) != 0, shape)
    return jnp.ones(shape, bool) if value.mask is None else jnp.broadcast_to(value.mask, shape)


def _step(equation: JaxprEqn, operands: list[Value]) -> list[Value]:
    if not any(map(_varies, operands)) and not equation.effects:
        return list(apply(equation, operands))
    if (program := called_program(equation)) is not None:
        return supports(program, operands)
    return _RULES.get(equation.primitive.name, _anything)(equation, operands)


def _varies(value: Value) -> bool:
    return isinstance(value, Support)


def _is_anything(value: Value) -> bool:
    return isinstance(value, Support) and value.mask is None


def _shape(atom: object) -> tuple[int, ...]:
    return atom.aval.shape  # type: ignore[attr-defined]


def _anything(equation: JaxprEqn, operands: list[Value]) -> list[Value]:
    return [ANYTHING] * len(equation.outvars)


def _union(values: Sequence[Value], shape: tuple[int, ...]) -> Support:
    if any(map(_is_anything, values)):
        return ANYTHING
    return Support(functools.reduce(jnp.logical_or, [mask_of(value, shape) for value in values]))


def _either(equation: JaxprEqn, operands: list[Value]) -> list[Value]:
    """An entrywise function that is 0 where all its arguments are."""
    return [_union(operands, _shape(equation.outvars[0]))]


def _both(equation: JaxprEqn, operands: list[Value]) -> list[Value]:
    shape = _shape(equation.outvars[0])
    masks = [mask_of(value, shape) for value in operands if not _is_anything(value)]
    return [Support(functools.reduce(jnp.logical_and, masks) if masks else None)]


def _numerator(equation: JaxprEqn, operands: list[Value]) -> list[Value]:
    return _either(equation, operands[:1])


def _power(equation: JaxprEqn, operands: list[Value]) -> list[Value]:
    return _either(equation, operands) if equation.params["y"] > 0 else [ANYTHING]


def _selection(equation: JaxprEqn, operands: list[Value]) -> list[Value]:
    (which, *cases), shape = operands, _shape(equation.outvars[0])
    if isinstance(which, Support) or all(map(_is_anything, cases)):
        return [_union(cases, shape)]
    return [Support(jax.lax.select_n(which, *(mask_of(case, shape) for case in cases)))]


def _on_ones(
    equation: JaxprEqn, operands: Sequence[Value], indices: Sequence[int] = ()
) -> list[Value]:
    """An operation that moves, adds and multiplies, on arrays of 0 and 1, which cannot cancel."""

    def ones(place: int) -> Value:
        aval = equation.invars[place].aval
        if place in indices:
            return operands[place]
        return mask_of(operands[place], aval.shape).astype(aval.dtype)  # type: ignore[attr-defined]

    is_inexact = jnp.issubdtype(getattr(equation.outvars[0].aval, "dtype", int), jnp.inexact)
    if not is_inexact or all(map(_is_anything, operands)):
        return _anything(equation, list(operands))
    return [Support(x != 0) for x in apply(equation, list(map(ones, range(len(operands)))))]


def _spread(value: Value, shape: tuple[int, ...], axes: Sequence[int]) -> Support:
    """With each entry's support on all the others along some axes."""
    if _is_anything(value):
        return ANYTHING
    return Support(jnp.any(mask_of(value, shape), axis=tuple(axes), keepdims=True))


def _at_first_index(
    equation: JaxprEqn, operands: list[Value], places: Sequence[int]
) -> list[Value]:
    """The operands, with 0 for each index that varies."""
    fixed = list(operands)
    for place in filter(lambda place: _varies(operands[place]), places):
        aval = equation.invars[place].aval
        fixed[place] = jnp.zeros(aval.shape, aval.dtype)  # type: ignore[attr-defined]
    return fixed


def _reading(equation: JaxprEqn, operands: list[Value]) -> list[Value]:
    """A gather or a dynamic slice. An index that varies may read anywhere along its axis."""
    places = range(1, len(operands))
    if equation.primitive.name == "gather":
        axes = equation.params["dimension_numbers"].start_index_map * _varies(operands[1])
    else:
        axes = [place - 1 for place in places if _varies(operands[place])]
    source = _spread(operands[0], _shape(equation.invars[0]), axes)
    if _is_anything(source):
        return [ANYTHING]
    return _on_ones(equation, [source, *_at_first_index(equation, operands, places)[1:]], places)


def _writing(equation: JaxprEqn, operands: list[Value]) -> list[Value]:
    """A scatter or a dynamic update. An index that varies may write anywhere along its axis."""
    if equation.primitive.name == "dynamic_update_slice":
        places = range(2, len(operands))
        axes = [place - 2 for place in places if _varies(operands[place])]
    else:
        places, numbers = range(1, 2), equation.params["dimension_numbers"]
        axes = numbers.scatter_dims_to_operand_dims * _varies(operands[1])
    if not axes:
        return _on_ones(equation, operands, places)
    if equation.primitive.name == "scatter":  # At one index, each update would hide the last.
        return [ANYTHING]
    shape = _shape(equation.outvars[0])
    (written,) = _on_ones(equation, _at_first_index(equation, operands, places), places)
    return [_union([_spread(written, shape, axes), operands[0]], shape)]


def _triangular_solve(equation: JaxprEqn, operands: list[Value]) -> list[Value]:
    axis = -2 if equation.params["left_side"] else -1
    return [_spread(operands[1], _shape(equation.invars[1]), [axis])]


def _matrix_function(equation: JaxprEqn, operands: list[Value]) -> list[Value]:
    """Its operands are a matrix, and the directions in which it is differentiated."""
    shape = _shape(equation.outvars[0])
    return _both(equation, [_spread(direction, shape, [-2, -1]) for direction in operands[1:]])


def _linear_solve(equation: JaxprEqn, operands: list[Value]) -> list[Value]:
    """A⁻¹ is a polynomial in A, so the support of b grows under A until that adds nothing."""
    lengths, shapes = equation.params["const_lengths"], list(map(_shape, equation.outvars))
    matrix, sides = operands[: lengths.matvec], operands[sum(lengths) :]
    if len(sides) != len(shapes) or all(map(_is_anything, sides)):
        return _anything(equation, operands)

    def grow(state: tuple[Array, list[Array]]) -> tuple[Array, list[Array]]:
        _, old = state
        products = supports(equation.params["jaxprs"].matvec, [*matrix, *map(Support, old)])
        new = list(map(jnp.logical_or, old, map(mask_of, products, shapes)))
        return jnp.any(jnp.stack([jnp.any(a != b) for a, b in zip(old, new, strict=True)])), new

    first = jnp.asarray(True), list(map(mask_of, sides, shapes))
    _, masks = jax.lax.while_loop(lambda state: state[0], grow, first)
    return list(map(Support, masks))


def _branches(equation: JaxprEqn, operands: list[Value]) -> list[Value]:
    results = zip(*(supports(b, operands[1:]) for b in equation.params["branches"]), strict=True)
    return [_union(each, _shape(var)) for each, var in zip(results, equation.outvars, strict=True)]


def _scan(equation: JaxprEqn, operands: list[Value]) -> list[Value]:
    """A counter stays a constant, so the entries that it picks are known."""
    params = equation.params
    fixed, first, rows = scan_operands(equation, operands)
    shapes = [_shape(var) for var in equation.outvars[: len(first)]]

    def step(carry: list[Value], row: list[Value]) -> tuple[list[Value], list[Value]]:
        results = supports(params["jaxpr"], [*fixed, *carry, *row])
        return results[: len(carry)], results[len(carry) :]

    def in_form(carry: list[Value], varying: list[bool]) -> list[Value]:
        forms = zip(carry, varying, shapes, strict=True)
        return [Support(mask_of(x, shape)) if varies else x for x, varies, shape in forms]

    row_shapes = [_shape(atom) for atom in scan_operands(equation, list(equation.invars))[2]]
    rows = list(map(_in_full, rows, row_shapes))
    one_row = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape[1:], a.dtype), rows)
    varying, before = list(map(_varies, first)), None
    while varying != before:
        carry, _ = jax.eval_shape(step, in_form(first, varying), one_row)
        before, varying = varying, [a or _varies(b) for a, b in zip(varying, carry, strict=True)]

    def body(carry: list[Value], row: list[Value]) -> tuple[list[Value], list[Value]]:
        carry, results = step(carry, row)
        outputs = zip(results, equation.outvars[len(first) :], strict=True)
        return in_form(carry, varying), [_in_full(x, _shape(var)[1:]) for x, var in outputs]

    start = in_form(first, varying)
    carry, results = jax.lax.scan(body, start, rows, params["length"], params["reverse"])
    return [*carry, *results]


def _in_full(value: Value, shape: tuple[int, ...]) -> Value:
    """With a mask that has the array's own shape, and does not just broadcast to it."""
    return Support(mask_of(value, shape)) if _varies(value) and not _is_anything(value) else value


def _expanded(equation: JaxprEqn, operands: list[Value]) -> list[Value]:
    """Newer JAX keeps some functions in one piece."""
    pieces = functools.partial(equation.primitive.to_lojax, **equation.params)
    return supports(jax.make_jaxpr(pieces)(*(atom.aval for atom in equation.invars)), operands)


_ENTRYWISE = (
    *("add", "add_any", "sub", "max", "min"),
    *("clamp", "complex", "neg", "abs", "real"),
    *("imag", "conj", "sqrt", "square", "sin"),
    *("tanh", "log1p", "expm1", "convert_element_type", "copy"),
    *("copy_p", "stop_gradient", "name", "reduce_precision", "sharding_constraint"),
    *("pvary", "relabel_shard"),
)
_MULTILINEAR = (
    *("broadcast_in_dim", "reshape", "squeeze", "transpose", "rev"),
    *("slice", "pad", "concatenate", "split", "stack"),
    *("unstack", "tile", "reduce_sum", "cumsum", "reduce_window_sum"),
    *("dot_general", "conv_general_dilated", "unrolled_product"),
)

_RULES: dict[str, Rule] = {
    **dict.fromkeys(_ENTRYWISE, _either),
    **dict.fromkeys(_MULTILINEAR, _on_ones),
    **dict.fromkeys(["gather", "dynamic_slice"], _reading),
    **dict.fromkeys(["scatter", "scatter-add", "scatter_add", "dynamic_update_slice"], _writing),
    "device_put": lambda equation, operands: operands,
    "mul": _both,
    "div": _numerator,
    "integer_pow": _power,
    "select_n": _selection,
    **dict.fromkeys(["triangular_solve", "unrolled_triangular_solve"], _triangular_solve),
    "matrix_function": _matrix_function,
    "custom_linear_solve": _linear_solve,
    "cond": _branches,
    "scan": _scan,
    "call_hi_primitive": _expanded,
}
