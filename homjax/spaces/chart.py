"""Normal coordinates v round a base as a chart, with the density of the space's measure in them.

On `Stiefel`, whose `log` is found by iteration, the chart is Cayley's. That agrees with normal
coordinates to second order, so the Hessian at a mode is the same in both.

The density has three factors, whose logarithms add: the space's own `log_volume`, the stretch by
which curvature changes volumes away from the base, and a constant.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy  # Its submodules load when first used.
from jax import Array

from homjax.arguments import untraced
from homjax.linalg.products import adjoint, as_real, matmul, squared_norm
from homjax.linalg.series import ratios
from homjax.spaces.base import Point, Position, Space
from homjax.spaces.flat import Flat, Simplex, Torus
from homjax.spaces.groups import SO, SU, U
from homjax.spaces.hyperbolic import Hyperbolic
from homjax.spaces.parts import cayley, spectral
from homjax.spaces.power import Power
from homjax.spaces.product import Product
from homjax.spaces.rigid import SE
from homjax.spaces.spd import SPD
from homjax.spaces.sphere import ComplexProjective, RealProjective, Sphere, log_area
from homjax.spaces.stiefel import Grassmann, Stiefel


def position(space: Space, base: Position, v: Array) -> tuple[Position, Array]:
    """The position with coordinates v, and the space's `log_volume` there."""

    def one(space: Space, v: Array, base: Position) -> tuple[Position, Array]:
        if _is_translated(space):
            Q = space.drift(None, base, v, v)[0]
        elif type(space) is Stiefel:
            Q = cayley.frame_at(base, v)
        else:
            Q = space.lift(space.exp_at(space.point(base), v))
        return Q, jnp.asarray(space.log_volume(None, Q), float)

    Q, volumes = _each_factor(one, space, v, base)
    return Q, jnp.sum(volumes)


def coordinates(space: Space, base: Position, Q: Position) -> Array:
    """The shortest v for which `position` gives Q."""

    def one(space: Space, _: Array, base: Position, Q: Position) -> tuple[None, Array]:
        if _is_translated(space):
            return None, space.force(None, base, Q - base)
        if type(space) is Stiefel:
            return None, cayley.coordinates(base, Q)
        return None, space.log_at(space.point(base), space.point(Q))

    return _each_factor(one, space, jnp.zeros(space.dim), base, Q)[1]


def covers(space: Space, base: Position, v: Array) -> Array:
    """Whether v lies within the cut locus, where each point has one set of coordinates."""
    return agree(coordinates(space, base, position(space, base, v)[0]), v)


def agree(found: Array, v: Array) -> Array:
    """Whether two sets of coordinates differ by rounding alone."""
    return jnp.all(
        jnp.abs(found - v) < 30 * float(jnp.finfo(v.dtype).eps) ** 0.5 * (1 + jnp.abs(v))
    )


def log_stretch(space: Space, v: Array) -> Array:
    """The log of |det| of the derivative of `position` at v, which is the same round every base."""
    return jnp.sum(_each_factor(lambda space, v: (None, _log_stretch(space, v)), space, v)[1])


def log_constant(space: Space) -> float | None:
    """The constant factor; on a compact space, one over its volume. None if it is not known."""
    constants = [_log_constant(factor) for factor, _ in factors(space)]
    if None in constants:
        return None
    return sum(c * copies for c, (_, copies) in zip(constants, factors(space), strict=True))


def pattern_in_chart(space: Space, pattern: Any) -> Any:
    """Where a Hessian may have entries in normal coordinates, from those on the generators."""

    def membership(space: Space, size: Callable[[Space], int]) -> Any:
        """(coordinate or generator, block), where all that are in one block are linked."""
        if isinstance(space, Product):
            return scipy.sparse.block_diag([membership(factor, size) for factor in space.factors])
        if isinstance(space, Power):
            copies = scipy.sparse.eye_array(math.prod(space.shape))
            return scipy.sparse.kron(copies, membership(space.space, size), "coo")
        if _is_translated(space) or type(space) is Torus:
            return scipy.sparse.eye_array(space.dim)
        return scipy.sparse.coo_array(np.ones((size(space), 1)))

    generators = scipy.sparse.csr_array(membership(space, lambda part: part.num_generators))
    coordinates = scipy.sparse.csr_array(membership(space, lambda part: part.dim))
    between_blocks = generators.T @ pattern @ generators
    return scipy.sparse.csr_array(coordinates @ between_blocks @ coordinates.T) != 0


def factors(space: Space) -> list[tuple[Space, int]]:
    """The factors that are neither products nor powers, each with its number of copies."""
    if isinstance(space, Product):
        return [pair for factor in space.factors for pair in factors(factor)]
    if isinstance(space, Power):
        return [(factor, n * math.prod(space.shape)) for factor, n in factors(space.space)]
    return [(space, 1)]


def is_built_in(space: Space) -> bool:
    """`log_stretch` takes the generators to be orthonormal, which a user's need not be."""
    return all(type(factor).__module__.startswith("homjax.") for factor, _ in factors(space))


