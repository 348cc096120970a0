"""Having XLA compute a value once on a CPU.

There XLA copies whatever it thinks cheap into every kernel that reads the result, and redoes it for
each entry. A long chain of cheap operations with many readers is then slow to compile and to run.
It does store the result of a division, even one by 1, whereas it drops an optimisation barrier.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from homjax.platforms import by_platform


def stored(tree: Any) -> Any:
    """The same arrays, of which any integers must be below 2²⁴."""
    return by_platform(tree, cpu=lambda tree: jax.tree.map(_stored, tree), other=lambda tree: tree)


@jax.jit
def _stored(x: Array) -> Array:
    if not jnp.issubdtype(x.dtype, jnp.inexact):
        return _stored(x.astype(jnp.float32)).astype(x.dtype)
    if jnp.iscomplexobj(x):
        return jax.lax.complex(_stored(x.real), _stored(x.imag))
    return x / jnp.where(x == x, 1, x)
