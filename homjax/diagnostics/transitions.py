"""What the sampler's own statistics say: divergences, retries, the step size and the energy.

Each check is a pair of functions. One says whether a run fails it, and one says so in words.
"""

import math
import statistics

import numpy as np
from jax import Array

from homjax.diagnostics.examination import Examination
from homjax.diagnostics.wording import words

_SMALLEST_STEP = 1e-3  # A learnt mass makes 1 the natural step, whatever the density's scale.
# Retries are exact, and right runs on mild funnels need them in up to 7% of their transitions.
_MANY_RETRIES = 0.1
_LEAST_BFMI = 0.3
_HEALTHY_BFMI = 0.5
_BFMI_DRAWS = 100  # a chain
_FALSE_ALARMS = 0.001


def has_stuck_chains(run: Examination) -> Array | bool:
    return run.health.moved is not None and ~run.health.moved.all()


def stuck_chains(run: Examination) -> str:
    moved = np.asarray(run.health.moved)
    return (
        f"{np.sum(~moved)} of {moved.size} chains are stuck: they never moved, so their draws are "
        "one point repeated."
    )


def has_given_up(run: Examination) -> Array:
    return run.flag(run.health.gave_up)


def given_up(run: Examination) -> str:
    size = f" to {_step_size(run):.1g}, where about 1 is usual" if has_tiny_step(run) else ""
    return (
        f"Warm-up gave up, because the step size collapsed{size}. The rest of the run was cut "
        "short, so do not use its draws."
    )


def has_tiny_step(run: Examination) -> Array | bool:
    if "step_size" not in run.stats or run.health.given_mass is not None:
        return False
    return _step_size(run) < _SMALLEST_STEP


def tiny_step(run: Examination) -> str:
    return f"The step size has collapsed to {_step_size(run):.1g}, where about 1 is usual."


def is_capped(run: Examination) -> Array:
    return run.flag(run.health.capped)


def capped(run: Examination) -> str:
    return "Trajectories are cut short, so some slow direction may be unexplored."


def leaves_support(run: Examination) -> Array:
    """Whether there are divergences, all of which only ended where the density is zero."""
    return (_divergences(run) > 0) & ~has_divergences(run)


def left_support(run: Examination) -> str:
    return (
        f"{_share_diverging(run)} by ending where {words().density} is -inf or NaN, or beyond "
        "what floating point can hold."
    )


def has_divergences(run: Examination) -> Array:
    outside = 0 if run.health.outside is None else run.health.outside
    return _divergences(run) > outside


def divergences(run: Examination) -> str:
    return f"{_share_diverging(run)}, so some region may have too few draws."


def has_many_retries(run: Examination) -> Array | bool:
    """Whether their share is past the limit by more than the chance of a short run explains."""
    if run.health.retried is None or "diverging" not in run.stats:
        return False
    chance = 2 * math.sqrt(_MANY_RETRIES / run.stats["diverging"].size)
    return run.health.retried > _MANY_RETRIES + chance


def many_retries(run: Examination) -> str:
    return (
        f"{run.health.retried:.0%} of the transitions came near a divergence and were retried with "
        "smaller steps, so some region may have too few draws."
    )


def has_slow_energy(run: Examination) -> Array | bool:
    if "energy" not in run.stats or run.num_draws < _BFMI_DRAWS:
        return False
    bfmi = _bfmi(run)
    # The worst of many short chains is low by chance: log BFMI has a variance of about 10 / draws.
    z = statistics.NormalDist().inv_cdf(_FALSE_ALARMS / run.num_chains)
    least = min(_LEAST_BFMI, _HEALTHY_BFMI * math.exp(z * math.sqrt(10 / run.num_draws)))
    most_are_low = 2 * run.xp.sum(bfmi < _LEAST_BFMI) > run.num_chains
    return run.xp.any(bfmi < least) | most_are_low


def slow_energy(run: Examination) -> str:
    bfmi = _bfmi(run)
    worst = np.nanargmin(bfmi)
    return (
        f"The energy changes too slowly (BFMI is {bfmi[worst]:.2f} in chain {worst}, where "
        f"{_LEAST_BFMI} is the least to trust), so some region may be unexplored."
    )


def _step_size(run: Examination) -> Array:
    return run.stats["step_size"][:, -1].max()


def _divergences(run: Examination) -> Array:
    return run.xp.sum(run.stats.get("diverging", 0))


def _share_diverging(run: Examination) -> str:
    return f"{_divergences(run)} of {run.stats['diverging'].size} draws had a divergence"


def _bfmi(run: Examination) -> Array:
    """Betancourt's Bayesian fraction of missing information of each chain."""
    energy = run.stats["energy"].astype(float)
    energy = energy - energy[:, :1]
    return run.xp.mean(run.xp.diff(energy) ** 2, axis=1) / energy.var(axis=1)
