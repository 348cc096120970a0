"""The pattern of a density's Hessian, and what follows from it: a sparse mass, and a field.

The pattern fixes the shapes of arrays, so under `jit` it is found while the run is being traced.
It is read from the program, and so holds at every point. In `sample` it bears on speed alone: any
mass, and any field, gives exact draws.
"""

from __future__ import annotations

import functools
import hashlib
import math
from collections.abc import Callable
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
import scipy  # Its submodules load when first used.
from jax import Array

from homjax.kernels.joint import Field
from homjax.kernels.noise import fixed_normal
from homjax.linalg import sparse
from homjax.linalg.sparse.colouring import dense_rows
from homjax.runtime.support import ANYTHING, Support, Value, mask_of, supports
from homjax.runtime.tracing import Code, Traced
from homjax.sampling.stand_ins import stand_ins
from homjax.search.curvature import hessian
from homjax.search.landscape import plain_hamiltonian
from homjax.spaces import chart
from homjax.spaces.base import Point, Position, Space
from homjax.spaces.geometry import has_idle_generators

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_ALWAYS_DENSE = 512  # generators
# A graph of poses takes more steps of Newton's method than dense Hessians can pay for.
_ALWAYS_DENSE_POSES = 128
_LARGEST_DENSE = 2048
_LARGEST_DENSE_FIELD = 128  # states, whose links depend on traced indices
_MOSTLY_FULL = 0.75  # of a pattern's entries
_MOST_PRODUCTS = 2000  # to find a pattern
_MOST_ENTRIES = 1000  # of a sparse factor, for each generator
_GENERAL_POSITION = 0.1  # its distance from the origin, along each generator
_REMEMBERED = 8  # patterns


def plan_hessian(space: Space, logdensity: Traced, wanted: bool = True) -> sparse.Plan | None:
    """The plan by which to take and factorise the Hessian; None if it would cost too much.

    Unless it is `wanted` as the mass, only a small one is worth its cost.
    """
    size = space.num_generators
    if size <= (_ALWAYS_DENSE_POSES if space.sided else _ALWAYS_DENSE) or not wanted:
        return sparse.dense_plan(size) if size <= _ALWAYS_DENSE else None
    versions = [] if _links_most(space) else _versions(space, logdensity)
    has_pattern = _agreed(space, versions, _pattern) is not None
    plan = _sparse_plan(space, versions[0]) if has_pattern else None
    return sparse.dense_plan(size) if plan is None and size <= _LARGEST_DENSE else plan


def hessian_pattern(space: Space, logdensity: Traced, certain: bool = True) -> csr_array | None:
    """Which generators the Hessian links; None if that cannot be found, or is nearly all.

    Unless it must be `certain`, it may be the pattern at one point.
    """
    return _agreed(space, _versions(space, logdensity), _everywhere if certain else _pattern)


def find_field(space: Space, logdensity: Traced) -> Field | None:
    """The parameters that are linked to most others, and those others, if the density has them."""
    least = chart.pattern_in_chart(space, scipy.sparse.eye_array(space.num_generators))
    if least.nnz > _MOSTLY_FULL * space.dim**2:  # One factor is nearly all of the space.
        return None
    patterns = [_pattern(space, version) for version in _versions(space, logdensity)]
    if not patterns or any(pattern is None for pattern in patterns):
        return None
    return field_of(*(chart.pattern_in_chart(space, pattern) for pattern in patterns))


def field_of(pattern: csr_array, other: csr_array | None = None) -> Field | None:
    """The dense rows of a Hessian's pattern are θ. None without any, or if the rest is dense.

    If the `other` pattern that the density may have links the states otherwise, all may be linked.
    """
    size, links = pattern.shape[0], np.diff(pattern.indptr)
    shared = np.sort(dense_rows(links))
    shared = shared[links[shared] > math.sqrt(size)]  # A hub of a graph has no field of its own.
    states = np.setdiff1d(np.arange(size), shared)
    if not 0 < 2 * len(shared) < len(states):
        return None
    among_states = pattern[states][:, states]
    if other is None or _same(among_states, other[states][:, states]):
        plan = sparse.analyse(among_states, _MOST_ENTRIES * size)
    else:
        plan = sparse.dense_plan(len(states)) if len(states) <= _LARGEST_DENSE_FIELD else None
    if plan is None:
        return None
    order = np.argsort(np.concatenate([shared, states]))
    return Field(shared.astype(np.int32), states.astype(np.int32), order.astype(np.int32), plan)


def _links_most(space: Space) -> bool:
    """Whether the Hessian is nearly full whatever the density, as on one large `Stiefel`.

    Taking out the part of a step that moves nothing mixes the generators of a factor.
    """
    sizes = [part.num_generators for part, _ in chart.factors(space) if has_idle_generators(part)]
    return max(sizes, default=0) ** 2 > _MOSTLY_FULL * space.num_generators**2