def _each_factor(function: Callable, space: Space, v: Array, *trees: Any) -> tuple[Any, Array]:
    """Gather the pairs of a pytree and an array that `function(factor, v, *trees)` returns."""
    if isinstance(space, Product):
        slices = jnp.split(v, np.cumsum([factor.dim for factor in space.factors])[:-1])
        parts = zip(space.factors, slices, *map(space.tree.flatten_up_to, trees), strict=True)
        results, arrays = zip(*(_each_factor(function, *part) for part in parts), strict=True)
        return space.tree.unflatten(results), jnp.concatenate(arrays)
    if isinstance(space, Power):
        copies: Callable = lambda *own: _each_factor(function, space.space, *own)  # noqa: E731
        for _ in space.shape:
            copies = jax.vmap(copies)
        result, array = copies(v.reshape(*space.shape, space.space.dim), *trees)
    else:
        result, array = function(space, v, *trees)
    return result, jnp.ravel(array)


def _is_translated(space: Space) -> bool:
    """Such a position keeps digits that its point loses, as near the bound of an interval."""
    return isinstance(space, Flat) and space.num_generators == space.dim and is_built_in(space)


def _log_stretch(space: Any, v: Array) -> Array:
    def log_sinc(s: Array) -> Array:
        return jnp.log(jnp.abs(ratios(s, any_sign=type(space) is Hyperbolic).sinc))

    kind, s = type(space), squared_norm(v)
    if space.dim <= 1 or kind is Torus or (isinstance(space, Flat) and is_built_in(space)):
        return jnp.zeros(())
    if kind in (Sphere, RealProjective) or (kind is SU and space.n == 2):
        return (space.dim - 1) * log_sinc(s)
    if kind is Hyperbolic:
        return (space.dim - 1) * log_sinc(-s)
    if kind is ComplexProjective:
        return (space.dim - 2) * log_sinc(s) + log_sinc(4 * s)
    if kind is SO and space.n == 3:
        return 2 * log_sinc(s / 4)
    if kind is SE and space.n <= 3:
        return 2 * (space.n - 1) * log_sinc(squared_norm(v[: -space.n]) / 4)
    if kind is SPD:
        return spectral.log_sinh_ratios(space.matrix(v))
    if kind is SO:
        return spectral.log_rotation_stretch(space._matrix(v))
    if kind in (U, SU):
        return spectral.log_unitary_stretch(space._matrix(v))
    if kind is Grassmann:
        return spectral.log_subspace_stretch(v.reshape(-1, space.k))
    if kind is Stiefel:
        return cayley.log_stretch(space.n, space.k, v)
    origin = space.origin
    return _log_area(space, origin, v) - _log_area(space, space.exp_at(origin, v), 0 * v)


def _log_area(space: Space, base: Point, v: Array) -> Array:
    """The log of the factor by which `exp` enlarges volumes, measured in a point's entries."""

    def entries(v: Array) -> Array:
        x = space.exp_at(base, v)
        if isinstance(space, Grassmann):
            x = matmul(x, adjoint(x))
        return jnp.concatenate([as_real(leaf) for leaf in jax.tree.leaves(x)])

    J = jax.jacfwd(entries)(v)
    return jnp.sum(jnp.log(jnp.diagonal(jnp.linalg.cholesky(matmul(J.T, J)))))


def _log_constant(space: Any) -> Any:
    kind = type(space)
    if _is_translated(space):
        return 0.0
    if kind is Simplex:
        return math.log(space.n) / 2
    if kind is SPD:  # A coordinate off the diagonal is √2 times its entry.
        return -space.n * (space.n - 1) / 4 * math.log(2)
    if kind is Torus:
        return -space.dim * _log_spheres(1, 2)
    if kind in (Sphere, RealProjective):
        return math.log(2) * (kind is RealProjective) - _log_spheres(space.n, space.n + 1)
    if kind is ComplexProjective:
        return _log_spheres(1, 2) - _log_spheres(2 * space.n + 1, 2 * space.n + 2)
    if kind in (SO, SE):
        return -_log_spheres(1, space.n)
    if kind in (Stiefel, Grassmann):
        bases = _log_spheres(0, space.k) * (kind is Grassmann)
        return bases - _log_spheres(space.n - space.k, space.n)
    if kind in (U, SU):
        # A generator of U(n) turns a column at unit speed, but its phase √2 times as fast.
        circle = (_log_spheres(1, 2) - math.log(2 * space.n) / 2) * (kind is SU)
        return circle + space.n * math.log(2) / 2 - _log_spheres(1, 2 * space.n, 2)
    if not (space.has_coordinates and space.num_coordinates == space.dim):
        return None
    with untraced():
        base = space.origin
        J = jax.jacfwd(lambda v: space.coordinates(space.exp_at(base, v))[0])(jnp.zeros(space.dim))
        own = space.coordinates(base)[1] - space.log_volume(None, space.lift(base))
        return float(own) + float(np.linalg.slogdet(np.asarray(J, float))[1])


def _log_spheres(*dimensions: int) -> float:
    """The log of the product of the areas of the unit spheres with a range of dimensions."""
    return sum(map(log_area, range(*dimensions)))
