"""A whole run as one `lax.scan`, for calls under `jit`, `vmap` and `grad`."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from homjax.sampling.engine import advance_lanes
from homjax.sampling.lane import STATS, Lane, Method, Model
from homjax.sampling.plan import Outcome, Plan
from homjax.sampling.pooling import pool
from homjax.sampling.start import start


def run_traced(
    method: Method, plan: Plan, mesh: Mesh | None, model: Model, key: Array, init: Any
) -> Outcome:
    """The same calls as the host makes, so that the transition is compiled once."""
    # Each row is a stretch, then the first draw that it writes and whether it ends a window.
    rows = [(*plan.warming(w, w.start, w.stop - w.start), 0, 1) for w in plan.windows]
    for first in range(0, plan.num_samples, method.capacity):
        rows.append(
            (*plan.drawing(first, min(method.capacity, plan.num_samples - first)), first, 0)
        )
    room = rows[-1][-2] + method.capacity

    def call(carry: tuple[Lane, Any], row: Array) -> tuple[tuple[Lane, Any], Array]:
        lanes, buffers = carry
        stretch, first_draw, ends_window = row[:-2], row[-2], row[-1] > 0
        lanes, *output = advance_lanes(method, mesh, model, lanes, stretch)
        buffers = jax.tree.map(
            lambda buffer, new: jax.lax.dynamic_update_slice_in_dim(
                buffer, jnp.swapaxes(new, 1, 2), first_draw, axis=2
            ),
            buffers,
            tuple(output),
        )
        if plan.num_warmup:
            stop = stretch[0] + stretch[2]
            lanes = jax.lax.cond(
                ends_window,
                lambda lanes: pool(method, lanes, stop, stop == plan.num_warmup),
                lambda lanes: lanes,
                lanes,
            )
        return (lanes, buffers), lanes.gradients

    lanes, failure = start(method, model, key, init)
    shape = (method.num_lanes, method.lane_chains, room)
    like = method.space.template if model.keep is None else model.keep.code.output
    buffers = (
        jax.tree.map(lambda leaf: jnp.zeros(shape + leaf.shape, leaf.dtype), like),
        jnp.zeros((*shape, len(STATS))),
    )
    (end, buffers), gradients = jax.lax.scan(call, (lanes, buffers), np.array(rows, np.int32))
    kept, stats = jax.tree.map(
        lambda a: a.reshape(shape[0] * shape[1], *a.shape[2:])[
            : plan.num_chains, : plan.num_samples
        ],
        buffers,
    )
    warmup_gradients = gradients[len(plan.windows) - 1] if plan.num_warmup else lanes.gradients
    return Outcome(kept, stats, end, warmup_gradients, failure)
