"""One text for the search and the warm-up's refits, which runs traced or in NumPy.

Such code takes a `Backend`. It does its arithmetic with `backend.xp`, and reaches the density and
the geometry through `backend.program`. This one traces it all, for calls under `jit` and `vmap`.
`runtime.compiler.Host` runs it at once, so that a direct call compiles only those programs.

Such code is annotated as it is traced. So there an `Array` may also be NumPy's.
"""

import functools
from collections.abc import Callable
from types import ModuleType
from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from homjax.platforms import on_accelerator

PyTree: TypeAlias = Any  # arrays in any nesting, where the code does not care which
T = TypeVar("T")


class Backend:
    """The backend that traces."""

    xp: ModuleType = jnp

    def program(self, function: Callable, static: tuple, *constants: PyTree) -> Callable:
        """`function(*static, *constants, ...)`, which is written in JAX. `static` is hashable."""
        return functools.partial(function, *static, *constants)

    def loop(self, going: Callable[[T], ArrayLike], step: Callable[[T], T], state: T) -> T:
        """Apply `step` to the state while `going(state)`."""
        return jax.lax.while_loop(going, step, state)

    def when(self, condition: ArrayLike, function: Callable[[], T], otherwise: T) -> T:
        """`function()` if the condition holds. A batch skips it if it holds for no problem."""
        return jax.lax.cond(
            any_in_batch(condition),
            lambda: select(condition, function(), otherwise),
            lambda: otherwise,
        )

    def may_hold(self, condition: ArrayLike) -> bool:
        """False if the condition is known to fail, so that what it guards need not be compiled."""
        return True

    def each(self, function: Callable[..., T], *trees: PyTree) -> T:
        """`function` of each row of some pytrees, with the results stacked.

        On a CPU the rows go in turn, so that none waits for another's longer loop.
        """
        if len(jax.tree.leaves(trees)[0]) == 1:
            return jax.tree.map(lambda leaf: jnp.asarray(leaf)[None], function(*row(trees, 0)))
        if on_accelerator():
            return jax.vmap(function)(*trees)
        return jax.lax.map(lambda rows: function(*rows), trees)

    def in_batches(
        self, function: Callable[[Array], Array], rows: Array, size: int, in_turn: bool
    ) -> Array:
        """`function`, which maps rows to as many rows, of any number of `rows`.

        The host passes `size` at a time. A trace passes them all, or on a CPU one at a time if
        they are to go `in_turn`. Where every call has one shape, it is compiled once.
        """
        if in_turn and not on_accelerator():
            return self.each(lambda row: function(row[None])[0], rows)
        return function(rows)

    def averaging(self, average: Callable[[Array], Array], example: Array) -> Callable:
        """`average` over the last axis, which it replaces by the means of some sets of entries.

        `example` is its value on a generic vector, from which the host can tell those sets.
        """
        return jnp.vectorize(average, signature="(n)->(n)")

    def decompose(self, name: str, matrix: Array) -> PyTree:
        """The function of `xp.linalg` with this name. It gives NaN where it fails."""
        return getattr(jnp.linalg, name)(matrix)


TRACING = Backend()


def namespace(*trees: PyTree) -> ModuleType:
    """`jax.numpy` if any leaf is JAX's, and otherwise `numpy`."""
    return jnp if any(isinstance(leaf, Array) for leaf in jax.tree.leaves(trees)) else np


def select(condition: Any, if_true: T, if_false: PyTree) -> T:
    """`where` for pytrees. The condition's axes are their leading ones."""

    def pick(a: Any, b: Any) -> Any:
        traced = isinstance(condition, Array) or isinstance(a, Array) or isinstance(b, Array)
        spread = condition
        if axes := getattr(condition, "ndim", 0):
            spread = condition[(..., *[None] * (max(np.ndim(a), np.ndim(b)) - axes))]
        return (jnp if traced else np).where(spread, a, b)

    return jax.tree.map(pick, if_true, if_false)


def row(table: T, index: Any) -> T:
    """One row, or some, of each array of a pytree."""
    if isinstance(index, Array):
        options: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}
        return jax.tree.map(lambda column: jnp.asarray(column).at[index].get(**options), table)
    return jax.tree.map(lambda column: column[index], table)


def repeated(tree: T, *counts: int) -> T:
    """Copies of a pytree, along new leading axes."""
    xp = namespace(tree)
    return jax.tree.map(lambda leaf: xp.broadcast_to(leaf, (*counts, *np.shape(leaf))), tree)


def pack(record: tuple, dtype: DTypeLike) -> Array:
    """The fields of a named tuple on a last axis. One array is quicker to carry than several."""
    xp = namespace(record)
    return xp.stack(xp.broadcast_arrays(*(xp.asarray(field, dtype) for field in record)), axis=-1)


def unpack(kind: Callable[..., T], packed: Array) -> T:
    """The inverse of `pack`, but that all fields keep its dtype."""
    return kind(*(packed[..., i] for i in range(packed.shape[-1])))


def product(A: Any, B: Any) -> Any:
    """A @ B, never in the reduced precision that GPUs and TPUs prefer."""
    if namespace(A, B) is np:
        return A @ B
    return jnp.matmul(A, B, precision=jax.lax.Precision.HIGHEST)


@jax.custom_batching.custom_vmap
def least_in_batch(number: Array) -> Array:
    """The least over every enclosing `vmap`.

    A loop or a branch that depends on it stays one, where `vmap` would run both branches, and
    would copy all that a loop carries at each turn.
    """
    return jnp.min(number)


@least_in_batch.def_vmap
def _least_over_axis(size: int, batched: Any, number: Array) -> tuple[Array, bool]:
    return least_in_batch(number), False


def any_in_batch(condition: Any) -> Array:
    """Whether it holds anywhere in the enclosing `vmap`s."""
    return ~least_in_batch(~jnp.asarray(condition))


@jax.custom_batching.custom_vmap
def where_in_batch(condition: Array, if_true: T, if_false: T) -> T:
    """`select`, for a condition that holds somewhere in the batch. So without one, it is free."""
    return if_true


@where_in_batch.def_vmap
def _where_over_axis(size: int, batched: Any, condition: Array, *trees: T) -> tuple[T, PyTree]:
    def with_axis(leaf: Array, has_axis: bool) -> Array:
        return leaf if has_axis else jnp.broadcast_to(leaf, (size, *leaf.shape))

    choose = select if batched[0] else where_in_batch
    chosen = choose(condition, *jax.tree.map(with_axis, trees, tuple(batched[1:])))
    return chosen, jax.tree.map(lambda _: True, chosen)
