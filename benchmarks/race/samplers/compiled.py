"""Chains of a JAX peer, compiled ahead of time so that the timed part cannot retrace."""

import time
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from benchmarks.race.job import Job, Lap, Ready
from benchmarks.race.reparametrisations import Chart


class Chains:
    """Runs a function of one chain on all: `layout` is "vmap", or "devices" for one device each.

    An accelerator always takes "vmap".
    """

    def __init__(self, count: int, layout: str) -> None:
        self.apart = {"devices": True, "vmap": False}[layout] and jax.default_backend() == "cpu"
        mesh = Mesh(np.array(jax.devices()[: count if self.apart else 1]), ("chain",))
        self.sharding = NamedSharding(mesh, PartitionSpec("chain"))

    def put(self, values: Any) -> Any:
        return jax.device_put(values, self.sharding)

    def compile(self, function: Callable, argument: Any) -> Any:
        def alone(block: Any) -> Any:
            # Not a vmap of one, which would turn every `cond` into both of its branches.
            return jax.tree.map(lambda x: x[None], function(jax.tree.map(lambda x: x[0], block)))

        mesh, spec = self.sharding.mesh, self.sharding.spec
        mapped = (
            jax.shard_map(alone, mesh=mesh, in_specs=spec, out_specs=spec, check_vma=False)
            if self.apart
            else jax.vmap(function)
        )
        jitted = jax.jit(mapped, in_shardings=self.sharding, out_shardings=self.sharding)
        return jitted.lower(argument).compile()


def continued(warm_up: Callable, advance: Callable, start: Any, ready: Ready) -> Iterator[Lap]:
    """Laps from two functions `state -> (state, (points, gradients))`."""
    ready()
    began = time.perf_counter()
    state, (_, warmup_gradients) = warm_up(start)
    blocks: list[Any] = []
    seconds, waited = 0.0, None
    while True:
        for _ in range(max(1, len(blocks))):
            state, block = jax.block_until_ready(advance(state))
            blocks.append(block)
        seconds += time.perf_counter() - began
        waited = waited or seconds
        draws, gradients = jax.tree.map(lambda *x: np.concatenate(x, axis=1), *blocks)
        counts = int(np.asarray(warmup_gradients).sum()), int(gradients.sum())
        yield Lap(draws, gradients.shape[1], seconds, waited, *counts)
        began = time.perf_counter()


def draws_of(kernel: Callable, chart: Chart, job: Job, gradients_a_step: int = 1) -> Callable:
    """A block of one chain's draws, where `kernel` makes a BlackJAX sampler from its parameters."""

    def advance(carried: Any) -> Any:
        key, state, parameters = carried
        sampler = kernel(parameters)

        def step(state: Any, key: jax.Array) -> Any:
            state, info = sampler.step(key, state)
            gradients = gradients_a_step * info.num_integration_steps
            return state, (job.kept(chart.place(state.position)[0]), gradients)

        keys = jax.random.split(key, job.length + 1)
        state, block = jax.lax.scan(step, state, keys[1:])
        return (keys[0], state, parameters), block

    return advance


def starts(chart: Chart, count: int) -> Callable[[int], tuple[np.ndarray, np.ndarray]]:
    """From a seed to each chain's raw Threefry key and position, without compiling anything."""

    def start(seed: int) -> tuple[np.ndarray, np.ndarray]:
        rng = np.random.default_rng(seed)
        keys = rng.integers(2**32, size=(count, 2), dtype=np.uint32)
        return keys, chart.start(rng, count).astype(jnp.result_type(float))

    return start
