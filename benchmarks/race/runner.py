"""One run of one sampler on one target, as a record for the raw results."""

from collections.abc import Callable
from functools import cache
from typing import Any

import jax
import numpy as np

from benchmarks.race.job import Capped, Job, Lap
from benchmarks.race.processes import Processes
from benchmarks.race.reparametrisations import chart_of
from benchmarks.race.scoring import cold_start, score
from benchmarks.race.targets import Point, Target, scored_functions

# A run grows this long only if it mixes slowly, and then thinning costs it no ESS to speak of.
SCORED_DRAWS = 8000
# Stan prints eight figures of a log density that can be 10,000.
MAX_DENSITY_GAP = 0.01


@cache
def _placement(target: Target, **coordinates: Any) -> Callable:
    chart = chart_of(target, **coordinates)
    density = chart.pull_back(target.logdensity)

    def chain(z: jax.Array) -> tuple:
        return jax.lax.map(lambda z: (chart.place(z)[0], density(z)), z, batch_size=250)

    return jax.jit(lambda z: jax.lax.map(chain, z))


def points(job: Job, lap: Lap) -> tuple[Point, float]:
    """The draws to score, and the spread of the sampler's own log density less the race's."""
    every = max(1, lap.length // SCORED_DRAWS)
    draws = jax.tree.map(lambda x: x[:, ::every].astype(np.result_type(x, float)), lap.draws)
    if lap.logdensity is None:
        return draws, 0.0
    draws, logdensity = _placement(job.target, **job.settings)(draws)
    return draws, float(np.ptp(lap.logdensity[:, ::every] - logdensity))


def run(workers: Processes, seed: int, options: dict, reference: dict | None) -> dict[str, Any]:
    """Double the draws until they suffice or the next doubling would pass the cap.

    `status` is "ok", "wrong" (mixed, but off the true means), "unmixed" (still too few at the
    cap), "capped" (no result by the cap), "mismatched" (the sampler's own code for the density is
    not the race's) or "failed" (the process died).
    """
    job, outcome, first = workers.job, None, None
    try:
        workers.begin(seed, options)
        while True:
            lap, compilations, cpu_seconds = workers.lap()
            first = first or lap
            draws, gap = points(job, lap)
            if not gap < MAX_DENSITY_GAP:
                return {"status": "mismatched", "density_gap": gap}
            is_scored = job.stops and lap.logdensity is None
            values = draws if is_scored else scored_functions(job.target, draws)
            result = score(values, reference)
            gradients = lap.warmup_gradients + lap.sampling_gradients
            sampling = lap.seconds * lap.sampling_gradients / gradients
            ess, waited = result.ess, workers.prepared() + lap.waited
            cold = cold_start(waited, sampling / lap.length, ess / lap.length, first.length)
            cold = max(cold, waited) if lap.chose_length else cold
            done = result.enough if job.stops else result.mixed
            outcome = {
                "status": "unmixed" if not done else "ok" if result.agrees else "wrong",
                "draws": lap.length,
                "ess": ess,
                "rhat": result.rhat,
                "z": result.z,
                "density_gap": gap,
                "seconds": lap.seconds,
                "last_lap_cpu_seconds": cpu_seconds,
                "first_result_seconds": waited,
                "cold_seconds": cold,
                "warmup_gradients": lap.warmup_gradients,
                "sampling_gradients": lap.sampling_gradients,
                "timed_compilations": compilations,
            }
            if done or lap.seconds + sampling > job.cap or lap.length >= 512 * job.length:
                return outcome
            workers.double()
    except (EOFError, ConnectionError):
        workers.close()
        return {"status": "failed"}
    except Capped:
        return outcome or {"status": "capped"}
