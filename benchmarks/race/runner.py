"""One run of one sampler on one target, as a record for the raw results."""

from typing import Any

import jax

from benchmarks.race.job import DRAWS, Capped, Job
from benchmarks.race.processes import Processes
from benchmarks.race.scoring import cold_start, score
from benchmarks.race.targets import scored_functions

# A run grows this long only if it mixes slowly, and then thinning costs it no ESS to speak of.
SCORED_DRAWS = 8000


def run(job: Job, processes: int, reference: dict | None) -> dict[str, Any]:
    """Double the draws until R-hat passes or the next doubling would pass the cap.

    `status` is "ok", "wrong" (mixed, but off the reference), "unmixed" (R-hat still fails at the
    cap), "capped" (no result by the cap) or "failed" (the process died).
    """
    with Processes(job, processes) as workers:
        while True:
            try:
                lap, compilations = workers.lap()
            except (EOFError, ConnectionError):
                return {"status": "failed"}
            except Capped as capped:
                # At best, every iteration is an effective draw.
                made = min(capped.args[0] or job.chains * DRAWS, job.chains * DRAWS)
                return {"status": "capped", "ess_a_second_bound": made / job.cap}
            every = max(1, lap.length // SCORED_DRAWS)
            thinned = jax.tree.map(lambda x, every=every: x[:, ::every], lap.draws)
            values = scored_functions(job.target, thinned)
            result = score(values, reference)
            gradients = lap.warmup_gradients + lap.sampling_gradients
            sampling = lap.seconds * lap.sampling_gradients / gradients
            if result.mixed or lap.seconds + sampling > job.cap or lap.length >= 512 * DRAWS:
                break
            workers.double()

    ess = result.ess * job.chains / len(values)
    waited = lap.first_result - workers.started
    return {
        "status": "unmixed" if not result.mixed else "ok" if result.agrees else "wrong",
        "draws": lap.length,
        "ess": ess,
        "rhat": result.rhat,
        "z": result.z,
        "seconds": lap.seconds,
        "first_result_seconds": waited,
        "cold_seconds": cold_start(waited, sampling / lap.length, ess / lap.length, DRAWS),
        "warmup_gradients": lap.warmup_gradients,
        "sampling_gradients": lap.sampling_gradients,
        "timed_compilations": compilations,
    }
