"""A checksum of what a traced function computes, which is the same in any process.

Each value is hashed with the operation and the operands that gave it, so every number counts in the
place where it is used. Names, `jit`, dead code and the order within a sum or a product do not.
"""

import enum
import hashlib
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import JaxprEqn

from homjax.runtime.jaxprs import Program, called_program, interpret, is_program, opened
from homjax.runtime.signature import checksum, parameters
from homjax.runtime.tracing import Traced

_UNORDERED = {"add", "mul"}
_COPIES = {"copy", "copy_p", "convert_element_type", "device_put", "stage"}
# In the names of parameters that change no value, or only its rounding.
_HINTS = ("sharding", "layout", "mesh", "unroll", "precision")


class Formula(NamedTuple):
    whole: str
    outline: str  # the same, with every number left blank
    complete: bool  # false if a part does not show, such as what a callback does


def formula(function: Traced | None) -> Formula:
    if function is None:
        return Formula("", "", True)
    own, reader = len(function.data) - function.code.packed, _Reader()
    data = [*map(_number, function.data[:own]), *map(np.asarray, function.data[own:])]
    found = _join("outputs", reader.program(function.code.jaxpr, data))
    return Formula(f"{found.whole:x}", f"{found.outline:x}", reader.complete)


class _Value(NamedTuple):
    whole: int
    outline: int
    operation: str = ""  # one of `_UNORDERED`, if the hashes are sums over its operands


def _hash(*parts: Any) -> int:
    return int.from_bytes(hashlib.sha256(repr(parts).encode()).digest())


def _join(label: Any, values: list[_Value]) -> _Value:
    return _Value(
        _hash(label, [(value.whole, value.operation) for value in values]),
        _hash(label, [(value.outline, value.operation) for value in values]),
    )


def _number(value: Any) -> _Value:
    dtype, shape, data = checksum(value)
    return _Value(_hash(dtype, shape, data), _hash(dtype, shape))


class _Reader:
    complete = True

    def program(self, program: Program, given: list[Any]) -> list[_Value]:
        """The outputs, from the first inputs. Any others are known by their places."""
        jaxpr, consts = opened(program)
        inputs = [*map(_number, consts), *given]
        count = len(jaxpr.constvars) + len(jaxpr.invars) - len(inputs)
        inputs += [_join(("input", i), []) for i in range(count)]
        return interpret(
            jaxpr,
            inputs,
            self.equation,
            lambda atom: _number(np.asarray(atom.val, atom.aval.dtype)),
        )

    def equation(self, equation: JaxprEqn, operands: list[Any]) -> list[Any]:
        name, params = equation.primitive.name, parameters(equation)
        if operands and isinstance(pack := operands[0], np.ndarray):
            # A lifted scalar is being read: a slice, and then a squeeze.
            return [pack[params["start_indices"][0] :] if name == "slice" else _number(pack[0])]
        if (called := called_program(equation)) is not None:
            return self.program(called, operands)
        if name in _COPIES and _dtypes(equation.invars) == _dtypes(equation.outvars):
            return operands
        if name in _UNORDERED and _dtypes(equation.invars[:1]) == _dtypes(equation.outvars):
            terms = [each if each.operation == name else _join(name, [each]) for each in operands]
            sums = sum(term.whole for term in terms), sum(term.outline for term in terms)
            return [_Value(sums[0] % 2**256, sums[1] % 2**256, name)]
        options = [
            _join(key, [self.parameter(params[key])])
            for key in sorted(params)
            if params[key] is not None and not any(hint in key for hint in _HINTS)
        ]
        whole = _join(name, options + operands)
        return [_join(i, [whole]) for i in range(len(equation.outvars))]

    def parameter(self, value: Any) -> _Value:
        if isinstance(value, tuple | list):
            return _join("tuple", list(map(self.parameter, value)))
        if is_program(value):
            return _join("program", self.program(value, []))
        if isinstance(value, float | complex | np.ndarray | np.inexact | jax.Array):
            return _number(value)
        if isinstance(value, int | np.integer):
            return _join(int(value), [])
        if value is None or isinstance(value, str | bytes | np.dtype | enum.Enum):
            return _join(str(value), [])
        if hasattr(value, "unpack"):  # How newer JAX groups the operands of a scan.
            return self.parameter([len(group) for group in value.unpack()])
        self.complete = False
        return _join("opaque", [])


def _dtypes(atoms: Any) -> list[Any]:
    return [atom.aval.dtype for atom in atoms]
