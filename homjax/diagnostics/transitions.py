"""What the sampler's own statistics say: divergences, retries, the step size and the energy."""

import math
import statistics
from collections.abc import Iterator
from typing import Any

import numpy as np

from homjax.diagnostics import tails
from homjax.diagnostics.causes import NON_CENTRED
from homjax.diagnostics.problem import Kind, Problem
from homjax.diagnostics.wording import words

_SMALLEST_STEP = 1e-3  # A learnt mass makes 1 the natural step, whatever the density's scale.
# Retries are exact, and right runs on mild funnels need them in up to 7% of their transitions.
_MANY_RETRIES = 0.1
_LEAST_BFMI = 0.3
_HEALTHY_BFMI = 0.5
_BFMI_DRAWS = 100  # a chain
_FALSE_ALARMS = 0.001


def many_retries(stats: dict, health: dict) -> Any:
    """Whether their share is past the limit by more than the chance of a short run explains."""
    if "retried" not in health or "diverging" not in stats:
        return False
    return health["retried"] > _MANY_RETRIES + 2 * math.sqrt(
        _MANY_RETRIES / stats["diverging"].size
    )


def unstable(stats: dict, health: dict) -> Iterator[Problem]:
    """Divergences, or else so many retries that some region is probably out of their reach too."""
    count, outside = int(np.sum(stats.get("diverging", 0))), int(health.get("outside", 0))
    share = f"{count} of {np.size(stats.get('diverging', 0))} draws had a divergence"
    cure = NON_CENTRED
    if np.mean(stats.get("acceptance_rate", 0)) < 0.98:
        cure = f"Raise {words().acceptance}, to 0.99 say. {cure}"
    if 0 < count <= outside:
        single = "lp" in stats and stats["lp"].dtype == np.float32
        yield Problem(
            Kind.OUTSIDE,
            f"{share} by ending where {words().density} is -inf or NaN, or beyond what floating "
            "point can hold. Such proposals are rejected, which is right if the density is zero "
            f"there. Otherwise mend it{', or switch to float64' if single else ''}.",
        )
    if count > outside:
        text = f"{share}, so a sharply curved region may be under-sampled. {cure}"
        yield Problem(Kind.DIVERGENCES, text)
    elif many_retries(stats, health):
        yield Problem(
            Kind.RETRIES,
            f"{health['retried']:.0%} of the transitions came near a divergence and were retried "
            "with smaller steps. Chains are slow to enter and leave a region that needs so many "
            f"retries, so its share of the draws may be wrong. {cure}",
        )


def collapsed(stats: dict, health: dict) -> Iterator[Problem]:
    """A step size that is far too small, whether or not warm-up gave up because of it."""
    step = float(np.median(stats["step_size"][:, -1])) if "step_size" in stats else np.nan
    tiny = step < _SMALLEST_STEP and "given_mass" not in health
    size = f" to {step:.1g}, where about 1 is usual" if tiny else ""
    cure = (
        f"Look for a jump, a singularity or a funnel in {words().density}, and smooth or "
        "reparametrise it."
    )
    if np.any(health.get("gave_up", False)):
        yield Problem(
            Kind.GAVE_UP,
            f"Warm-up gave up, because the step size collapsed{size}. The rest of the run was cut "
            f"short, so do not use its draws. {cure}",
        )
    elif size or np.any(health.get("capped", False)):
        what = f"has collapsed{size}" if size else "is so small that trajectories stop at max_steps"
        yield Problem(
            Kind.STEP_SIZE,
            f"The step size {what}, so chains move slowly. {cure} If there is none, raise "
            "max_steps and num_warmup.",
        )


def poor_energy(stats: dict) -> Iterator[Problem]:
    """Betancourt's Bayesian fraction of missing information: how far a transition moves energy."""
    if "energy" not in stats or stats["energy"].shape[1] < _BFMI_DRAWS:
        return
    energy = stats["energy"].astype(np.float64)
    (chains, draws), bfmi = energy.shape, np.mean(np.diff(energy) ** 2, 1) / np.var(energy, axis=1)
    # The worst of many short chains is low by chance: log BFMI has a variance of about 10 / draws.
    z = statistics.NormalDist().inv_cdf(_FALSE_ALARMS / chains)
    limit = min(_LEAST_BFMI, _HEALTHY_BFMI * math.exp(z * math.sqrt(10 / draws)))
    if np.any(bfmi < limit) or np.median(bfmi) < _LEAST_BFMI:
        worst = np.nanargmin(bfmi)
        yield Problem(
            Kind.ENERGY,
            f"The energy changes too slowly (BFMI is {bfmi[worst]:.2f} in chain {worst}, where "
            f"{_LEAST_BFMI} is the least to trust), so a neck or a tail may be unexplored. "
            f"{NON_CENTRED} If not, look for heavy tails. {tails.CURE}",
        )
