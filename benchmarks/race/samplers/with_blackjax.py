"""BlackJAX's NUTS on a reparametrisation."""

from collections.abc import Iterator
from typing import Any

import blackjax
import jax
import numpy as np
from blackjax.adaptation.base import get_filter_adapt_info_fn
from blackjax.adaptation.low_rank_adaptation import build_growing_window_schedule

from benchmarks.race.job import DRAWS, WARMUP, Job, Lap, Ready
from benchmarks.race.reparametrisations import Reparametrisation, product
from benchmarks.race.samplers.compiled import Chains, continued, keys


def _adaptation(logdensity: Any, mass: str, rank: int, schedule: str) -> Any:
    kept = {"position", "logdensity", "logdensity_grad"}, {"num_integration_steps"}
    if mass != "low-rank":
        diagonal = {"diagonal": True, "dense": False}[mass]
        info = get_filter_adapt_info_fn(*kept)
        return blackjax.window_adaptation(
            blackjax.nuts, logdensity, diagonal, adaptation_info_fn=info
        )
    nutpie = {"gradient_based_init": True, "schedule_fn": build_growing_window_schedule}
    return blackjax.window_adaptation_low_rank(
        blackjax.nuts,
        logdensity,
        max_rank=rank,
        adaptation_info_fn=get_filter_adapt_info_fn(*kept, {"mu_star"}),
        **{"stan": {}, "nutpie": nutpie}[schedule],
    )


def laps(
    job: Job,
    ready: Ready,
    mass: str,
    layout: str,
    rank: int = 10,
    schedule: str = "stan",
    **coordinates: Any,
) -> Iterator[Lap]:
    chains = Chains(job.chains, layout)
    chart = product(job.target.space(Reparametrisation(**coordinates)))
    logdensity = chart.pull_back(job.target.logdensity)
    adaptation = _adaptation(logdensity, mass, min(rank, chart.size), schedule)

    def warm_up(start: Any) -> Any:
        key, later = jax.random.split(start[0])
        (_, parameters), trace = adaptation.run(key, start[1], WARMUP)
        # The low-rank adaptation would restart at the mean, which for a direction can be near 0.
        state = jax.tree.map(lambda x: x[-1], trace.state)
        return (later, state, parameters), (None, trace.info.num_integration_steps)

    def advance(carried: Any) -> Any:
        key, state, parameters = carried
        kernel = blackjax.nuts(logdensity, **parameters)

        def step(state: Any, key: jax.Array) -> Any:
            state, info = kernel.step(key, state)
            return state, (chart.place(state.position)[0], info.num_integration_steps)

        step_keys = jax.random.split(key, DRAWS + 1)
        state, block = jax.lax.scan(step, state, step_keys[1:])
        return (step_keys[0], state, parameters), block

    rng = np.random.default_rng(job.seed)
    start = chains.put((keys(rng, job.chains), chart.start(rng, job.chains)))
    first = chains.compile(warm_up, start)
    return continued(first, chains.compile(advance, first.out_info[0]), start, ready)
