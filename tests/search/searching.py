"""The search alone, which compiles much less than `sample`."""

import jax
import numpy as np

from homjax.sampling.engine import host_for
from homjax.sampling.job import prepare
from homjax.search.effort import effort_for
from homjax.search.stage import landscape, search


def searched(logdensity, space, num_seeds, init=None, quick=False):
    """What it finds with each of some seeds."""
    sizes = {"num_chains": 4, "num_warmup": 1000, "num_samples": 1}
    job, given = prepare(jax.random.key(0), logdensity, space, init=init, **sizes), init is not None
    space = job.settings.space
    land = landscape(host_for(job), space, job.target.logdensity, job.sparsity, given)
    effort, seeds = (
        effort_for(space, land.sparsity, given, 1000, quick),
        np.arange(2 * num_seeds, dtype="u4"),
    )
    with np.errstate(all="ignore"):
        return [search(land, seed, job.init, effort) for seed in seeds.reshape(-1, 2)]
