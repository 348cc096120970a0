"""`expectation`: a Monte Carlo mean whose derivatives are consistent."""

import functools
import math
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax import Array

from homjax.adaptation.state import ChainState
from homjax.arguments import is_traced
from homjax.diagnostics.checks import VALUE_CHECKS, problems
from homjax.diagnostics.problem import SamplingWarning
from homjax.diagnostics.variables import pooled
from homjax.diagnostics.verdict import converged
from homjax.dynamics.hamiltonian import LogDensity
from homjax.estimators.edges import watch_edges
from homjax.estimators.reweighting import (
    average,
    log_ratios,
    map_points,
    nan_unless,
    standard_error,
    unbiased_weights,
)
from homjax.kernels.algorithms import sampleable
from homjax.runtime.context import (
    callers_context,
    enter_shard,
    leave_shard,
    standard_context,
    trace_in_shard,
    varying_axes,
)
from homjax.runtime.guard import guarded_jit
from homjax.runtime.tracing import Traced, trace, trace_logdensity
from homjax.sampling.result import outcome_of
from homjax.sampling.sample import sample
from homjax.sampling.stopping import Goal, under_transformation
from homjax.sampling.target import Functions
from homjax.search.anchor import Anchor
from homjax.spaces.base import Point, Space

# Enough transitions to refit the mass, and then the step size, to a density that changed a little.
_RETUNING = 40
_MOST_CHECKED = 2**24  # values of one leaf of f, over all draws


class Expectation(NamedTuple):
    """What `expectation` returns with `details=True`. Only `value` has derivatives.

    Attributes:
        value: The estimate of E[f(x)].
        standard_error: Its Monte Carlo standard error, entry by entry, from the means of batches.
        converged: Whether the run has `converged`, and the values of `f` have mixed too.
        state: Pass it as `init` to carry on with the same chains.
    """

    value: Any
    standard_error: Any
    converged: Array
    state: ChainState


@standard_context()
def expectation(
    key: Array,
    f: Callable[[Point], Any],
    logdensity: LogDensity,
    space: Any,
    *,
    return_state: bool = False,
    details: bool = False,
    **sample_options: Any,
) -> Any:
    """Estimate E[f(x)] from the draws of `sample`.

    Derivatives of any order, forward and reverse, reach whatever `f` and `logdensity` close over.
    The first is E[∂f/∂θ] + Cov(f, ∂logdensity/∂θ), so `f` need not be smooth in x. But θ must not
    move a jump of `f` or of the density, or the edge of its support: that gives a warning, under
    `jax.jit` too. On a `Quotient`, an `f` that differs between copies may have such a jump. Nothing
    is differentiated through the chains.

    It warns of all that `sample` does, and of poor mixing in the values of `f`. Under `jax.jit` and
    `jax.vmap` it cannot: a run that fails gives NaN, in the derivatives too, and `details` has the
    verdict on any other.

    Args:
        key: A JAX random key.
        f: A JAX function of a point, which returns a pytree of real or complex arrays.
        logdensity: The log density, up to a constant, as for `sample`.
        space: A space, or a pytree of spaces.
        return_state: Whether to return `(estimate, state)`. Pass the state as `init` to carry on
            with the same chains. `num_warmup` is then 40 by default, which lets the tuning follow
            a density that changes slowly; 0 freezes the tuning.
        details: Whether the estimate is a named tuple of `value`, `standard_error`, `converged` and
            `state`.
        **sample_options: Any option of `sample` but `keep`. A `target_ess` holds for the values
            of `f` as well as for the points.
    """
    if "keep" in sample_options:
        raise TypeError("keep is not an option of expectation, which needs the points. Use f.")
    space = sampleable(space)
    with callers_context():
        values, density = trace(f, space, "f"), trace_logdensity(logdensity, space)
    if not jax.tree.leaves(output := values.code.output):
        raise TypeError(f"f returned {output!r}. Return an array, or a pytree of arrays.")
    axes = varying_axes(key, sample_options, values, density)
    key, sample_options = enter_shard(axes, (key, sample_options))
    f = trace_in_shard(axes, f, space, values)
    logdensity = trace_in_shard(axes, logdensity, space, density)
    init = sample_options.get("init")
    if isinstance(init, ChainState):
        num_chains = len(jax.tree.leaves(init.Q)[0])
        sample_options = {"num_chains": num_chains, "num_warmup": _RETUNING} | sample_options
    if (reference := sample_options.get("reference")) is not None:
        traced = Functions(logdensity, reference=reference).traced(space)
        sample_options["reference"] = traced.draw, traced.reference

    # No option changes the expectation, so none has a part in its derivatives.
    constant_density, sample_options = jax.tree.map(_constant, (logdensity, sample_options))
    fixed = jax.tree.map(_constant, f)
    if (ess := sample_options.get("target_ess")) is not None:
        if is_traced(fixed):
            raise under_transformation()
        sample_options["target_ess"] = Goal(ess, fixed)
    result = sample(key, constant_density, space, **sample_options)
    concrete = not is_traced(result.draws, fixed)
    at_draws = _values(fixed, result.draws) if concrete or details else None
    of_values = outcome_of(result).with_values(at_draws)
    for problem in problems(of_values, VALUE_CHECKS, "f") if concrete else []:
        warnings.warn(problem.text, SamplingWarning, stacklevel=3)
    state = result.state
    anchor = Anchor(state.anchor, state.anchor_weights) if space.aligns else None
    estimate = _estimate(space, f, logdensity, result.draws, anchor, result.ok)
    if details:
        mixed = converged(of_values, VALUE_CHECKS)
        error = _error(fixed, result.draws, result.ok)
        estimate = Expectation(estimate, error, result.converged & mixed, state)
    return leave_shard(axes, (estimate, state) if return_state else estimate)


def _constant(leaf: Any) -> Any:
    return jax.lax.stop_gradient(leaf) if isinstance(leaf, jax.core.Tracer) else leaf


@guarded_jit
def _values(f: Traced, draws: Point) -> Any:
    """f at each draw. Of a huge leaf, entries from all over it."""
    shape = jax.tree.leaves(draws)[0].shape[:2]
    most = max(_MOST_CHECKED // math.prod(shape), 1)

    def some(leaf: Array) -> Array:
        return leaf if leaf.size <= most else leaf.ravel()[:: math.ceil(leaf.size / most)]

    values = map_points(lambda x: jax.tree.map(some, f(x)), pooled(draws))
    return jax.tree.map(lambda leaf: leaf.reshape(*shape, *leaf.shape[1:]), values)


@functools.partial(guarded_jit, static_argnums=(0,))
def _estimate(
    space: Space, f: Traced, logdensity: Traced, draws: Point, anchor: Anchor | None, ok: Array
) -> Any:
    # Both ends are spoilt, as a `where` in the user's code would stop NaN in either direction.
    f, logdensity = nan_unless(ok, (f, logdensity))
    points, shape = pooled(draws), jax.tree.leaves(draws)[0].shape[:2]
    weights = unbiased_weights(log_ratios(logdensity, points).reshape(shape))
    if anchor is not None and anchor.position is not None:
        weights += watch_edges(space, logdensity, f, anchor, points)
    return nan_unless(ok, average(f, points, weights))


@guarded_jit
def _error(f: Traced, draws: Point, ok: Array) -> Any:
    return nan_unless(ok, standard_error(f, draws))
