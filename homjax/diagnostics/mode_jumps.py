"""Whether jumps carried the chains between the modes, and whether those were all the modes."""

import numpy as np
from jax import Array

from homjax.diagnostics.examination import Examination
from homjax.diagnostics.ladder import least_trips

_REAL_SHARE = 0.03


def has_few_crossings(run: Examination) -> Array | bool:
    shares, crossings = run.health.jump_shares, run.health.crossings
    if shares is None or crossings is None:
        return False
    return (shares.sum() - shares.max() > _REAL_SHARE) & (crossings.sum() < least_trips(run))


def few_crossings(run: Examination) -> str:
    count = np.sum(np.asarray(run.health.crossings))
    return f"Only {count} jumps between modes succeeded, too few to weigh them."


def was_still_finding(run: Examination) -> Array:
    return run.flag(run.health.still_finding)


def still_finding(run: Examination) -> str:
    count = np.count_nonzero(np.asarray(run.health.jump_shares))
    return (
        f"The search was still finding new modes when it ended, and jumps reach only the {count} "
        "that it kept, so the shares may be wrong."
    )
