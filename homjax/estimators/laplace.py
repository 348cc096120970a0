"""`laplace`: the normal approximation at a density's highest mode, in normal coordinates."""

import dataclasses
import functools
import math
import warnings
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy  # Its submodules load when first used.
from jax import Array

from homjax.arguments import count, is_traced, prng_key
from homjax.backend import TRACING, Backend, PyTree, namespace, row
from homjax.diagnostics.problem import SamplingWarning
from homjax.diagnostics.variables import pick
from homjax.dynamics.hamiltonian import LogDensity
from homjax.dynamics.positions import to_rows
from homjax.estimators.fit_checks import Report, doubts_of, error_of
from homjax.estimators.normal_fit import WIDEST_BLOCK, NormalFit, fit_normal, kept_blocks
from homjax.kernels.algorithms import sampleable
from homjax.kernels.noise import as_seed
from homjax.linalg import sparse
from homjax.runtime.compiler import Host, Program
from homjax.runtime.context import (
    enter_with_density,
    leave_shard,
    standard_context,
)
from homjax.runtime.guard import guarded_jit
from homjax.runtime.no_gradient import forbid_gradient
from homjax.runtime.threads import one_blas_thread
from homjax.runtime.tracing import Traced
from homjax.sampling.sparsity import hessian_pattern, plan_hessian
from homjax.sampling.starts import failure
from homjax.search import stage
from homjax.search.effort import effort_for, is_quick
from homjax.search.optimum import Optimum
from homjax.search.stage import Search, anchor_of, landscape
from homjax.spaces import chart
from homjax.spaces.base import Point, Space
from homjax.spaces.factors import coordinate_indices
from homjax.spaces.membership import accept_points

_EFFORT = 1000  # of the search: as before a warm-up of this many iterations
_ALWAYS_DENSE, _LARGEST_DENSE = 256, 4096  # dimensions
_MOST_ENTRIES = 1000  # of a sparse factor, for each dimension
_APART = 6  # standard deviations of a feature, between two modes

_NO_GRADIENT = (
    "homjax.laplace cannot be differentiated, since it finds its mode by a search. For the "
    "gradient of log Z use homjax.log_normalizer, and for that of a mean use homjax.expectation. "
    "Or apply jax.lax.stop_gradient to the parameters of logdensity."
)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Laplace:
    """The law of `space.exp(mode, v)` for a normal `v`, as `laplace` returns it.

    Under `jax.vmap`, everything has the batch's axes in front.

    Attributes:
        mode: The point at which the density of `v` is highest. So on `Positive`, for example, it is
            the mode of the logarithm's law.
        converged: Whether the normal law describes a proper mode. It does not if it reaches round
            the space, or into a copy of itself. If there is no proper mode, all else is NaN.
    """

    space: Space = dataclasses.field(metadata={"static": True})
    mode: Point
    converged: Array
    _log_mass: Array = dataclasses.field(repr=False)  # without the chart's constant
    _band: Array = dataclasses.field(repr=False)  # entry (i, k) is the covariance's (i, i + k)
    _factor: sparse.Factor = dataclasses.field(repr=False)
    _report: Report = dataclasses.field(repr=False)

    @property
    def warnings(self) -> list[str]:
        """What limits the use of the fit, in words. In a batch, each names its problem."""
        if is_traced(self._report):
            raise TypeError(
                "warnings needs values, which are being traced. Return the fit from jit or vmap, "
                "and read it outside. Inside, read converged."
            )
        reports, found = jax.device_get(self._report), []
        for index in np.ndindex(self.converged.shape):
            report = pick(reports, index)
            error = error_of(self.space, report)
            label = f"Problem {', '.join(map(str, index))}: " if index else ""
            found += [
                label + text for text in ([error] if error else doubts_of(self.space, report))
            ]
        return found

    @property
    def covariance(self) -> PyTree:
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

    def _over_batch(self, function: Callable, axis: int = 0) -> Callable:
        for _ in range(self.converged.ndim):
            function = jax.vmap(function, out_axes=axis)
        return function


@standard_context()
def laplace(
    key: Array,
    logdensity: LogDensity,
    space: PyTree,
    init: Point | None = None,
    *,
    search: str = "auto",
) -> Laplace:
    """The Laplace approximation: a normal law in normal coordinates round the highest mode.

    The search is that of `sample`, and passes over spikes that hold next to no mass. A sparse
    Hessian is found and used, so a graph of thousands of poses is cheap.

    Where there is no proper mode, as along a ridge, at a kink or in a funnel, a direct call raises
    an error. So it does for a density that differs between the copies of a point. A fit that is
    wider than its space, or that leaves out other modes, gives a `SamplingWarning`. Under `jax.jit`
    and `jax.vmap` nothing can be raised, so read the result's `converged` and `warnings`.

    Args:
        key: A JAX random key, for the search.
        logdensity: The log density, as for `sample`. It must have second derivatives.
        space: A space, or a pytree of spaces.
        init: A point to climb from, or several on a leading axis. By default the search looks
            everywhere, which does not suffice for a large graph.
        search: The effort of the search, as for `sample`.
    """
    key, space = prng_key(key), sampleable(space)
    axes, density, (key, init) = enter_with_density(logdensity, space, (key, init))
    if init is not None:
        init = accept_points(space, init, "init")
        batch = len(space.batch_shape(init))
        init = jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[batch:]), init)
    quick = is_quick(search, density)
    plans, certain = _plans(space, density)

    # Inside jit, even a call with no traced argument is being traced.
    if is_traced(key, init, density, here := jax.device_put(0)):
        found = _traced(space, certain, quick, plans, key, *jax.lax.stop_gradient((density, init)))
        return leave_shard(axes, forbid_gradient(found, (density, init), _NO_GRADIENT))
    with one_blas_thread(), np.errstate(all="ignore"):
        seed, init = jax.device_get((as_seed(key), init))
        found = _find(Host(here.sharding, 0), space, certain, quick, plans, seed, density, init)
    if error := error_of(space, found._report, init is not None):
        raise ValueError(error)
    for doubt in found.warnings:
        warnings.warn(doubt, SamplingWarning, stacklevel=3)
    return jax.device_put(found)


