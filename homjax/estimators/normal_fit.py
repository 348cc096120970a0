"""Newton's method in normal coordinates, and the normal law at the mode that it ends at."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from homjax.dynamics.positions import from_rows
from homjax.estimators.fit_checks import Flaw, Inspection, excess_widths
from homjax.kernels.noise import fixed_normal
from homjax.linalg import sparse
from homjax.runtime.tracing import Traced
from homjax.spaces import chart
from homjax.spaces.base import Point, Position, Space
from homjax.spaces.factors import coordinate_indices
from homjax.spaces.separation import weights_round

WIDEST_BLOCK = 64  # The covariance of a larger factor is found by solving, and only if asked for.

_MOST_STEPS = 50  # of Newton's method
_FEW_STEPS = 3  # After more, a Hessian that is not finite has overflowed down a funnel.
_MOST_HALVINGS = 30  # of one step
_PROBES = np.array([1e-3, 1e-2, 1e-1])  # in standard deviations
_PROBE_ERROR = 0.1  # of the curvature along a probe
_PRODUCT_ERROR = 0.01  # of an exact product with the Hessian, in the same units
_ILL_CONDITIONED = 1e-3  # epsilon, times the most that the others inflate a coordinate's variance
_CLOUD = 5  # points
_SAME_COPY, _DISTINCT_COPY = 0.1, 2.5  # standard deviations


class NormalFit(NamedTuple):
    mode: Point
    log_mass: Array  # of all its copies, without the chart's constant
    band: Array  # entry (i, k) is the covariance's (i, i + k)
    factor: sparse.Factor  # of the precision
    inspection: Inspection


class _Iterate(NamedTuple):
    Q: Position
    value: Array
    diagonal: Array  # of the Hessian
    factor: sparse.Factor
    damped: Array
    residual: Array  # the largest entry of Newton's step, in standard deviations
    step: Array
    going: Array
    steps: Array


def fit_normal(
    space: Space, certain: bool, logdensity: Traced, plan: sparse.Plan, start: Array
) -> NormalFit:
    """Polish a mode, given as a row, and take the exact Hessian there.

    Unless the plan is `certain` to have room for every link, that is checked.
    """

    def height(v: Array, base: Position) -> Array:
        # The stretch is left out: it has no slope at the mode, and would make a plateau a peak.
        Q, volume = chart.position(space, base, v)
        return logdensity(space.point(Q)).astype(float) + volume

    end = _newton(space, height, plan, from_rows(space, start))
    factor, value = end.factor.indexed_by(plan), height(jnp.zeros(space.dim), end.Q)
    log_mass = value + (space.dim * math.log(2 * math.pi) - factor.log_determinant) / 2
    band = _band(space, plan, sparse.selected_inverse(plan, factor))
    log_copies, overlapping = _copies(space, end)

    def gradient(v: Array) -> Array:
        return jax.grad(height)(v, end.Q)

    is_peak = _is_quadratic(gradient, factor, end.residual, space.dim) & ~end.damped
    has_every_link = certain or _has_every_link(gradient, factor, space.dim)
    flaw, coordinate = _flaw(end, band[:, 0], is_peak & jnp.isfinite(log_mass), has_every_link)
    widths = excess_widths(space, band[:, 0])
    inspection = Inspection(
        flaw=flaw,
        coordinate=jnp.where(flaw == Flaw.NONE, jnp.argmax(widths), coordinate),
        too_wide=jnp.max(widths) > 1,
        overlapping=overlapping,
        value=value,
    )
    return NormalFit(space.point(end.Q), log_mass + log_copies, band, factor, inspection)


def kept_blocks(space: Space) -> list[np.ndarray]:
    """The coordinates (copy, dim) of the factors whose covariance is kept."""
    indices = jax.tree.leaves(coordinate_indices(space))
    return [i.reshape(-1, i.shape[-1]) for i in indices if 0 < i.shape[-1] <= WIDEST_BLOCK]


def _newton(
    space: Space, height: Callable[[Array, Position], Array], plan: sparse.Plan, Q: Position
) -> _Iterate:
    zero = jnp.zeros(space.dim)
    eps = float(jnp.finfo(zero.dtype).eps)

    def iterate(old: _Iterate) -> _Iterate:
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
        return _Iterate(
            Q=Q,
            value=value,
            diagonal=sparse.diagonal(plan, entries),
            factor=factor,
            damped=damped,
            residual=residual,
            step=factor.solve_root(whitened),
            going=(residual > eps**0.5) & ~stalled & (old.steps < _MOST_STEPS),
            steps=old.steps + 1,
        )

    blank = jax.eval_shape(lambda: sparse.cholesky(plan, sparse.recover(plan, lambda v: v), 0.0))
    infinity, yes = jnp.asarray(jnp.inf, float), jnp.asarray(True)
    factor = jax.tree.map(jnp.zeros_like, blank)
    first = _Iterate(Q, -infinity, zero, factor, yes, infinity, zero, yes, jnp.int32(0))
    return jax.lax.while_loop(lambda now: now.going, iterate, first)


def _signs(dim: int) -> Array:
    return jnp.asarray(np.random.default_rng(0).choice([-1.0, 1.0], dim), float)


def _is_quadratic(
    gradient: Callable[[Array], Array], factor: sparse.Factor, residual: Array, dim: int
) -> Array:
    """Whether the factor predicts the gradient over a small step that reaches past the mode.

    It does not at a kink, along a ridge, on the way to infinity, or where rounding has spoilt it.
    """
    z = _signs(dim)
    t, direction = jnp.asarray(_PROBES, float), factor.solve_root(z)
    forces = jax.lax.map(
        lambda t: factor.whiten_gradient(gradient(t * direction)), jnp.append(t, -t)
    )
    ahead, behind = jnp.split(forces, 2)
    errors = jnp.max(jnp.abs((behind - ahead) / (2 * t[:, None]) - z), axis=1)
    return jnp.any((errors < _PROBE_ERROR) & (residual < t / 2))


def _has_every_link(gradient: Callable[[Array], Array], factor: sparse.Factor, dim: int) -> Array:
    """Whether the factor gives the true product of the Hessian with a vector."""
    z = _signs(dim)
    (product,) = jax.vjp(gradient, jnp.zeros(dim))[1](factor.solve_root(z))
    return ~(jnp.max(jnp.abs(factor.whiten_gradient(product) + z)) > _PRODUCT_ERROR)


def _flaw(
    end: _Iterate, variances: Array, is_peak: Array, has_every_link: Array | bool
) -> tuple[Array, Array]:
    """The likeliest `Flaw`, and the coordinate that shows it most."""
    inflation = jnp.nan_to_num(variances * end.diagonal)
    is_singular = jnp.max(inflation) * jnp.finfo(inflation.dtype).eps > _ILL_CONDITIONED
    undefined = ~jnp.isfinite(end.diagonal)
    stride = jnp.where(undefined, jnp.inf, jnp.abs(end.step) * end.diagonal**0.5)
    suspects: dict[Flaw, tuple[Array | bool, Array]] = {
        Flaw.NONE: (is_peak & has_every_link, inflation),
        Flaw.NO_HESSIAN: (undefined.any() & (end.steps <= _FEW_STEPS), undefined),
        Flaw.FLAT: (jnp.min(end.diagonal) <= 0, -end.diagonal),
        Flaw.SINGULAR: (is_singular | (end.damped & (end.residual < 1)), inflation),
        Flaw.HIDDEN_LINKS: (~jnp.asarray(has_every_link), inflation),
        Flaw.RISING: (~(end.residual < _PROBES[-1]), stride),
        Flaw.NOT_QUADRATIC: (True, inflation),
    }
    shown = [condition for condition, _ in suspects.values()]
    flaw = jnp.select(shown, list(map(int, suspects)))
    coordinate = jnp.select(shown, [jnp.argmax(evidence) for _, evidence in suspects.values()])
    return flaw.astype(jnp.int32), coordinate


def _copies(space: Space, end: _Iterate) -> tuple[Array, Array]:
    """The log of the number of the mode's copies, and whether any of them overlap."""
    if not space.aligns:
        return jnp.zeros(()), jnp.asarray(False)
    signs = jnp.asarray(np.sign(fixed_normal(_CLOUD, space.dim)), float)
    steps = _SAME_COPY * signs * jax.lax.rsqrt(end.diagonal)
    cloud = jax.vmap(lambda v: space.point(chart.position(space, end.Q, v)[0]))(steps)
    mode = space.point(end.Q)
    weights = weights_round(space, mode, cloud)
    coarser = jax.tree.map(lambda w: w * (_SAME_COPY / _DISTINCT_COPY) ** 2, weights)
    log_copies = space.log_copies(mode, weights)
    return log_copies, space.log_copies(mode, coarser) < log_copies


def _band(space: Space, plan: sparse.Plan, entries: Array) -> Array:
    width = max((i.shape[1] for i in kept_blocks(space)), default=1)
    if plan.is_dense:
        rows = np.arange(space.dim)[:, None]
        return entries[rows, np.minimum(rows + np.arange(width), space.dim - 1)]
    i, j = jnp.asarray(plan.pairs)
    band = jnp.zeros((space.dim, width), entries.dtype)
    return band.at[i, j - i].set(entries, mode="drop", wrap_negative_indices=False)
