"""Means of the scored functions, found without homjax.

`python -m benchmarks.race.references [target ...]` makes them again; a changed target needs that.
"""

import json
import sys
from pathlib import Path
from typing import Any

import jax
import numpy as np

from benchmarks.race import exact, gauge
from benchmarks.race.costly import Epidemic, Lattice
from benchmarks.race.entrants import entrants
from benchmarks.race.field import Field
from benchmarks.race.job import DRAWS, Job
from benchmarks.race.laplace import laplace_chains
from benchmarks.race.pose_graph import PoseGraph
from benchmarks.race.processes import Processes
from benchmarks.race.scoring import moments, score
from benchmarks.race.targets import TARGETS, Bingham, Pose, scored_functions

PATH = Path(__file__).with_name("references.json")
EXACT_DRAWS = 400_000
DOUBLINGS = 4
# The sampler, its warm-up and the doublings, where the usual ones would take very long.
COSTLY_RUNS = {
    "single-index": ("numpyro-dense", 250, 1),
    "large-network": ("numpyro-diagonal", 250, 1),
}
SEED = 1000  # Apart from the race's seeds, so that no run is compared with itself.


def _independent(target: Bingham | Pose) -> dict[str, Any]:
    rng = np.random.default_rng(SEED)
    draws = (
        exact.pose_draws(rng, target, EXACT_DRAWS)
        if isinstance(target, Pose)
        else exact.bingham_draws(rng, target.A, EXACT_DRAWS)
    )
    values = scored_functions(target, jax.tree.map(lambda x: x[None], draws))[0]
    return {
        "method": f"{EXACT_DRAWS:,} exact draws by rejection",
        "mean": values.mean(0).tolist(),
        "error": (values.std(0) / np.sqrt(EXACT_DRAWS)).tolist(),
    }


def _long_run(
    name: str, sampler: str = "numpyro-diagonal", length: int = DRAWS, doublings: int = DOUBLINGS
) -> dict[str, Any]:
    target, entrant = TARGETS[name](), entrants(name)[sampler]
    job = Job(target, entrant.module, 3600, settings=entrant.settings, length=length)
    with Processes(job) as workers:
        workers.begin(SEED, entrant.options)
        lap, *_ = workers.lap()
        for _ in range(doublings):
            workers.double()
            lap, *_ = workers.lap()
    values = scored_functions(target, lap.draws)
    result = score(values, None)
    if not result.mixed:
        raise RuntimeError(f"The reference for {name} has R-hat {result.rhat}. Raise DOUBLINGS.")
    method = (
        f"4 × {lap.length:,} draws of {sampler}, ESS {result.ess:,.0f}, R-hat {result.rhat:.4f}"
    )
    return {"method": method, **moments(values)}


def reference(name: str) -> dict[str, Any]:
    target = TARGETS[name]()
    if isinstance(target, Field):
        mean = exact.field_means(target).tolist()
        return {"method": "quadrature over the noises", "mean": mean, "error": [0.0] * len(mean)}
    if isinstance(target, PoseGraph):
        values, accepted = laplace_chains(np.random.default_rng(SEED), target, 16, 1000)
        ess = score(values, None).ess
        method = f"HMC with the Hessian as its mass, {accepted:.0%} accepted, ESS {ess:,.0f}"
        return {"method": method, **moments(values)}
    if isinstance(target, Epidemic):
        mean = exact.epidemic_means(target).tolist()
        return {"method": "quadrature, with SciPy's solver", "mean": mean, "error": [0.0] * 2}
    if isinstance(target, Lattice):
        values = gauge.plaquettes(np.random.default_rng(SEED), target, chains=4, sweeps=1500)
        method = f"Metropolis updates of single links, ESS {score(values, None).ess:,.0f}"
        return {"method": method, **moments(values)}
    if name in COSTLY_RUNS:
        return _long_run(name, *COSTLY_RUNS[name])
    return _independent(target) if isinstance(target, Bingham | Pose) else _long_run(name)


def stored() -> dict[str, Any]:
    return json.loads(PATH.read_text()) if PATH.exists() else {}


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_platforms", "cpu")
    for name in sys.argv[1:] or TARGETS:
        PATH.write_text(json.dumps(stored() | {name: reference(name)}, indent=1) + "\n")
