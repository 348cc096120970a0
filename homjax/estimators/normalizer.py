"""`log_normalizer`: the logarithm of a density's integral, with its derivatives."""

import functools
import math
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtri

from homjax.arguments import between, counter, is_traced, prng_key
from homjax.diagnostics.precision import finer
from homjax.diagnostics.problem import SamplingWarning
from homjax.dynamics.hamiltonian import LogDensity
from homjax.estimators import from_result
from homjax.estimators.reference import accept_draws, reference_draws, uniform_draws
from homjax.estimators.reweighting import known_zeros, log_ratios, nan_unless
from homjax.estimators.sequential import NUM_ISLANDS, Cloud, layout, sequential_monte_carlo
from homjax.kernels.algorithms import sampleable
from homjax.kernels.swap import Path
from homjax.platforms import specialised
from homjax.runtime.context import (
    callers_context,
    enter_shard,
    enter_with_density,
    leave_shard,
    standard_context,
    trace_in_shard,
    varying_axes,
)
from homjax.runtime.guard import guarded_jit
from homjax.runtime.meshes import refuse_split_batch
from homjax.runtime.tracing import Traced, trace_logdensity
from homjax.sampling.result import Result
from homjax.sampling.target import trace_reference
from homjax.spaces.base import Point, Space

# Beyond this a few islands hold most of the weight, and the error is itself a rough figure.
_DOUBTFUL_ERROR = 0.25
_COARSEST_ROUNDING = 0.1
_CAUTION = 1.2  # A deviation from half of the islands is uncertain by about this factor.


class Normalizer(NamedTuple):
    """What `log_normalizer` returns with `details=True`.

    Attributes:
        value: The estimate of log Z.
        standard_error: Its standard error, which includes the density's rounding. From a result,
            it allows for the draws' autocorrelation. Otherwise it comes from 32 independent sets of
            particles, with the amount by which the log falls short when they differ widely.
        particles: Points, with a leading axis. From a result, they are its draws.
        weights: Their weights, which sum to 1. They carry the derivatives, so a weighted mean over
            the particles has the same consistent gradient as `expectation`.
        num_temperatures: How many temperatures it took, and 0 from a result.
    """

    value: Array
    standard_error: Array
    particles: Point
    weights: Array
    num_temperatures: Array


@standard_context()
def log_normalizer(
    key: Array,
    logdensity: LogDensity,
    space: Any,
    *,
    reference: tuple[Callable[[Array], Point], LogDensity] | None = None,
    num_particles: int = 4096,
    spacing: float = 0.03,
    max_temperatures: int = 10_000,
    details: bool = False,
    result: Result | None = None,
) -> Any:
    """Estimate log Z = log ∫ exp(logdensity), from a finished run or from nothing.

    With a `result` it uses bridge sampling, which evaluates the density at most once for each draw.
    Without one it uses sequential Monte Carlo with adaptive tempering, which costs far more, but
    looks for modes by itself, and whose estimate of Z is unbiased.

    On a compact space the measure has total mass 1. Derivatives of any order reach whatever
    `logdensity` closes over; the first is E[∂logdensity/∂θ], so the set on which the density is
    zero must not depend on θ.

    A run that fails is an error, and under `jax.jit` and `jax.vmap` NaN, in the derivatives too.

    Args:
        key: A JAX random key.
        logdensity: The log density, as for `sample`. It may be -inf on part of the space.
        space: A space, or a pytree of spaces.
        reference: The law to start from, as a pair of functions: `draw(key)` gives one point, and
            `logdensity(x)` is its normalised log density with respect to the space's measure. It
            must be positive wherever the target is. By default the uniform law, if there is one.
        num_particles: How many particles, rounded up to a multiple of 32.
        spacing: The standard deviation of the change in log weight from one temperature to the
            next; down to a quarter of it where the moves mix slowly. The cost goes as
            num_particles / spacing, and the variance as its inverse.
        max_temperatures: When to give up.
        details: Whether to return a `Normalizer`, with a standard error and weighted particles.
        result: A run of `sample` on this density, or on one that differs from it by a constant. It
            must have kept its points. The estimate covers the modes that its chains visited. The
            four options before `details` are then not used.
    """
    key, space = prng_key(key), sampleable(space)
    if result is not None:
        if reference is not None:
            raise ValueError(
                "reference has no use beside result, to which a law is fitted. Drop it."
            )
        found = _by_bridge(key, logdensity, space, result)
        return found if details else found.value
    shape = layout(counter("num_particles", num_particles, 2 * NUM_ISLANDS))
    between("spacing", spacing, 0, math.inf)
    max_temperatures = counter("max_temperatures", max_temperatures)
    with callers_context():
        target = trace_logdensity(logdensity, space)
        start = None if reference is None else trace_reference(reference, space)
    refuse_split_batch(key, spacing, target, start)
    (start_key, key), total = jax.random.split(key), math.prod(shape)
    points = reference and reference_draws(reference[0], space, start_key, total)

    axes = varying_axes(key, points, spacing, target, start)
    start_key, key, points, spacing = enter_shard(axes, (start_key, key, points, spacing))
    target = trace_in_shard(axes, logdensity, space, target)
    start = trace_in_shard(axes, reference and reference[1], space, start)
    points = accept_draws(points, start, space) if start else uniform_draws(space, start_key, total)

    frozen = jax.lax.stop_gradient((Path(target, start), points, spacing))
    cloud = _particles(space, shape, key, *frozen, max_temperatures)
    found, rounding = _estimate(space, target, cloud)
    if not is_traced(cloud):
        _check(cloud, *jax.lax.stop_gradient((found.standard_error, rounding)), max_temperatures)
    return leave_shard(axes, found if details else found.value)


