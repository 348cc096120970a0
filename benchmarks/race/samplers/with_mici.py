"""Mici's constrained HMC, with dynamic trajectory lengths."""

import time
from collections.abc import Iterator
from typing import Any

import jax
import mici
import numpy as np

from benchmarks.race.constraints import Orthonormality
from benchmarks.race.job import DRAWS, WARMUP, Capped, Job, Lap, Ready
from benchmarks.race.reparametrisations import Embedding, product

METRICS = {
    "identity": [],
    "diagonal": [mici.adapters.OnlineVarianceMetricAdapter()],
    "dense": [mici.adapters.OnlineCovarianceMetricAdapter()],
}


def laps(job: Job, ready: Ready, metric: str) -> Iterator[Lap]:
    rng = np.random.default_rng(job.seed)
    chart = product(job.target.space(Embedding()))
    constraint = Orthonormality(chart.frames, chart.size)
    states = [constraint.project(z) for z in chart.start(rng, job.chains)]
    logdensity = chart.pull_back(job.target.logdensity)
    compiled = jax.jit(jax.value_and_grad(lambda z: -logdensity(z))).lower(states[0]).compile()
    block = jax.ShapeDtypeStruct((job.chains, DRAWS, chart.size), float)
    place = jax.jit(jax.vmap(jax.vmap(lambda z: chart.place(z)[0]))).lower(block).compile()
    gradients = iterations = 0

    def gradient_and_value(z: np.ndarray) -> tuple[np.ndarray, float]:
        nonlocal gradients
        gradients += 1
        if first_result is None and time.perf_counter() - began > job.cap:
            raise Capped(iterations)
        value, gradient = compiled(z)
        return np.asarray(gradient), float(value)

    def trace(state: Any) -> dict[str, np.ndarray]:
        nonlocal iterations
        iterations += 1
        return {"z": state.pos}

    system = mici.systems.DenseConstrainedEuclideanMetricSystem(
        lambda z: gradient_and_value(z)[1],
        constraint.value,
        grad_neg_log_dens=gradient_and_value,
        jacob_constr=constraint.jacobian,
        mhp_constr=constraint.hessian_product,
        # Mici's Hausdorff measure follows the metric. Conditioning on the constraint does not.
        dens_wrt_hausdorff=metric == "identity",
    )
    integrator = mici.integrators.ConstrainedLeapfrogIntegrator(system)
    sampler = mici.samplers.DynamicMultinomialHMC(system, integrator, rng)
    adapters = [mici.adapters.DualAveragingStepSizeAdapter(), *METRICS[metric]]
    options = {"trace_funcs": [trace], "trace_warm_up": True, "display_progress": False}

    ready()
    blocks: list[np.ndarray] = []
    began, seconds, first_result = time.perf_counter(), 0.0, None
    states = sampler.sample_chains(WARMUP, 0, states, adapters=adapters, **options).final_states
    warmup_gradients = gradients
    while True:
        for _ in range(max(1, len(blocks))):
            states, traces, _ = sampler.sample_chains(0, DRAWS, states, adapters=[], **options)
            blocks.append(np.stack(traces["z"]))
        seconds += time.perf_counter() - began
        first_result = first_result or time.time()
        draws = jax.tree.map(lambda *x: np.concatenate(x, axis=1), *map(place, blocks))
        counts = warmup_gradients, gradients - warmup_gradients
        yield Lap(draws, DRAWS * len(blocks), seconds, first_result, *counts)
        began = time.perf_counter()
