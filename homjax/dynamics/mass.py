"""Mass matrices M on the generators: momenta are N(0, M), and velocities are M⁻¹P."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from homjax.arguments import is_traced
from homjax.backend import any_in_batch, namespace, product
from homjax.data import unwrapped
from homjax.dynamics.positions import position_template
from homjax.linalg.products import matmul
from homjax.linalg.sparse import Factor
from homjax.platforms import by_platform
from homjax.spaces.base import Frame, Point, Space

_TINY, _SMALL = 16, 128  # generators
_FEW = 4  # chains
# From this version on, XLA multiplies a matrix by one vector in a plain loop on a CPU. That takes
# several times as long as multiplying it by two.
_SLOW_ON_VECTORS = jax.__version_info__ >= (0, 12, 2)


def _either(condition: Array, full: Callable, plain: Callable, x: Array) -> Array:
    """`full(x)`, which is `plain(x)` unless the condition holds.

    A branch saves a short vector nothing, and would make a GPU wait for its host at every step.
    """
    if x.size <= _TINY:
        return full(x)
    branching = partial(jax.lax.cond, any_in_batch(condition), full, plain)
    return by_platform(x, cpu=branching, other=full)


def _times(x: Array, A: Array) -> Array:
    """x @ A. On a GPU a tiny one is written out, so that it needs no launch of its own."""
    return by_platform(x, A, cpu=product, other=lambda x, A: matmul(x[None], A)[0])


class Diagonal(NamedTuple):
    """M⁻¹ = diag(inverse)."""

    inverse: Array

    def velocity(self, P: Array) -> Array:
        return self.inverse * P

    def momentum(self, noise: Array) -> Array:
        return noise / jnp.sqrt(self.inverse)


class Dense(NamedTuple):
    """M⁻¹ = inverse, and M = rootᵀ root. Unless `correlated`, it is just `diagonal`."""

    inverse: Array
    root: Array
    diagonal: Diagonal
    correlated: Array
    inverse_root: Array | None = None

    @classmethod
    def from_roots(cls, root: Array, inverse_root: Array) -> "Dense":
        """In NumPy or in JAX."""
        xp, inverse = namespace(root), product(inverse_root, inverse_root.T)
        correlated = xp.any(xp.triu(root, 1) != 0)
        return cls(inverse, root, Diagonal(xp.diagonal(inverse)), correlated, inverse_root)

    def velocity(self, P: Array) -> Array:
        def full(P: Array) -> Array:
            # Multiplied out, an ill-conditioned matrix loses its narrow directions to float32.
            if self.inverse_root is not None and P.dtype == jnp.float32:
                return _times(_times(P, self.inverse_root), self.inverse_root.T)
            return _times(P, self.inverse)

        return _either(self.correlated, full, self.diagonal.velocity, P)

    def momentum(self, noise: Array) -> Array:
        full = partial(_times, A=self.root)
        return _either(self.correlated, full, self.diagonal.momentum, noise)


class LowRank(NamedTuple):
    """M⁻¹ = S (I + U (Λ − I) Uᵀ) S, with S = diag(scale), U orthonormal and Λ = diag(stretch)."""

    scale: Array
    U: Array
    stretch: Array

    def _stretched(self, x: Array, power: float) -> Array:
        def correct(x: Array) -> Array:
            return x + product((self.stretch**power - 1) * product(x, self.U), self.U.T)

        return _either(jnp.any(self.stretch != 1), correct, lambda x: x, x)

    def velocity(self, P: Array) -> Array:
        return self.scale * self._stretched(self.scale * P, 1)

    def momentum(self, noise: Array) -> Array:
        return self._stretched(noise, -0.5) / self.scale


class Cholesky(NamedTuple):
    """M = L Lᵀ, for a factor L that may be sparse."""

    factor: Factor

    def velocity(self, P: Array) -> Array:
        return (_solve if P.size > _SMALL else Factor.solve)(self.factor, P)

    def momentum(self, noise: Array) -> Array:
        return self.factor.times_root(noise)


@jax.custom_batching.custom_vmap
def _solve(factor: Factor, P: Array) -> Array:
    return factor.solve(P)


@_solve.def_vmap
def _solve_batch(size: int, batched: Any, factor: Factor, P: Array) -> tuple[Array, bool]:
    """A CPU repacks a matrix to multiply it with a batch, which a few chains may not repay."""
    axes = jax.tree.map(lambda has_axis: 0 if has_axis else None, tuple(batched))
    together = partial(jax.vmap(Factor.solve, axes), factor)
    if size > _FEW or any(jax.tree.leaves(batched[0])):
        return together(P), True

    def on_cpu(P: Array) -> Array:
        if not (_SLOW_ON_VECTORS and factor.is_dense):
            return jax.lax.map(factor.solve, P)
        return together(P) if size > 1 else together(jnp.vstack([P, P]))[:1]

    return by_platform(P, cpu=on_cpu, other=together), True


class Either(NamedTuple):
    """The `first` mass if `picks_first`, else the `second`. Only the one in use costs any time."""

    picks_first: Array
    first: Cholesky
    second: Diagonal | Dense | LowRank

    def velocity(self, P: Array) -> Array:
        return jax.lax.cond(self.picks_first, self.first.velocity, self.second.velocity, P)

    def momentum(self, noise: Array) -> Array:
        return jax.lax.cond(self.picks_first, self.first.momentum, self.second.momentum, noise)


Mass: TypeAlias = Diagonal | Dense | LowRank | Cholesky | Either


class Metric(NamedTuple):
    """A mass, with the frame whose generators it refers to."""

    mass: Any  # a `Mass`, of the kind that its holder expects
    frame: Frame


def mass_and_frame(space: Space, mass: Any, reference: Point | None) -> Metric:
    """What the public `mass` and `reference` arguments stand for."""
    if isinstance(mass, Metric):
        if reference is not None:
            raise ValueError(
                "mass comes from warm-up, and has its own generators. Leave reference out."
            )
        return mass
    M = accept_mass(space, 1.0 if mass is None else mass)
    if M.ndim and reference is None and space.needs_reference:
        raise ValueError(
            f"mass is not a number, so on {space!r} it refers to generators that are fixed at a "
            "point. Pass one near the mode as `reference`."
        )
    if reference is not None:
        frame = space.frame(
            space.lift(space.project(space.as_points(reference, "reference"))), True
        )
    elif M.ndim:
        frame = space.frame(jax.tree.map(jnp.zeros_like, position_template(space)), True)
    else:
        frame = None
    return Metric(from_array(space, M), frame)


def accept_mass(space: Space, mass: Any) -> Array:
    """A user's number, diagonal or matrix, checked."""
    size = space.num_generators
    mass = unwrapped("mass", mass)
    try:
        M = jnp.asarray(mass, float)
    except (TypeError, ValueError):
        raise TypeError(f"mass must be an array of numbers, not {mass!r}.") from None
    if M.shape not in ((), (size,), (size, size)):
        raise ValueError(
            f"mass has shape {M.shape}, but {space!r} has {size} generators. Pass a number, "
            f"a diagonal of shape ({size},) or a matrix of shape ({size}, {size})."
        )
    if M.ndim and np.any(space.signature < 0):
        raise ValueError(f"mass must be a number on {space!r}, whose metric is indefinite.")
    if not is_traced(M) and not _is_positive_definite(np.asarray(M)):
        raise ValueError("mass is not symmetric and positive definite. Pass one that is.")
    return M


def from_array(space: Space, M: Array) -> Diagonal | Dense:
    """The mass for a number, a diagonal or a matrix."""
    if M.ndim < 2:
        return Diagonal(space.signature.astype(M.dtype) / M)
    M = (M + M.T) / 2
    inverse, root = jnp.linalg.inv(M), jnp.linalg.cholesky(M).T
    return Dense(inverse, root, Diagonal(jnp.diagonal(inverse)), jnp.asarray(True))


def _is_positive_definite(M: np.ndarray) -> bool:
    if not np.all(np.isfinite(M)):
        return False
    if M.ndim < 2:
        return bool(np.all(M > 0))
    return bool(np.allclose(M, M.T, atol=1e-4 * np.abs(M).max()) and np.linalg.eigvalsh(M)[0] > 0)
