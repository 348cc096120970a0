"""A result's draws as named NumPy arrays."""

from collections.abc import Iterable
from contextlib import AbstractContextManager, nullcontext
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np

from homjax.arguments import is_traced
from homjax.backend import PyTree, T


def on_host(
    draws: PyTree, stats: dict, method: str, batches: bool = False
) -> tuple[PyTree, dict[str, np.ndarray]]:
    """The draws and statistics in NumPy, or an error that names `method`.

    They must be of one run, unless the method takes `batches`.
    """
    if is_traced(draws, stats):
        raise TypeError(
            f"{method} needs the values of the draws, which are being traced. Return the result "
            f"from jit or vmap, and use {method} outside. Inside, read result.converged."
        )
    if not batches and (shape := batch_shape(stats)):
        raise ValueError(
            f"{method} needs one run, but this result is a batch of shape {shape} from vmap. Pick "
            f"a run with jax.tree.map(lambda leaf: leaf[{', '.join('0' * len(shape))}], result)."
        )
    return jax.tree.map(np.asarray, (draws, stats))


def batch_shape(stats: dict) -> tuple[int, ...]:
    """The axes that `vmap` has put before (chain, draw)."""
    return max(map(np.shape, stats.values()), key=len, default=())[:-2]


def pick(tree: T, index: tuple) -> T:
    """One problem of a batch."""
    return jax.tree.map(lambda leaf: leaf[index], tree)


def library(x: object) -> ModuleType:
    """`jax.numpy` for a traced array. For any other it is NumPy, which compiles nothing."""
    return jnp if isinstance(x, jax.core.Tracer) else np


def precision_of(draws: PyTree) -> AbstractContextManager:
    """JAX in a precision that does not round some draws."""
    return jax.enable_x64(True) if is_finer_than_jax(draws) else nullcontext()


def is_finer_than_jax(draws: PyTree) -> bool:
    """Whether they hold numbers of 64 bits while JAX is set to 32, as those from a file may."""
    dtypes = {leaf.dtype for leaf in jax.tree.leaves(draws)}
    return any(jax.dtypes.canonicalize_dtype(d, allow_extended_dtype=True) != d for d in dtypes)


def pooled(draws: PyTree) -> PyTree:
    """The draws with the axes (chain, draw) made into one."""
    return jax.tree.map(lambda x: x.reshape(x.shape[0] * x.shape[1], *x.shape[2:]), draws)


def names_of(paths: Iterable[tuple], root: str, taken: Iterable[str] = ()) -> dict[tuple, str]:
    """A distinct name for each key path: its keys joined by dots, after `root` if need be."""
    names: dict[tuple, str] = {}
    used = set(taken)
    for path in dict.fromkeys(paths):
        name = jax.tree_util.keystr(path, simple=True, separator=".")
        if not name or name[0].isdigit():
            name = f"{root}.{name}" if name else root
        while name in used:
            name += "_"
        used.add(name)
        names[path] = name
    return names
