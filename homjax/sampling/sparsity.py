"""Whether a density's Hessian can be had, and in what pattern.

The pattern fixes the shapes of arrays, so it is found before anything else is compiled, even under
`jit`. It bears on speed alone: any mass gives exact draws.
"""

import functools
import hashlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from homjax.arguments import is_traced
from homjax.kernels.noise import fixed_normal
from homjax.linalg import sparse
from homjax.runtime.tracing import Code, Traced
from homjax.search.curvature import hessian
from homjax.search.landscape import plain_hamiltonian
from homjax.spaces.base import Space

_ALWAYS_DENSE = 512  # generators
# A graph of poses takes more steps of Newton's method than dense Hessians can pay for.
_ALWAYS_DENSE_POSES = 128
_LARGEST_DENSE = 2048
_MOST_PRODUCTS = 2000  # to find a pattern
_MOST_ENTRIES = 1000  # of a sparse factor, for each generator
_REMEMBERED = 8  # patterns


def plan_hessian(space: Space, logdensity: Traced, wanted: bool = True) -> sparse.Plan | None:
    """The plan by which to take and factorise the Hessian; None if it would cost too much.

    Unless it is `wanted` as the mass, only a small one is worth its cost.
    """
    size, plan = space.num_generators, None
    if size <= (_ALWAYS_DENSE_POSES if space.sided else _ALWAYS_DENSE) or not wanted:
        return sparse.dense_plan(size) if size <= _ALWAYS_DENSE else None
    if hessian_pattern(space, logdensity) is not None:
        with jax.core.eval_context():
            plan = _sparse_plan(space, _Keyed(logdensity))
    return sparse.dense_plan(size) if plan is None and size <= _LARGEST_DENSE else plan


def hessian_pattern(space: Space, logdensity: Traced) -> Any:
    """Which generators the Hessian links, as a sparse matrix; None if that cannot be found."""
    shapes = tuple((leaf.shape, leaf.dtype) for leaf in logdensity.data)
    if not (
        _has_known_graph(logdensity) and _has_second_derivative(space, logdensity.code, shapes)
    ):
        return None
    with jax.core.eval_context():
        return _pattern(space, _Keyed(logdensity))


@functools.partial(jax.jit, static_argnums=0)
def _products(space: Space, logdensity: Traced, V: Array, world: Array) -> Array:
    """Products with the Hessian at a point in general position."""
    H, W = plain_hamiltonian(space, logdensity), 0.1 * jnp.asarray(fixed_normal(V.shape[1]), float)
    Q = space.drift(H.frame, space.lift(space.origin), W, W)[0]
    return jax.vmap(hessian(space, logdensity, world, Q, jnp.ones_like(W))[1])(V)


@functools.lru_cache(maxsize=128)
def _has_second_derivative(space: Space, code: Code, shapes: tuple) -> bool:
    def curvature(data: list[Array], x: Any) -> Any:
        gradient = jax.grad(lambda x: Traced(code, data)(x).astype(float))
        return jax.linearize(gradient, x)[1](x)

    try:
        # A custom_vjp, as in odeint, refuses forward mode only when it is lowered.
        with jax.core.eval_context():
            jax.jit(curvature).lower([jax.ShapeDtypeStruct(*s) for s in shapes], space.template)
    except (NotImplementedError, TypeError, ValueError):
        return False
    return True


def _has_known_graph(logdensity: Traced) -> bool:
    """Traced numbers can be stood in for, but traced indices are the graph itself."""
    return not is_traced([a for a in logdensity.data if not jnp.issubdtype(a.dtype, jnp.inexact)])


class _Keyed:
    """A density with no traced data, which is hashed by its code and its numbers."""

    def __init__(self, logdensity: Traced) -> None:
        rng, digest = np.random.default_rng(0), hashlib.sha256()
        data = [
            jnp.asarray(rng.uniform(0.5, 1, a.shape), a.dtype) if is_traced(a) else a
            for a in logdensity.data
        ]
        for a in data:
            if a.is_fully_addressable and not jnp.issubdtype(a.dtype, jax.dtypes.prng_key):
                digest.update(np.asarray(a).tobytes())
        self.logdensity, self._key = (
            Traced(logdensity.code, data),
            (logdensity.code, digest.digest()),
        )

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Keyed) and self._key == other._key


@functools.lru_cache(maxsize=_REMEMBERED)
def _pattern(space: Space, keyed: _Keyed) -> Any:
    def product(V: np.ndarray) -> np.ndarray:
        sides = (_products(space, keyed.logdensity, V, world) for world in {False, space.sided})
        return sum(map(np.abs, sides))

    return sparse.find_pattern(product, space.num_generators, _MOST_PRODUCTS)


@functools.lru_cache(maxsize=_REMEMBERED)
def _sparse_plan(space: Space, keyed: _Keyed) -> sparse.Plan | None:
    size = space.num_generators
    return sparse.analyse(_pattern(space, keyed), size * min(size // 3, _MOST_ENTRIES))
