"""`Result.converged`: the health check's word on mixing and divergences, as an array."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from homjax.arguments import is_traced
from homjax.diagnostics import convergence, many_chains
from homjax.diagnostics.columns import Columns, from_circular_mean, is_constant
from homjax.diagnostics.convergence import MANY_CHAINS
from homjax.diagnostics.health import judged, limits_of
from homjax.diagnostics.mixing import MOST_SUSPECTS, Limits, unmixed
from homjax.diagnostics.screen import screen
from homjax.diagnostics.transitions import many_retries
from homjax.diagnostics.variables import batch_shape, library, pick
from homjax.runtime.context import enter_shard, leave_shard, standard_context, varying_axes
from homjax.runtime.guard import guarded_jit
from homjax.spaces.base import Space


@standard_context()
def converged(space: Space, draws: Any, stats: dict, health: dict, kept: bool) -> Array:
    """One entry for each problem. The arguments are those of `check`."""
    run, shape = (
        (draws, {name: stats[name] for name in ("lp", "diverging")}, health),
        batch_shape(stats),
    )
    if is_traced(run):
        axes = varying_axes(run)
        return leave_shard(
            axes, _traced(space, kept, enter_shard(axes, jax.lax.stop_gradient(run)))
        )
    run = jax.tree.map(np.asarray, run)
    with np.errstate(all="ignore"):
        found = [_passes(space, kept, pick(run, index)) for index in np.ndindex(shape)]
    return jax.device_put(np.array(found, bool).reshape(shape))


@functools.partial(guarded_jit, static_argnums=(0, 1), differentiable=False)
def _traced(space: Space, kept: bool, run: tuple) -> Array:
    # Taken one at a time, problems need little memory, and a healthy one sorts nothing.
    passes = jax.custom_batching.sequential_vmap(functools.partial(_passes, space, kept))
    for _ in batch_shape(run[1]):
        passes = jax.vmap(passes)
    return passes(run)


def _passes(space: Space, kept: bool, run: tuple) -> Any:
    draws, stats, health = run
    xp = library(stats["lp"])
    faults = [health["failure"] != 0, ~health["moved"], health.get("gave_up", False)]
    faults += [stats["diverging"], many_retries(stats, health)]
    if xp is np and any(map(np.any, faults)):
        return False
    chains, (variables, also) = len(stats["lp"]), judged(space, draws, stats, health, kept)
    if chains >= MANY_CHAINS:
        faults.append(many_chains.first_step(stats, health) > 1)
    if variables:
        times, limits = [found.time for found in screen(variables + also)], limits_of(variables)
        faults += [time == np.inf for time in times[: len(variables)]]
        if chains >= MANY_CHAINS:
            faults += [sign > 1 for sign in many_chains.signs(variables + also, health)]
        if xp is np:
            faults.append(bool(unmixed(variables + also, times, limits)))
        elif limits.ess_bulk:
            faults.append(_any_unmixed(variables + also, jnp.concatenate(times), limits))
    return ~xp.any(xp.stack([xp.any(fault) for fault in faults]))


def _any_unmixed(variables: list[Columns], times: Array, limits: Limits) -> Array:
    """`unmixed` as a loop in JAX, over the same suspects."""
    chains, draws, _ = variables[0].values.shape
    times, suspects = jax.lax.top_k(times, min(MOST_SUSPECTS, len(times)))
    count = jnp.sum(times > limits.suspect_time(chains, draws))

    def column(index: Array) -> Array:
        chosen, start = jnp.zeros((chains, draws)), 0
        for _, quantity, values in variables:
            x: Any = jnp.take(values, index - start, axis=-1, mode="clip")
            x = jnp.where(is_constant(x.min(), x.max()), 0, x.astype(float))
            x = from_circular_mean(x, x, (0, 1)) if quantity.circular else x
            chosen, start = jnp.where(index >= start, x, chosen), start + values.shape[-1]
        return chosen

    def diagnose(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        figures = convergence.traced_figures(column(suspects[carry[0]]))
        return carry[0] + 1, jnp.asarray(limits.excess(*figures) > 1)

    start = jnp.int32(0), jnp.asarray(False)
    return jax.lax.while_loop(lambda carry: (carry[0] < count) & ~carry[1], diagnose, start)[1]
