"""`Result.converged`: whether a run passes the table of checks, as an array that may be traced."""

import functools

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from homjax.arguments import is_traced
from homjax.diagnostics.checks import CHECKS, Check, passes
from homjax.diagnostics.health import Outcome
from homjax.diagnostics.variables import batch_shape, pick
from homjax.platforms import on_accelerator, specialised
from homjax.runtime.context import enter_shard, leave_shard, standard_context, varying_axes
from homjax.runtime.guard import guarded_jit
from homjax.runtime.meshes import refuse_split_batch, unsplit


@standard_context()
def converged(outcome: Outcome, checks: tuple[Check, ...] = CHECKS) -> Array:
    """One entry for each problem."""
    if is_traced(outcome):
        refuse_split_batch(outcome)
        outcome = unsplit(outcome)
        axes = varying_axes(outcome)
        return leave_shard(axes, _traced(checks, enter_shard(axes, jax.lax.stop_gradient(outcome))))
    outcome, shape = jax.tree.map(np.asarray, outcome), batch_shape(outcome.stats)
    with np.errstate(all="ignore"):
        found = [passes(pick(outcome, index), checks) for index in np.ndindex(shape)]
    return jax.device_put(np.array(found, bool).reshape(shape))


@functools.partial(guarded_jit, static_argnums=(0,), differentiable=False)
def _traced(checks: tuple[Check, ...], outcome: Outcome) -> Array:
    @specialised
    def judge(outcome: Outcome) -> ArrayLike:
        passes_all = functools.partial(passes, checks=checks)
        # Taken one at a time, problems need little memory, and a healthy one sorts nothing.
        one_at_a_time = jax.custom_batching.sequential_vmap(passes_all)
        return (passes_all if on_accelerator() else one_at_a_time)(outcome)

    for _ in batch_shape(outcome.stats):
        judge = jax.vmap(judge)
    return judge(outcome)