class _Plans(NamedTuple):
    """How to take the Hessian."""

    on_generators: sparse.Plan | None  # for the search
    in_chart: sparse.Plan  # with room for each factor's covariance


def _plans(space: Space, logdensity: Traced) -> tuple[_Plans, bool]:
    """Also whether the plan in the chart is certain to hold at every point."""
    size, on_generators = space.dim, plan_hessian(space, logdensity)
    if size > _ALWAYS_DENSE and (plan := _sparse_plan(space, logdensity, certain=True)):
        return _Plans(on_generators, plan), True
    if size <= _LARGEST_DENSE:
        return _Plans(on_generators, sparse.dense_plan(size)), True
    if plan := _sparse_plan(space, logdensity, certain=False):
        return _Plans(on_generators, plan), False
    raise ValueError(
        f"laplace needs a sparse Hessian in {size} dimensions, and found none. Under jax.jit, "
        "close over the indices of a graph and do not pass them in. Or use homjax.sample."
    )


def _sparse_plan(space: Space, logdensity: Traced, certain: bool) -> sparse.Plan | None:
    if (pattern := hessian_pattern(space, logdensity, certain)) is None:
        return None
    pattern = chart.pattern_in_chart(space, pattern)
    for i in kept_blocks(space):
        rows, columns = map(np.ravel, np.broadcast_arrays(i[:, :, None], i[:, None]))
        pattern += scipy.sparse.csr_array((rows >= 0, (rows, columns)), pattern.shape)
    return sparse.analyse(pattern, space.dim * min(space.dim // 3, _MOST_ENTRIES))


def _find(
    backend: Backend,
    space: Space,
    certain: bool,
    quick: bool,
    plans: _Plans,
    seed: Array,
    logdensity: Traced,
    init: Point | None,
) -> Laplace:
    xp, given = backend.xp, init is not None
    land = landscape(backend, space, logdensity, plans.on_generators, given, quick)
    fit_at = backend.program(fit_normal, (space, certain), logdensity, plans.in_chart)
    if isinstance(fit_at, Program):  # so that it compiles during the search
        fit_at.prepare(land.origin)
    effort = effort_for(space, plans.on_generators, given, _EFFORT, quick)
    found = stage.search(land, seed, init, effort)
    # An unfinished climb may be higher only because it is on its way down a funnel.
    eligible = found.modes.converged | ~found.modes.converged.any()
    mode = row(found.modes, xp.where(eligible, found.modes.place.value, -np.inf).argmax())
    start = mode.place.Q
    if space.aligns:
        start = to_rows(space, anchor_of(land, found, mode, init).position)

    fit: NormalFit = fit_at(start)
    report = Report(
        inspection=fit.inspection,
        failure=failure(land, mode.place, mode.place.force),
        elsewhere=_share_elsewhere(found, mode),
        unsure_search=found.findings.unsure_search,
    )

    def spoilt(x: Array) -> Array:
        return xp.where(report.has_mode, x, np.nan) if x.dtype.kind in "fc" else x

    point, log_mass, band, factor, _ = jax.tree.map(spoilt, fit)
    return Laplace(space, point, xp.asarray(report.converged), log_mass, band, factor, report)


def _share_elsewhere(found: Search, mode: Optimum) -> Array:
    """Of the mass of all the modes that a search found, in those other than this one."""
    modes, xp = found.modes, namespace(found.modes)
    gaps = abs(modes.features - mode.features)
    is_other = (gaps > _APART * xp.maximum(modes.spreads, mode.spreads)).any(axis=1)
    counts = is_other & modes.converged & (np.arange(len(gaps)) < found.num_modes)
    ratio = xp.sum(xp.where(counts, xp.exp(modes.log_mass - mode.log_mass), 0))
    return 1 - 1 / (1 + ratio)


@functools.partial(guarded_jit, static_argnums=(0, 1, 2), differentiable=False)
def _traced(
    space: Space,
    certain: bool,
    quick: bool,
    plans: _Plans,
    key: Array,
    logdensity: Traced,
    init: Point | None,
) -> Laplace:
    return _find(TRACING, space, certain, quick, plans, as_seed(key), logdensity, init)


@jax.jit
def _covariance(laplace: Laplace) -> PyTree:
    def block(laplace: Laplace, i: np.ndarray) -> Array:
        if i.shape[-1] <= WIDEST_BLOCK:
            rows, columns = i[..., :, None], i[..., None, :]
            return laplace._band[np.minimum(rows, columns), np.abs(rows - columns)]

        def row(at: tuple[Array, Array]) -> Array:
            solved = laplace._factor.solve(jnp.zeros(laplace.space.dim).at[at[0]].set(1))
            return jax.lax.dynamic_slice_in_dim(solved, at[1], i.shape[-1])

        starts = np.broadcast_to(i[..., :1], i.shape)
        C = jax.lax.map(row, (i.ravel(), starts.ravel()), batch_size=32).reshape(*i.shape, -1)
        return (C + C.mT) / 2

    def blocks(laplace: Laplace) -> PyTree:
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
