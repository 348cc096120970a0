"""Concrete points that are given to `exp`, `log` or `distance`: checked, and forgiven rounding."""

import functools
import warnings
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from homjax.backend import PyTree, select

FORGIVEN = 1e-2  # of any constraint: enough for data that were rounded to a few digits
_EXACT = 100  # epsilons, below which projecting would only round again


class Factor(Protocol):
    """What the checks need of a space that is no product or power."""

    def batch_shape(self, points: Any) -> tuple[int, ...]: ...
    def nearest(self, x: Any) -> Any: ...
    def operand_violations(self, x: Any) -> dict[str, Array]: ...
    def operand_doubts(self, x: Any) -> dict[str, Array]: ...


class _Inspection(NamedTuple):
    """Arrays have the axes of the batch. A point with a NaN is missing, and so passes."""

    infinite: Array
    violations: list[tuple["_Text", Array]]
    doubts: list[tuple["_Text", Array]]


@jax.tree_util.register_static
class _Text(str):
    """A key that keeps its place, where a compiled function would sort those of a dict."""


def check(space: Factor, name: str, points: PyTree) -> np.ndarray:
    """Raise if a point is far off the space, and warn of doubts. Returns which are a little off."""
    batch = space.batch_shape(points)
    found = jax.device_get(_inspect(space, len(batch), points))
    if found.infinite.any():
        where = _subscripted(name, _first(found.infinite))
        raise ValueError(f"{where} has entries that are infinite. Pass finite numbers.")
    rounded = np.zeros(batch, bool)
    for text, sizes in found.violations:
        if (far := ~(sizes <= FORGIVEN)).any():
            fault = text.replace("{}", f"{sizes[_first(far)]:.2g}")
            raise ValueError(
                f"{_subscripted(name, _first(far))} is not on {space!r}: {fault}. Correct the "
                "data, or if the nearest point is what you mean, pass them through space.project."
            )
        rounded |= sizes > _EXACT * np.finfo(sizes.dtype).eps
    for text, flags in found.doubts:
        if flags.any():
            warnings.warn(f"{_subscripted(name, _first(flags))} {text}", stacklevel=2)
    return rounded


def restored(space: Factor, name: str, points: PyTree) -> PyTree:
    """The points, checked, and projected where rounding has left them off the space."""
    rounded = check(space, name, points)
    return _project(space, points, rounded) if rounded.any() else points


@functools.partial(jax.jit, static_argnums=(0, 1))
def _inspect(space: Factor, batch_axes: int, points: PyTree) -> _Inspection:
    def inspect(x: PyTree) -> _Inspection:
        leaves = jax.tree.leaves(x)
        missing = jnp.any(jnp.stack([jnp.isnan(leaf).any() for leaf in leaves]))
        infinite = jnp.any(jnp.stack([jnp.isinf(leaf).any() for leaf in leaves]))
        violations = space.operand_violations(x).items()
        return _Inspection(
            infinite=infinite & ~missing,
            violations=[(_Text(text), jnp.where(missing, 0.0, size)) for text, size in violations],
            doubts=[
                (_Text(text), flag & ~missing) for text, flag in space.operand_doubts(x).items()
            ],
        )

    for _ in range(batch_axes):
        inspect = jax.vmap(inspect)
    return inspect(points)


@functools.partial(jax.jit, static_argnums=0)
def _project(space: Factor, points: PyTree, chosen: Array) -> PyTree:
    nearest = space.nearest
    for _ in chosen.shape:
        nearest = jax.vmap(nearest)
    return select(chosen, nearest(points), points)


def _first(flags: np.ndarray) -> tuple:
    return np.unravel_index(np.argmax(flags), np.shape(flags))


def _subscripted(name: str, index: tuple) -> str:
    return f"{name}[{', '.join(map(str, index))}]" if index else name
