"""Arrays that are split along an explicit axis of a mesh, as `jax.make_mesh` gives by default.

JAX cannot reshape such an axis, or batch most loops and gathers along it.
"""

from typing import Any

import jax

from homjax.arguments import is_traced


def unsplit(tree: Any) -> Any:
    """With a whole copy of each such array on every device."""

    def whole(leaf: Any) -> Any:
        if not _has_explicit_axes(leaf):
            return leaf
        sharding = (jax.typeof(leaf) if is_traced(leaf) else leaf).sharding
        return jax.device_put(leaf, sharding.update(spec=jax.P()))

    return jax.tree.map(whole, tree)


def refuse_split_batch(*trees: Any) -> None:
    """Raise if some arrays are batched in that way, now or by a `vmap` that is applied later."""
    if arrays := [
        leaf for leaf in jax.tree.leaves(trees) if is_traced(leaf) and _has_explicit_axes(leaf)
    ]:
        _watch(jax.lax.stop_gradient(arrays))


def _has_explicit_axes(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) and bool(jax.typeof(leaf).sharding.mesh.explicit_axes)


@jax.custom_batching.custom_vmap
def _watch(arrays: list) -> list:
    return arrays


@_watch.def_vmap
def _watch_axis(size: int, batched: Any, arrays: list) -> tuple[list, list]:
    for array, has_axis in zip(arrays, batched[0], strict=True):
        if has_axis and (axis := jax.typeof(array).sharding.spec[0]) is not None:
            raise ValueError(
                f"This vmap is over an array that is split along the explicit axis {axis!r}, "
                "where JAX cannot batch a sampler's loops. Give each device its own part, as "
                f"jax.jit(jax.shard_map(jax.vmap(fit), mesh=mesh, in_specs=jax.P({axis!r}), "
                f"out_specs=jax.P({axis!r})))."
            )
    return _watch(arrays), batched[0]
