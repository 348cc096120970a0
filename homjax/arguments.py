"""Checks of plain arguments, shared by every layer."""

import contextlib
import operator
from collections.abc import Collection, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from homjax.data import refuse_masked

MOST_COUNTED = 2**31 - 1


def is_traced(*trees: Any) -> bool:
    """Whether any leaf is being traced by `jit`, `vmap` or `grad`, so that it cannot be read."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


@contextlib.contextmanager
def untraced() -> Iterator[None]:
    """Within it, JAX computes on concrete arrays at once, even inside `jit` or `shard_map`.

    A function that was traced inside `shard_map` needs its mesh, so cannot be called within it.
    """
    with contextlib.ExitStack() as stack:
        stack.enter_context(jax.core.eval_context())
        if jax.sharding.get_abstract_mesh().manual_axes:
            stack.enter_context(jax.sharding.use_abstract_mesh(jax.sharding.AbstractMesh((), ())))
        yield


def count(name: str, value: Any, least: int = 1) -> int:
    """`value` as an int of at least `least`."""
    if is_traced(value):
        raise TypeError(
            f"{name} is traced, but it fixes a shape. Pass a Python int, or list it in "
            "`static_argnames` of jax.jit."
        )
    if isinstance(value, bool) or not hasattr(value, "__index__") or np.ndim(value):
        raise TypeError(f"{name} must be an integer, not {value!r}. Pass an int, {least} or more.")
    if value < least:
        raise ValueError(f"{name} must be at least {least}, not {value}.")
    return operator.index(value)


def counter(name: str, value: Any, least: int = 1) -> int:
    """A `count` that a compiled loop counts up to, and that must therefore fit in 32 bits."""
    if (number := count(name, value, least)) > MOST_COUNTED:
        raise ValueError(f"{name} must be at most {MOST_COUNTED:,}, not {number:,}. Ask for fewer.")
    return number


def choice(name: str, value: Any, options: Collection[str]) -> str:
    """`value`, if it is one of `options`."""
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}, not {value!r}.")
    return value


def between(name: str, value: Any, low: float, high: float, *, closed: bool = False) -> Any:
    """`value`, if it is a number above `low` (or at it, if `closed`) and below `high`."""
    if is_traced(value):
        return value
    refuse_masked(name, value)
    if np.ndim(value) or np.asarray(value).dtype.kind not in "iuf":
        raise TypeError(f"{name} must be a real number, not {value!r}.")
    number = np.asarray(value)  # Inside jit, comparing even a concrete JAX array is traced.
    if not (low < number < high or (closed and number == low)):
        raise ValueError(f"{name} must lie in {'[' if closed else '('}{low}, {high}), not {value}.")
    return value


def prng_key(key: Any) -> Array:
    """One key in the new style, from a key in either style."""
    dtype, shape = getattr(key, "dtype", None), getattr(key, "shape", ())
    if dtype is not None and jnp.issubdtype(dtype, jax.dtypes.prng_key):
        if shape == ():
            return key
    elif dtype == jnp.uint32 and shape in ((2,), (4,)):
        return jax.random.wrap_key_data(jnp.asarray(key))
    found = f"an array of shape {shape}" if shape else repr(key)
    raise TypeError(f"key must be one JAX random key, not {found}. Pass jax.random.key(0).")
