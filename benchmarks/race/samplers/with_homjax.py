"""homjax, with nothing set."""

import statistics
import time
import warnings
from collections.abc import Iterator
from functools import partial

import jax
import numpy as np

import homjax as hj
from benchmarks.race.job import DRAWS, SCORED_CHAINS, WARMUP, Job, Lap, Ready


def laps(job: Job, ready: Ready) -> Iterator[Lap]:
    warnings.simplefilter("ignore", hj.SamplingWarning)  # Chains differ by the models' symmetries.
    logdensity, space = job.target.logdensity, job.target.space(hj)
    sample = partial(hj.sample, num_chains=job.chains, num_warmup=WARMUP)
    length, first_result = DRAWS, None
    while True:
        jax.block_until_ready(
            sample(jax.random.key(job.seed), logdensity, space, num_samples=length)
        )
        first_result = first_result or time.time()
        keys = list(jax.random.split(jax.random.key(job.seed), 5))
        ready()
        seconds = []
        for key in keys:
            start = time.perf_counter()
            result = jax.block_until_ready(sample(key, logdensity, space, num_samples=length))
            seconds.append(time.perf_counter() - start)
            if seconds[0] > 0.2:
                break
        yield Lap(
            jax.tree.map(lambda x: np.asarray(x)[:SCORED_CHAINS], result.draws),
            length,
            statistics.median(seconds),
            first_result,
            int(np.asarray(result.num_gradients["warmup"]).sum()),
            int(np.asarray(result.num_gradients["sampling"]).sum()),
        )
        length *= 2
