"""When two traced programs are the same, so that what was compiled for one may run the other.

A doubt counts as a difference: that costs a compilation, where the opposite would cost the answer.
"""

import dataclasses
import functools
import hashlib
import itertools
import os
import types
import weakref
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn

from homjax.runtime.jaxprs import apply, interpret, is_program, opened

# A custom derivative usually calls its own function, so its rules are followed only this far.
_ORDERS = 2
_LAZY_RULES = {"jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd", "out_trees"}
# The rules of JAX's special functions and of its `odeint` read nothing that the function does not,
# and some are slow to trace.
_FIXED_RULES = tuple(
    os.path.join(os.path.dirname(jax.__file__), *parts)
    for parts in [("_src", "numpy", ""), ("_src", "scipy", ""), ("experimental", "ode.py")]
)

# The settings that an equation was traced under. Newer JAX holds them all in the first.
_CONTEXT = ("configs", "threefry_partitionable", "compute_type")


@dataclasses.dataclass(frozen=True)
class Signature:
    """All that a program's results depend on, but for its inputs."""

    digest: int
    parts: tuple = dataclasses.field(hash=False)
    # The NumPy arrays that it was read from, which may change in place.
    arrays: list[weakref.ref] = dataclasses.field(compare=False)
    # Whether a custom derivative closes over a value of a trace that has ended.
    escapes: bool = dataclasses.field(compare=False)


@dataclasses.dataclass(frozen=True)
class _Itself:
    id: int
    value: Any = dataclasses.field(compare=False)  # kept alive, so that its id is not used again


def _itself(value: Any) -> _Itself:
    return _Itself(id(value), value)


# JAX keeps the programs of jitted functions, so most inner ones have been seen before.
_SEEN: weakref.WeakKeyDictionary[Jaxpr, dict[int, Signature]] = weakref.WeakKeyDictionary()


def signature(jaxpr: Jaxpr, orders: int = _ORDERS) -> Signature:
    """The signature of a program, with this many orders of its custom derivatives."""
    if known := _SEEN.get(jaxpr, {}).get(orders):
        return known
    reader = _Reader(orders)
    parts = reader.program(jaxpr)
    found = Signature(hash(parts), parts, reader.arrays, reader.escapes)
    if not found.arrays:
        _SEEN.setdefault(jaxpr, {})[orders] = found
    return found


def checksum(value: Any) -> tuple[str, tuple[int, ...], bytes]:
    """An array or a number, to the bit."""
    if isinstance(value, Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
        return str(value.dtype), *checksum(jax.random.key_data(value))[1:]
    array = np.asarray(value)
    data = array.tobytes()
    return str(array.dtype), array.shape, hashlib.sha256(data).digest() if array.ndim else data


def parameters(equation: JaxprEqn) -> dict[str, Any]:
    """An equation's parameters, but for the rules of a custom derivative."""
    return {name: value for name, value in equation.params.items() if name not in _LAZY_RULES}


def _derivative(equation: JaxprEqn) -> ClosedJaxpr | str:
    """The program of a custom derivative, or only its name if it is one of JAX's fixed rules.

    JAX traces a rule when it is first needed. What the rule closes over shows only then.
    """
    avals, count = [atom.aval for atom in equation.invars], equation.params["num_consts"]
    rule = equation.params.get("jvp_jaxpr_fun") or equation.params["bwd"]
    name, _, place = (rule.debug_info.func_src_info or "").partition(" at ")
    if place.startswith(_FIXED_RULES):
        return name
    if "jvp_jaxpr_fun" in equation.params:
        return ClosedJaxpr(*rule.call_wrapped(*[False] * (len(avals) - count))[:2])

    def pull_back(fixed: list[Array], free: list[Array]) -> Any:
        values, pull = jax.vjp(lambda free: apply(equation, fixed + free), free)
        return values, pull(values)

    return jax.make_jaxpr(pull_back)(avals[:count], avals[count:])


class _Reader:
    def __init__(self, orders: int) -> None:
        self.orders, self.arrays, self.escapes = orders, list[weakref.ref](), False

    def program(self, jaxpr: Jaxpr) -> tuple:
        inputs, numbers = [*jaxpr.constvars, *jaxpr.invars], itertools.count()
        parts: list[Any] = [len(jaxpr.constvars), *(var.aval for var in inputs)]

        def step(equation: JaxprEqn, operands: list[Any]) -> list[int]:
            parts.extend([equation.primitive, tuple(operands), self.value(parameters(equation))])
            parts.extend(getattr(equation.ctx, name, None) for name in _CONTEXT)
            if self.orders and not _LAZY_RULES.isdisjoint(equation.params):
                parts.append(self.rule(equation))
            return [next(numbers) for _ in equation.outvars]

        first = [next(numbers) for _ in inputs]
        outputs = interpret(jaxpr, first, step, lambda atom: (atom.aval, self.array(atom.val)))
        return (*parts, tuple(outputs))

    def rule(self, equation: JaxprEqn) -> Any:
        try:
            rule = _derivative(equation)
            jax.lax.stop_gradient([a for a in opened(rule)[1] if isinstance(a, jax.core.Tracer)])
        except Exception as error:  # It is the user's code. If it is ever needed, it fails there.
            self.escapes |= isinstance(error, jax.errors.UnexpectedTracerError)
            return _itself(equation)
        return rule if isinstance(rule, str) else self.inner(rule, self.orders - 1)

    def inner(self, program: Any, orders: int) -> Any:
        jaxpr, consts = opened(program)
        inner = signature(jaxpr, orders)
        self.arrays += inner.arrays
        self.escapes |= inner.escapes
        return inner, *map(self.array, consts)

    def array(self, value: Any) -> Any:
        if isinstance(value, jax.core.Tracer) or not getattr(value, "is_fully_addressable", True):
            return _itself(value)
        if isinstance(value, np.ndarray) and value.ndim:
            self.arrays.append(weakref.ref(value))
        return checksum(value)

    def value(self, value: Any) -> Any:
        kind = type(value)
        if value is None or kind in (int, str):
            return value
        if isinstance(value, tuple | list):
            return kind, *map(self.value, value)
        if kind is dict:
            return kind, *((name, self.value(item)) for name, item in value.items())
        if is_program(value):
            return self.inner(value, self.orders)
        if isinstance(value, float | complex | np.ndarray | np.generic | Array):
            return kind, self.array(value)
        if callable(value):
            return self.function(value)
        try:
            hash(value)
        except TypeError:
            return _itself(value)
        return kind, value

    def function(self, value: Any) -> Any:
        """A callback runs with the program, so two are equal only if they share all their state."""
        if isinstance(value, types.FunctionType):
            cells = value.__closure__ or ()
            if value.__globals__.get("__name__") == "jax._src.debugging":
                # JAX wraps a debug callback anew at each trace, in a closure that holds no state.
                return value.__code__, *(self.value(cell.cell_contents) for cell in cells)
            defaults = [*(value.__defaults__ or ()), *(value.__kwdefaults__ or {}).values()]
            return tuple(map(_itself, (value.__code__, value.__globals__, *cells, *defaults)))
        if isinstance(value, types.MethodType):
            return _itself(value.__func__), _itself(value.__self__)
        if type(value) is functools.partial:
            given = (*value.args, *value.keywords.values())
            return self.function(value.func), *value.keywords, *map(_itself, given)
        if dataclasses.is_dataclass(value) and type(value).__module__.startswith("jax."):
            return type(value), self.value(
                [getattr(value, f.name) for f in dataclasses.fields(value)]
            )
        return _itself(value)
