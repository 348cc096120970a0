"""`laplace`: the normal approximation at a density's highest mode, in normal coordinates."""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy  # Its submodules load when first used.
from jax import Array

from homjax.arguments import count, is_traced, prng_key, refuse_masked
from homjax.backend import TRACING, Backend, row
from homjax.diagnostics.failure import Failure, explain
from homjax.diagnostics.precision import finer
from homjax.dynamics.hamiltonian import LogDensity
from homjax.dynamics.positions import from_rows
from homjax.kernels.algorithms import sampleable
from homjax.kernels.noise import as_seed
from homjax.linalg import sparse
from homjax.runtime.compiler import Host
from homjax.runtime.context import (
    callers_context,
    enter_shard,
    leave_shard,
    standard_context,
    trace_in_shard,
    varying_axes,
)
from homjax.runtime.guard import guarded_jit
from homjax.runtime.no_gradient import forbid_gradient
from homjax.runtime.threads import one_blas_thread
from homjax.runtime.tracing import Traced, trace_logdensity
from homjax.sampling.sparsity import hessian_pattern, plan_hessian
from homjax.search.effort import effort_for
from homjax.search.landscape import Place
from homjax.search.stage import landscape, search
from homjax.spaces import chart
from homjax.spaces.base import Point, Position, Space
from homjax.spaces.factors import coordinate_indices
from homjax.spaces.membership import accept_points

_EFFORT = 1000  # of the search: as before a warm-up of this many iterations
_ALWAYS_DENSE, _LARGEST_DENSE = 256, 4096  # dimensions
_MOST_ENTRIES = 1000  # of a sparse factor, for each dimension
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


@standard_context()
def laplace(key: Array, logdensity: LogDensity, space: Any, init: Point | None = None) -> Laplace:
    """The Laplace approximation: a normal law in normal coordinates round the highest mode.

    The search is that of `sample`, and passes over spikes that hold next to no mass. A sparse
    Hessian is found and used, so a graph of thousands of poses is cheap.

    Where there is no proper mode, as along a ridge, at a kink or in a funnel, a direct call raises
    an error. Under `jax.jit` and `jax.vmap` the result is NaN, and its `converged` is false.

    Args:
        key: A JAX random key, for the search.
        logdensity: The log density, as for `sample`. It must have second derivatives.
        space: A space, or a pytree of spaces.
        init: A point to climb from, or several on a leading axis. By default the search looks
            everywhere, which does not suffice for a large graph.
    """
    key, space = prng_key(key), sampleable(space)
    with callers_context():
        density = trace_logdensity(logdensity, space)
    axes = varying_axes(key, init, density)
    key, init = enter_shard(axes, (key, init))
    density = trace_in_shard(axes, logdensity, space, density)
    if init is not None:
        refuse_masked("init", init)
        init = accept_points(space, init, "init")
        batch = len(space.batch_shape(init))
        init = jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[batch:]), init)
    plans = plan_hessian(space, density), _plan_in_chart(space, density)

    # Inside jit, even a call with no traced argument is being traced.
    if is_traced(key, init, density, here := jax.device_put(0)):
        found = _traced(space, plans, key, *jax.lax.stop_gradient((density, init)))
        return leave_shard(axes, forbid_gradient(found, (density, init)))
    with one_blas_thread(), np.errstate(all="ignore"):
        seed, init = jax.device_get((as_seed(key), init))
        found, place = _find(Host(here.sharding, 0), space, plans, seed, density, init)
    if not np.isfinite(place.value) or not np.isfinite(place.force).all():
        failure = Failure.NO_GRADIENT if np.isfinite(place.value) else Failure.NO_DENSITY
        raise ValueError(explain(failure, space, init is not None))
    if not found.converged:
        dtype = found._band.dtype
        raise ValueError(
            "laplace found no proper mode: where the search ended, the density is flat in some "
            "direction, has a kink or an edge, or still rises. Fix any free symmetry, as by a "
            "prior on a graph's first pose, or pass a better init, or use homjax.sample."
            + f" If the model is sound, rounding may be the cause. {finer(dtype)}"
            * (dtype == np.float32)
        )
    return jax.device_put(found)


def _plan_in_chart(space: Space, logdensity: Traced) -> sparse.Plan:
    """For the Hessian in normal coordinates, with room for each factor's covariance."""
    size, plan = space.dim, None
    if size > _ALWAYS_DENSE and (pattern := hessian_pattern(space, logdensity)) is not None:
        pattern = chart.pattern_in_chart(space, pattern)
        for i in _blocks(space):
            rows, columns = map(np.ravel, np.broadcast_arrays(i[:, :, None], i[:, None]))
            pattern += scipy.sparse.csr_array((rows >= 0, (rows, columns)), pattern.shape)
        plan = sparse.analyse(pattern, size * min(size // 3, _MOST_ENTRIES))
    if plan is None and size > _LARGEST_DENSE:
        raise ValueError(
            f"laplace needs a sparse Hessian in {size} dimensions, and found none. Under jax.jit, "
            "close over the indices of a graph and do not pass them in. Or use homjax.sample."
        )
    return plan or sparse.dense_plan(size)


def _find(
    backend: Backend, space: Space, plans: tuple, seed: Any, logdensity: Traced, init: Point | None
) -> tuple[Laplace, Place]:
    """The approximation, and the place where the search ended."""
    given = init is not None
    land = landscape(backend, space, logdensity, plans[0], given)
    approximate: Any = backend.program(_approximate, (space,), logdensity, plans[1])
    if backend.xp is np:  # so that it compiles during the search
        approximate.prepare(land.origin)
    modes = search(land, seed, init, effort_for(space, plans[0], given, _EFFORT)).modes
    # An unfinished climb may be higher only because it is on its way down a funnel.
    eligible = modes.converged | ~modes.converged.any()
    place = row(modes.place, backend.xp.where(eligible, modes.place.value, -np.inf).argmax())
    return approximate(place.Q), place


@functools.partial(guarded_jit, static_argnums=(0,), differentiable=False)
def _traced(space: Space, plans: tuple, key: Array, logdensity: Traced, init: Any) -> Laplace:
    return _find(TRACING, space, plans, as_seed(key), logdensity, init)[0]


class _Iterate(NamedTuple):
    Q: Position
    value: Array
    factor: sparse.Factor
    damped: Array
    residual: Array  # the largest entry of Newton's step, in standard deviations
    step: Array
    going: Array
    steps: Array


def _approximate(space: Space, logdensity: Traced, plan: sparse.Plan, start: Array) -> Laplace:
    """Polish a mode, given as a row, by Newton's method, and take the exact Hessian there."""
    zero, Q = jnp.zeros(space.dim), from_rows(space, start)
    eps = float(jnp.finfo(zero.dtype).eps)

    def height(v: Array, base: Position) -> Array:
        # The stretch is left out: it has no slope at the mode, and would make a plateau a peak.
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
    """The coordinates (copy, dim) of the factors whose covariance is kept."""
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
