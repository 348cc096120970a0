"""Taking a batch on a CPU, one problem at a time or in blocks.

Problems that move in step all wait for the hardest, which makes a batch of diffusion tensors ten
times slower. That pays only if a problem alone is too small to fill the vector unit. A block then
fits the processor's cache, bounds the memory, and waits for its own problems alone.
"""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import jaxpr_as_fun

from homjax.backend import PyTree

_BLOCK = 64  # problems
_FILLING_WORK = 600  # numbers that a step of all a problem's chains reads


def in_blocks(function: Callable, work: int) -> Callable:
    """`function`, which under `vmap` takes a batch in parts that suit the `work` of a problem."""
    batched = jax.custom_batching.sequential_vmap if work >= _FILLING_WORK else _blocked

    def call(*arguments: PyTree) -> PyTree:
        # It is traced now, since JAX's settings may have changed by the time that it is batched.
        jaxpr, output = jax.make_jaxpr(function, return_shape=True)(*arguments)
        results = batched(jaxpr_as_fun(jaxpr))(*jax.tree.leaves(arguments))
        return jax.tree.unflatten(jax.tree.structure(output), results)

    return call


def _blocked(function: Callable) -> Callable:
    blocked = jax.custom_batching.custom_vmap(function)

    @blocked.def_vmap
    def rule(size: int, batched: PyTree, *arguments: PyTree) -> tuple[PyTree, PyTree]:
        axes = tuple(jax.tree.map(lambda has_axis: 0 if has_axis else None, batched))
        mapped = jax.vmap(function, axes)
        num_blocks = math.ceil(size / _BLOCK)
        width = math.ceil(size / num_blocks)
        leaves, tree = jax.tree.flatten(arguments)

        def some(take: Callable[[Array], Array]) -> PyTree:
            pairs = zip(leaves, jax.tree.leaves(batched), strict=True)
            taken = [take(leaf) if has_axis else leaf for leaf, has_axis in pairs]
            return jax.tree.unflatten(tree, taken)

        def block(number: Array, results: PyTree) -> PyTree:
            first = jnp.minimum(number * width, size - width)  # The last may overlap another.
            own = mapped(*some(lambda leaf: jax.lax.dynamic_slice_in_dim(leaf, first, width)))
            write = functools.partial(
                jax.lax.dynamic_update_slice_in_dim, start_index=first, axis=0
            )
            return jax.tree.map(write, results, own)

        if num_blocks == 1:
            results = mapped(*arguments)
        else:
            likes = jax.eval_shape(function, *some(lambda leaf: leaf[0]))
            results = jax.tree.map(lambda like: jnp.zeros((size, *like.shape), like.dtype), likes)
            results = jax.lax.fori_loop(0, num_blocks, block, results)
        return results, jax.tree.map(lambda _: True, results)

    return blocked
