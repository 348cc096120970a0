"""Mici's constrained HMC, with dynamic trajectory lengths."""

import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import mici
import numpy as np

from benchmarks.race.constraints import Orthonormality
from benchmarks.race.job import Capped, Job, Lap, Laps, Ready
from benchmarks.race.reparametrisations import Chart, Embedding, product

METRICS = {
    "identity": [],
    "diagonal": [mici.adapters.OnlineVarianceMetricAdapter()],
    "dense": [mici.adapters.OnlineCovarianceMetricAdapter()],
}


def prepare(job: Job, metric: str) -> Laps:
    chart = product(job.target.space(Embedding()))
    logdensity = chart.pull_back(job.target.logdensity)
    point = jax.ShapeDtypeStruct((chart.size,), float)
    compiled = jax.jit(jax.value_and_grad(lambda z: -logdensity(z))).lower(point).compile()
    block = jax.ShapeDtypeStruct((job.chains, job.length, chart.size), float)
    place = jax.jit(jax.vmap(jax.vmap(lambda z: chart.place(z)[0]))).lower(block).compile()
    return partial(laps, job, metric, chart, compiled, place)


def laps(
    job: Job,
    metric: str,
    chart: Chart,
    compiled: Callable,
    place: Callable,
    seed: int,
    ready: Ready,
) -> Iterator[Lap]:
    rng = np.random.default_rng(seed)
    constraint = Orthonormality(chart.frames, chart.size)
    states = [constraint.project(z) for z in chart.start(rng, job.chains)]
    gradients = 0

    def gradient_and_value(z: np.ndarray) -> tuple[np.ndarray, float]:
        nonlocal gradients
        gradients += 1
        if waited is None and time.perf_counter() - began > job.cap:
            raise Capped
        value, gradient = compiled(z)
        return np.asarray(gradient), float(value)

    def trace(state: Any) -> dict[str, np.ndarray]:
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
    options = {"trace_funcs": [trace], "display_progress": False}

    ready()
    blocks: list[np.ndarray] = []
    began, seconds, waited = time.perf_counter(), 0.0, None
    states = sampler.sample_chains(job.length, 0, states, adapters=adapters, **options).final_states
    warmup_gradients = gradients
    while True:
        for _ in range(max(1, len(blocks))):
            states, traces, _ = sampler.sample_chains(0, job.length, states, adapters=[], **options)
            blocks.append(np.stack(traces["z"]))
        seconds += time.perf_counter() - began
        waited = waited or seconds
        draws = jax.tree.map(lambda *x: np.concatenate(x, axis=1), *map(place, blocks))
        counts = warmup_gradients, gradients - warmup_gradients
        yield Lap(draws, job.length * len(blocks), seconds, waited, *counts)
        began = time.perf_counter()
