"""Users' functions, traced and split into code, which is hashable, and data, which is not."""

import contextlib
import dataclasses
import gc
import inspect
import traceback
import warnings
import weakref
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from homjax.data import TABLE_LIBRARIES
from homjax.runtime import lapack
from homjax.runtime.constants import checked
from homjax.runtime.lifting import inline_calls, lift_scalars
from homjax.runtime.measures import check_measures
from homjax.runtime.signature import signature
from homjax.spaces.base import Point, Space
from homjax.spaces.deferred import marking


@dataclasses.dataclass(frozen=True)
class Code:
    """A traced function. Two are equal if their programs are, so they share what is compiled."""

    jaxpr: Any = dataclasses.field(compare=False, repr=False)
    output: Any = dataclasses.field(compare=False)  # a pytree of `jax.ShapeDtypeStruct`
    packed: int = 0  # how many of the data, at their end, are vectors of lifted scalars
    identity: Any = dataclasses.field(init=False, repr=False)

    def __post_init__(self) -> None:
        # The text tells apart keys that are equal, such as 1 and True.
        tree, precision = jax.tree.structure(self.output), jax.dtypes.canonicalize_dtype(float)
        object.__setattr__(self, "identity", (signature(self.jaxpr), tree, str(tree), precision))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Traced:
    """A function of a point, as a pytree whose leaves are the numbers that it closes over."""

    code: Code = dataclasses.field(metadata={"static": True})
    data: list[Array]

    def __call__(self, x: Point) -> Any:
        program = lapack.REWRITER.program(self.code.jaxpr)
        outputs = jax.core.eval_jaxpr(program, self.data, *jax.tree.leaves(x))
        return jax.tree.unflatten(jax.tree.structure(self.code.output), map(jnp.asarray, outputs))


def trace(
    function: Callable[[Point], Any], space: Space, name: str, *, is_density: bool = False
) -> Traced:
    """`function` on points of `space`, as it is now: nothing of an earlier trace is used."""
    if isinstance(function, Traced):
        return function
    if not callable(function):
        raise TypeError(f"{name} must be a function of a point, not {function!r}.")
    traced, arrays = _split(function, space, name, is_density)
    if _forget_conversions(arrays):
        traced, _ = _split(function, space, name)
    if traced.code.identity[0].escapes:
        # What does not depend on the point is then an array, which a rule may well close over.
        traced, _ = _split(jax.ensure_compile_time_eval()(function), space, name)
    if _lost_a_mask(function, traced.data):
        warnings.warn(
            f"{name} reads a masked array without its mask, so the numbers under the mask count as "
            "data. Leave them out first, as `a.compressed()` does.",
            stacklevel=2,
        )
    return traced


def trace_logdensity(logdensity: Callable[[Point], Any], space: Space) -> Traced:
    """As `trace`, for a function that must return one real number."""
    traced = trace(logdensity, space, "logdensity", is_density=True)
    output = traced.code.output
    if not isinstance(output, jax.ShapeDtypeStruct):
        raise TypeError(f"logdensity returned a {type(output).__name__}. Return one real number.")
    if output.shape:
        raise TypeError(
            f"logdensity returned an array of shape {output.shape}, not a scalar. Add its terms "
            "up with jnp.sum."
        )
    if jnp.issubdtype(output.dtype, jnp.complexfloating) or output.dtype == bool:
        raise TypeError(
            f"logdensity returned a {output.dtype}, not a real number. Take a complex number's "
            "real part with jnp.real, and write a condition as jnp.where(inside, 0.0, -jnp.inf)."
        )
    if traced.code.identity[0].escapes:
        raise TypeError(
            "logdensity has a custom_jvp or custom_vjp rule that closes over a traced value, which "
            "is gone when JAX needs the rule. Pass that value to the function as an argument."
        )
    return traced


