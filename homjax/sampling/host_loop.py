"""A whole run as short calls from Python, between which it can be watched, saved and stopped."""

import time
from typing import Any

import jax
import numpy as np

from homjax.sampling.engine import Engine, Groups
from homjax.sampling.lane import Stretch
from homjax.sampling.plan import Outcome, Plan
from homjax.sampling.start import explain

_SECONDS_A_CALL = 0.5


class _Pace:
    """Sizes calls to last about `_SECONDS_A_CALL`. Where a run is cut changes no draw."""

    def __init__(self, engine: Engine) -> None:
        self.engine, self.iterations = engine, 16

    def advance(self, groups: Groups, stretch: Stretch) -> tuple[Groups, Any]:
        began = time.perf_counter()
        results = self.engine.advance(groups, stretch)
        # Processes must make the same calls, and their clocks differ.
        if jax.process_count() == 1:
            rate = stretch.draws * stretch.thin / (time.perf_counter() - began)
            self.iterations = max(1, int(_SECONDS_A_CALL * rate))
        return results


def run_on_host(engine: Engine, plan: Plan, init_given: bool) -> Outcome:
    method, pace = engine.method, _Pace(engine)
    groups, failure = engine.start()
    if failure:
        raise ValueError(explain(failure, method.space, init_given))

    for window in plan.windows:
        first = window.start
        while first < window.stop:
            iterations = min(pace.iterations, window.stop - first)
            groups, _ = pace.advance(groups, plan.warming(window, first, iterations))
            first += iterations
        groups = engine.pool(groups, window.stop, window.last)
    warmup_gradients = engine.to_host([group.gradients for group in groups])

    buffers, done = None, 0
    while done < plan.num_samples:
        draws = min(max(1, pace.iterations // plan.thin), method.capacity, plan.num_samples - done)
        groups, output = pace.advance(groups, plan.drawing(done, draws))
        chunk = engine.collect(output, draws)
        if buffers is None:
            buffers = jax.tree.map(lambda leaf: _room_for(leaf, plan), chunk)
        for buffer, leaf in zip(jax.tree.leaves(buffers), jax.tree.leaves(chunk), strict=True):
            buffer[:, done : done + draws] = leaf[: plan.num_chains]
        done += draws

    lanes = engine.to_host([group._replace(history=()) for group in groups])
    return Outcome(*buffers, lanes, warmup_gradients, np.int32(0))


def _room_for(chunk: np.ndarray, plan: Plan) -> np.ndarray:
    """An array for all draws, aligned so that JAX can adopt it on a CPU without a copy."""
    shape = (plan.num_chains, plan.num_samples, *chunk.shape[2:])
    size = int(np.prod(shape)) * chunk.itemsize
    raw = np.empty(size + 64, np.uint8)
    offset = -raw.ctypes.data % 64
    return raw[offset : offset + size].view(chunk.dtype).reshape(shape)
