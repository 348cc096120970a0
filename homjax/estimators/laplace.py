"""`laplace`: the normal approximation at a density's highest mode, in normal coordinates."""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from homjax.arguments import count, prng_key
from homjax.linalg import sparse
from homjax.runtime.context import standard_context
from homjax.runtime.guard import guarded_jit
from homjax.runtime.tracing import Traced
from homjax.spaces import chart
from homjax.spaces.base import Point, Position, Space
from homjax.spaces.factors import coordinate_indices

_WIDEST_BLOCK = 64  # The covariance of a larger factor is found by solving, and only if asked for.
_MOST_STEPS = 50  # of Newton's method
_MOST_HALVINGS = 30  # of one step
_PROBES = np.array([1e-3, 1e-2, 1e-1])  # in standard deviations


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Laplace:
    """The law of `space.exp(mode, v)` for a normal `v`, as `laplace` returns it.

    Under `jax.vmap`, everything has the batch's axes in front.

    Attributes:
        mode: The point at which the density of `v` is highest. So on `Positive`, for example, it is
            the mode of the logarithm's law.
        converged: Whether a proper mode was found. If not, all else is NaN.
    """

    space: Space = dataclasses.field(metadata={"static": True})
    mode: Point
    converged: Array
    _log_mass: Array = dataclasses.field(repr=False)  # without the chart's constant
    _band: Array = dataclasses.field(repr=False)  # entry (i, k) is the covariance's (i, i + k)
    _factor: sparse.Factor = dataclasses.field(repr=False)

    @property
    def covariance(self) -> Any:
        """For each factor, the `(dim, dim)` covariance of `log(mode, draw)`, as in a summary."""
        with standard_context():
            return _covariance(self)

    @property
    def log_normalizer(self) -> Array:
        """The log of the mode's mass, and its copies' on a `Quotient`, as in `log_normalizer`."""
        if (constant := chart.log_constant(self.space)) is None:
            raise NotImplementedError(
                f"The volume of {self.space!r} is not known, so neither is the mass of a normal "
                "law on it. Use homjax.log_normalizer."
            )
        return self._log_mass + constant

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Point:
        """Independent draws, with leading axes `sample_shape`."""
        sizes = sample_shape if isinstance(sample_shape, tuple | list) else (sample_shape,)
        shape = tuple(count("each size in sample_shape", size, 0) for size in sizes)
        with standard_context():
            return _sample(shape, self, prng_key(key))

    def _over_batch(self, function: Any, axis: int = 0) -> Any:
        for _ in range(self.converged.ndim):
            function = jax.vmap(function, out_axes=axis)
        return function


# SEARCH


class _Iterate(NamedTuple):
    Q: Position
    value: Array
    factor: sparse.Factor
    damped: Array
    residual: Array  # the largest entry of Newton's step, in standard deviations
    step: Array
    going: Array
    steps: Array


@functools.partial(guarded_jit, static_argnums=(0,), differentiable=False)
def _approximate(space: Space, logdensity: Traced, plan: sparse.Plan, Q: Position) -> Laplace:
    """Polish a mode by Newton's method, and take the exact Hessian there."""
    zero = jnp.zeros(space.dim)
    eps = float(jnp.finfo(zero.dtype).eps)

    def height(v: Array, base: Position) -> Array:
        # The stretch is left out. It has no slope at the mode, and would give a flat density a peak.
        Q, volume = chart.position(space, base, v)
        return logdensity(space.point(Q)).astype(float) + volume

    def newton(old: _Iterate) -> _Iterate:
        def falls(rate: Array) -> Array:
            slack = jnp.where(old.residual < 0.1, 0.1, 0) + 8 * eps * jnp.abs(old.value)
            rises = height(rate * old.step, old.Q) >= old.value - slack
            return ~rises & (rate > 0.5**_MOST_HALVINGS)

        rate = jax.lax.while_loop(falls, lambda rate: rate / 2, jnp.ones(()))
        Q = space.restore(chart.position(space, old.Q, rate * old.step)[0])
        # Reverse mode twice, since a density with a `custom_vjp` may refuse forward mode.
        gradient, pull_back, value = jax.vjp(
            lambda v: jax.value_and_grad(height)(v, Q)[::-1], zero, has_aux=True
        )
        entries = sparse.recover(plan, lambda w: -pull_back(w)[0])
        factor, damped = sparse.damped_cholesky(plan, entries)
        whitened = factor.whiten_gradient(gradient)
        residual = jnp.max(jnp.abs(whitened))
        stalled = (residual < _PROBES[-1] / 2) & (residual > 0.9 * old.residual) & ~damped
        going = (residual > eps**0.5) & ~stalled & (old.steps < _MOST_STEPS)
        step = factor.solve_root(whitened)
        return _Iterate(Q, value, factor, damped, residual, step, going, old.steps + 1)

    blank = jax.eval_shape(lambda: sparse.cholesky(plan, sparse.recover(plan, lambda v: v), 0.0))
    infinity, yes = jnp.asarray(jnp.inf, float), jnp.asarray(True)
    factor = jax.tree.map(jnp.zeros_like, blank)
    first = _Iterate(Q, -infinity, factor, yes, infinity, zero, yes, jnp.int32(0))
    end = jax.lax.while_loop(lambda iterate: iterate.going, newton, first)

    factor, mode = end.factor.indexed_by(plan), space.point(end.Q)
    log_mass = end.value + (space.dim * math.log(2 * math.pi) - factor.log_determinant) / 2
    quadratic = _is_quadratic(lambda v: jax.grad(height)(v, end.Q), factor, end.residual, space.dim)
    converged = quadratic & ~end.damped & jnp.isfinite(log_mass)
    band = _band(space, plan, sparse.selected_inverse(plan, factor))
    found = Laplace(space, mode, converged, log_mass + space.log_copies(mode), band, factor)
    return jax.tree.map(
        lambda x: jnp.where(converged, x, jnp.nan) if x.dtype.kind in "fc" else x, found
    )


