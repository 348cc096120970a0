"""nutpie's NUTS on a PyMC model compiled by numba, with its own default warm-up."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import nutpie
import pyarrow
import pymc

from benchmarks.race.job import Capped, Job, Lap, Laps, Ready, reruns
from benchmarks.race.reparametrisations import chart_of
from benchmarks.race.samplers.pytensor_densities import logdensity


def _column(batches: list[Any], name: str) -> np.ndarray:
    columns = (pyarrow.record_batch(batch).column(name) for batch in batches)
    return np.stack([np.stack(column.to_numpy(zero_copy_only=False)) for column in columns])


def prepare(job: Job, **coordinates: Any) -> Laps:
    chart = chart_of(job.target, **coordinates)
    with pymc.Model() as model:
        z = pymc.Flat("z", shape=chart.size)
        pymc.Potential("density", logdensity(job.target, z, coordinates.get("shell")))
    compiled = replace(
        nutpie.compile_pymc_model(model),
        initial_point_func=lambda seed: chart.start(np.random.default_rng(seed), 1)[0],
    )

    def laps(seed: int, ready: Ready, mass: str) -> Iterator[Lap]:
        def sample(length: int) -> Any:
            sampler = nutpie.sample(
                compiled,
                draws=length,
                chains=job.chains,
                seed=seed + 1,
                adaptation={"diagonal": "diag", "low-rank": "low_rank"}[mass],
                progress_bar=False,
                return_raw_trace=True,
                blocking=False,
            )
            try:
                return sampler.wait(timeout=job.cap)
            except TimeoutError:
                sampler.cancel()
                raise Capped from None

        for trace, length, seconds, waited in reruns(sample, job.length, ready):
            draws, statistics = trace.get_arrow_trace()
            z, steps = _column(draws, "z"), _column(statistics, "n_steps")
            counts = int(steps[:, :-length].sum()), int(steps[:, -length:].sum())
            values = _column(statistics, "logp")[:, -length:]
            yield Lap(z[:, -length:], length, seconds, waited, *counts, values)

    return laps