class _Keyed:
    """A density with no traced data, which is hashed by its code and its numbers."""

    def __init__(self, logdensity: Traced) -> None:
        digest = hashlib.sha256()
        for leaf in logdensity.data:
            if leaf.is_fully_addressable and not jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key):
                digest.update(np.asarray(leaf).tobytes())
        self.logdensity = logdensity
        self._key = logdensity.code, digest.digest()

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Keyed) and self._key == other._key


def _versions(space: Space, logdensity: Traced) -> list[_Keyed]:
    """What `stand_ins` gives, or none if the density has no second derivative."""
    shapes = tuple(jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in logdensity.data)
    if not _has_second_derivative(space, logdensity.code, shapes):
        return []
    return list(map(_Keyed, stand_ins(logdensity)))


def _agreed(
    space: Space, versions: list[_Keyed], find: Callable[[Space, _Keyed], csr_array | None]
) -> csr_array | None:
    if not versions or (first := find(space, versions[0])) is None:
        return None
    last = find(space, versions[-1])
    return first if last is not None and _same(first, last) else None


def _same(pattern: csr_array, other: csr_array) -> bool:
    return not (pattern != other).nnz


@functools.lru_cache(maxsize=128)
def _has_second_derivative(
    space: Space, code: Code, shapes: tuple[jax.ShapeDtypeStruct, ...]
) -> bool:
    def curvature(data: list[Array], x: Point) -> Point:
        gradient = jax.grad(lambda x: Traced(code, data)(x).astype(float))
        return jax.linearize(gradient, x)[1](x)

    try:
        # A custom_vjp, as in odeint, refuses forward mode only when it is lowered.
        with jax.core.eval_context():
            jax.jit(curvature).lower(list(shapes), space.template)
    except (NotImplementedError, TypeError, ValueError):
        return False
    return True


def _pattern(space: Space, keyed: _Keyed) -> csr_array | None:
    """Where the program shows no zeros, numbers may: those of a masked `exp`, for example."""
    pattern = _everywhere(space, keyed)
    return _at_one_point(space, keyed) if pattern is None else pattern


@functools.lru_cache(maxsize=_REMEMBERED)
def _everywhere(space: Space, keyed: _Keyed) -> csr_array | None:
    def product(V: np.ndarray) -> np.ndarray:
        return np.asarray(_reached(space, keyed.logdensity, V != 0))

    with jax.core.eval_context():
        return sparse.find_pattern(product, space.num_generators, _MOST_PRODUCTS)


@functools.partial(jax.jit, static_argnums=0)
def _reached(space: Space, logdensity: Traced, masks: Array) -> Array:
    """Where a product with the Hessian can be other than zero, if its vector is within a mask."""

    def product(data: list[Array], Q: Position, world: Array, v: Array) -> Array:
        function, stiffness = Traced(logdensity.code, data), jnp.ones_like(v)
        return hessian(space, function, world, Q, stiffness, _linearize_lazily)[1](v)

    Q, vector = jax.eval_shape(space.lift, space.template), jnp.zeros(space.num_generators)
    program = jax.make_jaxpr(product)(logdensity.data, Q, False, vector)
    others: list[Value] = [*logdensity.data, *[ANYTHING] * (len(jax.tree.leaves(Q)) + 1)]

    def reached(mask: Array) -> Array:
        (result,) = supports(program, [*others, Support(mask)])
        return mask_of(result, vector.shape)

    return jax.vmap(reached)(masks)


def _linearize_lazily(function: Callable, x: Position, has_aux: bool) -> tuple:
    """`jax.linearize` would store the zero slope of a branch among the values that vary."""
    value, aux = function(x)
    return value, lambda change: jax.jvp(function, (x,), (change,), has_aux)[1], aux


@functools.partial(jax.jit, static_argnums=0)
def _products(space: Space, logdensity: Traced, V: Array, world: Array) -> Array:
    """Products with the Hessian at a point in general position."""
    frame = plain_hamiltonian(space, logdensity).frame
    W = _GENERAL_POSITION * jnp.asarray(fixed_normal(V.shape[1]), float)
    Q, _ = space.drift(frame, space.lift(space.origin), W, W)
    _, times = hessian(space, logdensity, world, Q, jnp.ones_like(W))
    return jax.vmap(times)(V)


@functools.lru_cache(maxsize=_REMEMBERED)
def _at_one_point(space: Space, keyed: _Keyed) -> csr_array | None:
    def product(V: np.ndarray) -> np.ndarray:
        sides = (_products(space, keyed.logdensity, V, world) for world in {False, space.sided})
        return np.sum([np.abs(np.asarray(side)) for side in sides], axis=0)

    with jax.core.eval_context():
        return sparse.find_pattern(product, space.num_generators, _MOST_PRODUCTS)


@functools.lru_cache(maxsize=_REMEMBERED)
def _sparse_plan(space: Space, keyed: _Keyed) -> sparse.Plan | None:
    size = space.num_generators
    return sparse.analyse(_pattern(space, keyed), size * min(size // 3, _MOST_ENTRIES))