def _split(
    function: Callable, space: Space, name: str, is_density: bool = False
) -> tuple[Traced, list[weakref.ref]]:
    """One trace, and the NumPy arrays that JAX put in it."""
    closed, output = _program(function, space, name)
    if is_density:
        check_measures(closed, space, name)
    closed = checked(inline_calls(closed))
    if any(isinstance(var.aval, jax.ref.AbstractRef) for var in closed.jaxpr.constvars):
        raise TypeError(
            f"{name} closes over a jax.Ref, but a run needs data that stay as they are. Read it "
            f"first, as `value = ref[...]`, and use that value in {name}."
        )
    jaxpr, consts = lift_scalars(closed)
    data = list(map(_as_array, consts))
    code = Code(jaxpr, output, len(consts) - len(closed.consts))
    arrays = [weakref.ref(a) for a in consts if isinstance(a, np.ndarray)]
    return Traced(code, data), arrays + code.identity[0].arrays


def _as_array(value: Any) -> Array:
    if isinstance(value, jax.core.Tracer):
        # Under `grad` it may stand for a Python number, which `stop_gradient` would hand back.
        return value if value.ndim else jnp.copy(value)
    if isinstance(value, Array):
        return value
    with jax.ensure_compile_time_eval():
        return jax.device_put(np.array(value))  # A copy, since the user may change it in place.


def _lost_a_mask(function: Callable, data: list[Array]) -> bool:
    """Some of JAX's functions refuse a masked array, but others drop its mask."""

    def is_read(array: Any) -> bool:
        alike = (a for a in data if a.shape == array.shape and not isinstance(a, jax.core.Tracer))
        return any(np.allclose(a, array) for a in alike if isinstance(a.dtype, np.dtype))

    near = [*getattr(function, "args", ()), *getattr(function, "keywords", {}).values()]
    function = inspect.unwrap(getattr(function, "func", function))
    near += getattr(function, "__globals__", {}).values()
    near += gc.get_referents(*getattr(function, "__closure__", None) or ())
    masked = (a for a in near if isinstance(a, np.ma.MaskedArray) and a.dtype.kind in "fiu")
    return any(
        a.mask.any() and is_read(a.data) and not (is_read(a.mask) or is_read(~a.mask))
        for a in masked
    )


def _forget_conversions(arrays: list[weakref.ref]) -> bool:
    """Whether JAX may have used an old copy of an array. If so, it will make a new one next time.

    From 0.10 on, jaxlib converts a NumPy array to the working precision once, and hands out that
    copy for as long as any program holds it, even if the array has been changed since. Its cache
    drops a copy when a weak reference reports that it has gone, and offers no other way.
    """
    held = [copy for reference in arrays if (copy := reference()) is not None]
    watchers = {id(watcher): watcher for copy in held for watcher in weakref.getweakrefs(copy)}
    of_cache = [w for w in watchers.values() if type(w.__callback__).__module__ == "nanobind"]
    for watcher in of_cache:
        watcher.__callback__(watcher)
    return bool(of_cache)


def _program(function: Callable[[Point], Any], space: Space, name: str) -> tuple[Any, Any]:
    with marking(), explained_errors(name):
        # A new function each time, as JAX's own cache would hand back the stale trace.
        return jax.make_jaxpr(lambda x: function(x), return_shape=True)(space.template)


@contextlib.contextmanager
def explained_errors(name: str) -> Iterator[None]:
    """Turn JAX's errors in tracing a user's function into ones that name it and the cure."""
    try:
        yield
    except jax.errors.TracerBoolConversionError as error:
        raise TypeError(
            f"{name} branches on the point with a Python `if`, which JAX cannot trace. Use "
            "jnp.where."
        ) from error
    except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
        for frame, _ in traceback.walk_tb(error.__traceback__):
            if (
                library := frame.f_globals.get("__name__", "").partition(".")[0]
            ) in TABLE_LIBRARIES:
                raise TypeError(
                    f"{name} combines the point with a {library} object, which JAX cannot trace. "
                    "Make each column an array first, with its .to_numpy(float)."
                ) from error
        raise TypeError(
            f"{name} passes the point to NumPy, SciPy, `math` or `float`, which JAX cannot "
            "differentiate. Write it with jax.numpy and jax.scipy."
        ) from error