def _by_bridge(key: Array, logdensity: LogDensity, space: Space, result: Result) -> Normalizer:
    draws = from_result.accept_result(result, space)
    axes, target, (key, draws) = enter_with_density(logdensity, space, (key, draws))
    estimate = from_result.estimate(space, key, target, draws)
    from_result.check(estimate, result)
    # Only a traced density can have a derivative, so no other is evaluated at the draws.
    return leave_shard(axes, _with_derivatives(target if is_traced(target) else None, estimate))


@guarded_jit
def _with_derivatives(target: Traced | None, estimate: from_result.Estimate) -> Normalizer:
    log_weights = jnp.zeros(len(jax.tree.leaves(estimate.points)[0]))
    if target is not None:
        log_weights += known_zeros(log_ratios(nan_unless(estimate.ok, target), estimate.points))
    value = estimate.value + (jax.nn.logsumexp(log_weights) - math.log(log_weights.size))
    weights = jax.nn.softmax(log_weights)
    found = Normalizer(value, estimate.error, estimate.points, weights, jnp.int32(0))
    return nan_unless(estimate.ok, found)


_particles = guarded_jit(
    specialised(sequential_monte_carlo, (0, 1)), static_argnums=(0, 1), differentiable=False
)


@functools.partial(guarded_jit, static_argnums=(0,))
def _estimate(space: Space, target: Traced, cloud: Cloud) -> tuple[Normalizer, Array]:
    log_weights = cloud.log_weights.ravel()
    ok = (cloud.beta == 1) & jnp.isfinite(jax.nn.logsumexp(log_weights))
    # A particle of no weight may lie where the density has no derivative, so it is moved.
    source = jnp.where(log_weights > -jnp.inf, jnp.arange(log_weights.size), log_weights.argmax())
    particles = jax.vmap(space.point)(jax.tree.map(lambda leaf: leaf[source], cloud.Q))

    rounding = _rounding(jax.lax.stop_gradient(target), particles, log_weights)
    error = _error(jax.nn.logsumexp(cloud.log_weights, axis=1)) + rounding
    log_weights += log_ratios(nan_unless(ok, target), particles)
    value = cloud.log_scale + jax.nn.logsumexp(log_weights) - math.log(log_weights.size)
    weights = jax.nn.softmax(log_weights)
    result = Normalizer(value, error, particles, weights, cloud.num_temperatures)
    return nan_unless(ok, result), rounding


def _rounding(target: Traced, particles: Point, log_weights: Array) -> Array:
    """About how far the log density moves when it, or a point, is rounded.

    All islands share that error, so their spread does not show it.
    """

    def size(x: Point) -> Array:
        value, gradient = jax.value_and_grad(lambda x: target(x).astype(float))(x)
        terms = jax.tree.leaves(jax.tree.map(lambda a, b: jnp.abs(a * b).ravel(), x, gradient))
        return jnp.fmax(jnp.abs(value), jnp.linalg.norm(jnp.concatenate(terms)))

    sizes = jax.vmap(size)(particles)
    return jnp.finfo(sizes.dtype).eps * jnp.sum(jax.nn.softmax(log_weights) * sizes)


def _error(logs: Array) -> Array:
    """The error of the log of the mean of the islands' estimates, from their logs.

    The spread of the estimates themselves gives at most 1, when one island holds all the weight.
    By then most of the mean lies in a tail that no island reached, so the log falls short. For
    normal logs of deviation s, the log of the true mean is s²/2, against that of a typical sample.
    """
    scatter = jnp.std(jax.nn.softmax(logs), ddof=1) * math.sqrt(len(logs))
    # Only the upper half tells of that tail. An island that lost a mode may lie far below the rest.
    logs = jnp.where(logs > -jnp.inf, logs, jnp.nan)
    s = _CAUTION * jnp.sqrt(2 * jnp.nanmean(jnp.maximum(logs - jnp.nanmedian(logs), 0) ** 2))
    typical = ndtri((jnp.arange(len(logs)) + 0.625) / (len(logs) + 0.25))  # Blom's normal scores
    shortfall = s**2 / 2 - jax.nn.logsumexp(s * typical) + math.log(len(logs))
    return scatter + jnp.maximum(shortfall, 0)


def _check(cloud: Cloud, standard_error: Array, rounding: Array, max_temperatures: int) -> None:
    beta = float(cloud.beta)
    if math.isnan(beta) or not jnp.isfinite(jax.nn.logsumexp(cloud.log_weights)):
        raise ValueError(
            "logdensity is -inf or NaN at nearly every particle, or +inf at one. Check it on one "
            "point. If its support is small, pass a `reference` that is concentrated there."
        )
    if beta < 1:
        cure = "Raise `max_temperatures` or `spacing`, or pass a `reference` nearer the target."
        if cloud.num_temperatures < max_temperatures:
            cure = "It stalled there: pass a `reference` that is at least as wide as the target."
        raise RuntimeError(
            f"Tempering reached only β = {beta!r} of 1 after {cloud.num_temperatures} "
            f"temperatures. {cure} Check too that exp(logdensity) has a finite integral."
        )
    if rounding > _COARSEST_ROUNDING:
        warnings.warn(
            f"{rounding.dtype} is too coarse for this density: rounding moves it by about "
            f"{rounding:.1g}, and log_normalizer may be off by as much. {finer(rounding.dtype)}",
            SamplingWarning,
            stacklevel=4,
        )
    elif standard_error > _DOUBTFUL_ERROR:
        warnings.warn(
            f"log_normalizer has an error of roughly {standard_error:.2g}, and is more likely too "
            "low than too high, as a few particles hold most of the weight. Raise `num_particles` "
            "or lower `spacing`.",
            SamplingWarning,
            stacklevel=4,
        )
