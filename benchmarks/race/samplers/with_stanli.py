"""stanli, which interprets the programs in `benchmarks/race/stan` and runs Stan's NUTS on them."""

import os
from collections.abc import Iterator
from typing import Any

import numpy as np
import stanli

from benchmarks.race.job import Job, Lap, Laps, Ready, reruns
from benchmarks.race.reparametrisations import chart_of
from benchmarks.race.samplers.stan_programs import PROGRAMS, data, program


def prepare(job: Job, **coordinates: Any) -> Laps:
    source = str(PROGRAMS / program(job.target))
    model = stanli.Model(stan_file=source, data=data(job.target, coordinates.get("shell")))
    # Uniform, with the deviation that the other peers start from.
    radius = 3**0.5 * chart_of(job.target, **coordinates).spread

    def laps(seed: int, ready: Ready, mass: str) -> Iterator[Lap]:
        def sample(length: int) -> Any:
            return model.sample(
                chains=job.chains,
                parallel_chains=min(job.chains, os.cpu_count() or 1),
                seed=seed + 1,
                warmup=job.length,
                samples=length,
                save_warmup=True,
                init_radius=radius,
                metric={"diagonal": "diag_e", "dense": "dense_e"}[mass],
                refresh=0,
            )

        for fit, length, seconds, waited in reruns(sample, job.length, ready):
            steps, values = (fit[name].reshape(job.chains, -1) for name in ("n_leapfrog__", "lp__"))
            counts = (int(np.sum(part)) for part in np.split(steps, [job.length], axis=1))
            z = fit.draws()[:, job.length :]
            yield Lap(z, length, seconds, waited, *counts, values[:, job.length :])

    return laps
