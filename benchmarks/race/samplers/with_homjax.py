"""homjax, with nothing set but the ESS at which to stop, if there is one."""

import functools
import statistics
import time
import warnings
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

import homjax as hj
from benchmarks.race.job import ENOUGH_ESS, Job, Lap, Laps, Ready, reruns


def _to_target(job: Job, seed: int, ready: Ready) -> Iterator[Lap]:
    """The first call, with its compiling. The race asks for more only if ArviZ finds less."""
    target = job.target

    def sample(ess: int) -> hj.Result:
        options = {"num_chains": job.chains, "target_ess": ess, "keep": job.kept}
        options["init"] = getattr(target, "start", None)
        result = hj.sample(jax.random.key(seed), target.logdensity, target.space(hj), **options)
        return jax.block_until_ready(result)

    for result, _, seconds, waited in reruns(sample, ENOUGH_ESS, ready):
        values = np.asarray(result.draws)
        counts = (int(np.sum(result.num_gradients[phase])) for phase in ("warmup", "sampling"))
        yield Lap(values, values.shape[1], seconds, waited, *counts, chose_length=True)


def prepare(job: Job, jit: bool = False) -> Laps:
    """A direct call traces the density and checks the run's health. Under `jit` it does neither."""
    warnings.simplefilter("ignore", hj.SamplingWarning)  # Chains differ by the models' symmetries.
    if job.stops:
        return functools.partial(_to_target, job)
    logdensity, space = job.target.logdensity, job.target.space(hj)
    options = {"num_chains": job.chains, "num_warmup": job.length}
    options["init"] = getattr(job.target, "start", None)

    def call(key: jax.Array, length: int) -> Any:
        return hj.sample(key, logdensity, space, num_samples=length, **options)

    program = jax.jit(call, static_argnums=1) if jit else call

    def sample(key: jax.Array, length: int) -> Any:
        return jax.block_until_ready(program(key, length))

    # homjax compiles within its first call, so that whole call is its cold start. The timed
    # calls are others, whose time says too little of this one's to give it credit for fewer draws.
    sample(jax.random.key(0), job.length)
    compiled = {job.length}

    def laps(seed: int, ready: Ready) -> Iterator[Lap]:
        length, keys = job.length, list(jax.random.split(jax.random.key(seed), 5))
        while True:
            if length not in compiled:
                sample(jax.random.key(0), length)
                compiled.add(length)
            ready()
            seconds = []
            for key in keys:
                start = time.perf_counter()
                result = sample(key, length)
                seconds.append(time.perf_counter() - start)
                if seconds[0] > 0.2:
                    break
            yield Lap(
                jax.tree.map(np.asarray, result.draws),
                length,
                statistics.median(seconds),
                0.0,
                int(np.asarray(result.num_gradients["warmup"]).sum()),
                int(np.asarray(result.num_gradients["sampling"]).sum()),
                chose_length=True,
            )
            length *= 2

    return laps
