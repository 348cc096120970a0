"""NumPyro's NUTS on a reparametrisation. The kernel is scanned directly: `MCMC.run` retraces."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from numpyro.infer import NUTS

from benchmarks.race.job import DRAWS, WARMUP, Job, Lap, Ready
from benchmarks.race.reparametrisations import Reparametrisation, product
from benchmarks.race.samplers.compiled import Chains, continued, keys


def laps(job: Job, ready: Ready, mass: str, layout: str, **coordinates: Any) -> Iterator[Lap]:
    chains = Chains(job.chains, layout)
    chart = product(job.target.space(Reparametrisation(**coordinates)))
    logdensity = chart.pull_back(job.target.logdensity)
    dense = {"diagonal": False, "dense": True}[mass]
    kernel = NUTS(potential_fn=lambda z: -logdensity(z), dense_mass=dense)

    def step(state: Any, _: None) -> Any:
        state = kernel.sample(state, (), {})
        return state, (chart.place(state.z)[0], state.num_steps)

    rng = np.random.default_rng(job.seed)
    start = chains.put((keys(rng, job.chains), chart.start(rng, job.chains)))
    init = chains.compile(lambda start: kernel.init(start[0], WARMUP, start[1], (), {}), start)
    # The kernel adapts during its first WARMUP steps, so one program serves both phases.
    assert WARMUP == DRAWS
    advance = chains.compile(lambda state: jax.lax.scan(step, state, length=DRAWS), init.out_info)
    return continued(lambda start: advance(init(start)), advance, start, ready)
