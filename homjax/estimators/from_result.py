"""`log_normalizer` from a finished run: which runs will do, and how far to trust the estimate."""

import functools
import warnings
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from homjax.arguments import is_traced
from homjax.diagnostics.convergence import MANY_CHAINS
from homjax.diagnostics.problem import SamplingWarning
from homjax.diagnostics.variables import pooled
from homjax.estimators.bridge import bridge_sampling
from homjax.platforms import specialised
from homjax.runtime.guard import guarded_jit
from homjax.runtime.tracing import Traced
from homjax.sampling.result import Result
from homjax.spaces import chart
from homjax.spaces.base import Point, Space

_LEAST_DRAWS, _LEAST_LENGTH = 100, 20  # in all, and of each of a few chains
_DOUBTFUL_ERROR = 0.2
_MISMATCH = 100  # roundings of the log density, by which two evaluations of it may differ
# Over the fourth root of ε, since terms may cancel, or a solver take other steps.
_LEAST_MISMATCH = 0.5
_WITHOUT = "leave out `result`, so that sequential Monte Carlo is used"


class Draws(NamedTuple):
    """What bridge sampling needs of a run."""

    points: Point  # (chain, draw, ...)
    lp: Array  # (chain, draw)
    ok: Array
    eps: float  # of the run's precision or the present one, whichever is coarser


class Estimate(NamedTuple):
    value: Array
    error: Array
    points: Point  # (draw, ...)
    same_density: Array
    ok: Array


def accept_result(result: Result, space: Space) -> Draws:
    """The draws of a run that kept its points on this space. Any other is an error."""
    if not isinstance(result, Result):
        raise TypeError(
            f"result must be what homjax.sample or homjax.load returned, not {result!r}."
        )
    if result.kept or result._health.mapped is not None:
        raise ValueError(
            "result holds the values of `keep` or `map`, but bridge sampling needs the points that "
            f"were drawn. Run sample without `keep`, or {_WITHOUT}."
        )
    # A `Quotient` that was loaded has no `act`, and so equals no other.
    if result.space != space and repr(result.space) != repr(space):
        raise ValueError(
            f"result was drawn on {result.space!r}, but space is {space!r}. Pass the same space."
        )
    if not chart.is_built_in(space) or chart.log_constant(space) is None:
        raise NotImplementedError(
            f"Bridge sampling needs the volume of {space!r}, which is not known. For this space, "
            f"{_WITHOUT}."
        )
    lp = result.stats["lp"]
    _check_shape(np.shape(lp))

    eps = float(max(np.finfo(lp.dtype).eps, jnp.finfo(jnp.result_type(float)).eps))
    points = space.as_points(result.draws, "result.draws")
    return jax.lax.stop_gradient(Draws(points, jnp.asarray(lp, float), result.ok, eps))


def _check_shape(shape: tuple[int, ...]) -> None:
    if len(shape) > 2:
        raise ValueError(
            f"result holds a batch of {shape[:-2]} runs. Call log_normalizer under jax.vmap, with "
            "the result among the arguments that it maps."
        )
    chains, length = shape
    if chains * length < _LEAST_DRAWS or (chains < MANY_CHAINS and length < _LEAST_LENGTH):
        raise ValueError(
            f"result has {chains} chains of {length} draws, too few for bridge sampling. It needs "
            f"{_LEAST_DRAWS} draws in all, and {_LEAST_LENGTH} a chain. Raise num_samples."
        )


def estimate(space: Space, key: Array, logdensity: Traced, draws: Draws) -> Estimate:
    """It has no derivatives."""
    found = _estimate(space, key, jax.lax.stop_gradient(logdensity), draws)
    return found._replace(value=found.value + chart.log_constant(space))


@functools.partial(guarded_jit, static_argnums=(0,), differentiable=False)
@functools.partial(specialised, static_argnums=(0,))
def _estimate(space: Space, key: Array, logdensity: Traced, draws: Draws) -> Estimate:
    bridge = bridge_sampling(space, key, logdensity, draws.points, draws.lp)
    rounding = draws.eps * bridge.size
    same_density = bridge.mismatch <= _MISMATCH * rounding + _LEAST_MISMATCH * draws.eps**0.25
    error = bridge.error + rounding
    ok = draws.ok & same_density & jnp.isfinite(bridge.value) & ~jnp.isnan(error)
    return Estimate(bridge.value, error, pooled(draws.points), same_density, ok)


def check(found: Estimate, result: Result) -> None:
    """Raise or warn, unless the values are being traced."""
    if is_traced(found):
        return
    if not result.ok:
        raise ValueError(f"result is of a run that failed. {' '.join(result.warnings[:1])}")
    if not found.same_density:
        raise ValueError(
            "result was drawn from another density: at its draws, logdensity differs from "
            "result.stats['lp'] by more than a constant. Run sample on this density first."
        )
    if not found.ok:
        raise ValueError(
            "Bridge sampling could fit no law to the draws of result, as some parameter hardly "
            f"moves in them. See result.warnings, or {_WITHOUT}."
        )
    # The run itself may be traced by a derivative that `found` is not.
    if doubts := jax.lax.stop_gradient(result).warnings:
        _warn(f"log_normalizer is no better than its run, which has a warning: {doubts[0]}")
    elif found.error > _DOUBTFUL_ERROR:
        _warn(
            f"log_normalizer has an error of roughly {found.error:.2g}, since the draws hardly "
            f"overlap the law that was fitted to them. Raise num_samples, or {_WITHOUT}."
        )


def _warn(text: str) -> None:
    warnings.warn(text, SamplingWarning, stacklevel=6)
