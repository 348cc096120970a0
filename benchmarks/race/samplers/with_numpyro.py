"""NumPyro's NUTS on a reparametrisation. The kernel is scanned directly: `MCMC.run` retraces."""

from typing import Any

import jax
from numpyro.infer import NUTS

from benchmarks.race.job import Job, Laps
from benchmarks.race.reparametrisations import chart_of
from benchmarks.race.samplers.compiled import Chains, continued, starts


def prepare(job: Job, mass: str, layout: str, **coordinates: Any) -> Laps:
    chains = Chains(job.chains, layout)
    chart = chart_of(job.target, **coordinates)
    logdensity = chart.pull_back(job.target.logdensity)
    dense = {"identity": False, "diagonal": False, "dense": True}[mass]
    kernel = NUTS(
        potential_fn=lambda z: -logdensity(z),
        dense_mass=dense,
        adapt_mass_matrix=mass != "identity",
    )

    def step(state: Any, _: None) -> Any:
        state = kernel.sample(state, (), {})
        return state, (job.kept(chart.place(state.z)[0]), state.num_steps)

    start, length = starts(chart, job.chains), job.length
    init = chains.compile(lambda s: kernel.init(s[0], length, s[1], (), {}), chains.put(start(0)))
    # The kernel adapts during its first `length` steps, so one program serves both phases.
    advance = chains.compile(lambda state: jax.lax.scan(step, state, length=length), init.out_info)
    return lambda seed, ready: continued(
        lambda s: advance(init(s)), advance, chains.put(start(seed)), ready
    )