def _is_quadratic(gradient: Any, factor: sparse.Factor, residual: Array, dim: int) -> Array:
    """Whether the factor predicts the gradient over a small step that reaches past the mode.

    It does not at a kink, along a ridge, on the way to infinity, or where rounding has spoilt it.
    """
    z = jnp.asarray(np.random.default_rng(0).choice([-1.0, 1.0], dim), float)
    t, direction = jnp.asarray(_PROBES, float), factor.solve_root(z)
    forces = jax.lax.map(
        lambda t: factor.whiten_gradient(gradient(t * direction)), jnp.append(t, -t)
    )
    behind, ahead = jnp.split(forces, 2)[::-1]
    errors = jnp.max(jnp.abs((behind - ahead) / (2 * t[:, None]) - z), axis=1)
    return jnp.any((errors < 0.1) & (residual < t / 2))


def _blocks(space: Space) -> list[np.ndarray]:
    """The coordinates (copy, dim) of the factors whose covariance comes with the Hessian's pattern."""
    indices = jax.tree.leaves(coordinate_indices(space))
    return [i.reshape(-1, i.shape[-1]) for i in indices if 0 < i.shape[-1] <= _WIDEST_BLOCK]


def _band(space: Space, plan: sparse.Plan, entries: Array) -> Array:
    width = max((i.shape[1] for i in _blocks(space)), default=1)
    if plan.is_dense:
        rows = np.arange(space.dim)[:, None]
        return entries[rows, np.minimum(rows + np.arange(width), space.dim - 1)]
    i, j = jnp.asarray(plan.pairs)
    band = jnp.zeros((space.dim, width), entries.dtype)
    return band.at[i, j - i].set(entries, mode="drop", wrap_negative_indices=False)


@jax.jit
def _covariance(laplace: Laplace) -> Any:
    def block(laplace: Laplace, i: np.ndarray) -> Array:
        if i.shape[-1] <= _WIDEST_BLOCK:
            rows, columns = i[..., :, None], i[..., None, :]
            return laplace._band[np.minimum(rows, columns), np.abs(rows - columns)]

        def row(at: tuple[Array, Array]) -> Array:
            solved = laplace._factor.solve(jnp.zeros(laplace.space.dim).at[at[0]].set(1))
            return jax.lax.dynamic_slice_in_dim(solved, at[1], i.shape[-1])

        starts = np.broadcast_to(i[..., :1], i.shape)
        C = jax.lax.map(row, (i.ravel(), starts.ravel()), batch_size=32).reshape(*i.shape, -1)
        return (C + C.mT) / 2

    def blocks(laplace: Laplace) -> Any:
        return jax.tree.map(functools.partial(block, laplace), coordinate_indices(laplace.space))

    return laplace._over_batch(blocks)(laplace)


@functools.partial(guarded_jit, static_argnums=(0,), differentiable=False)
def _sample(shape: tuple[int, ...], laplace: Laplace, key: Array) -> Point:
    def draws(laplace: Laplace, noise: Array) -> Point:
        x = jax.vmap(lambda z: space.exp_at(laplace.mode, laplace._factor.solve_root(z)))(noise)
        return jax.tree.map(lambda leaf: leaf.reshape(shape + leaf.shape[1:]), x)

    space = laplace.space
    noise = jax.random.normal(key, (*laplace.converged.shape, math.prod(shape), space.dim))
    return laplace._over_batch(draws, len(shape))(laplace, noise)
