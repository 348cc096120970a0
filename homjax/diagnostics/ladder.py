"""Whether tempering carried draws from the hottest temperature to the coldest."""

import math

import numpy as np
from jax import Array

from homjax.diagnostics.examination import Examination

LEAST_TRIPS = 40

_DRAWS_A_TRIP = 100  # A run too short for that many may have one trip in this many draws.
_LEAST_SWAP_RATE = 0.05
_FALSE_ALARMS = 0.01
# So many replicas with so many trips each show how regular the trips are.
_ENOUGH_REPLICAS, _ENOUGH_TRIPS = 8, 4


def has_gap(run: Examination) -> Array | bool:
    rates = run.health.swap_rates
    return rates is not None and run.xp.any(rates < _LEAST_SWAP_RATE)


def gap(run: Examination) -> str:
    rates, betas = np.asarray(run.health.swap_rates), run.health.betas
    colder = int(np.nanargmin(rates))
    pair = f"Temperatures {colder} and {colder + 1}"
    if betas is not None:
        pair += f" (β = {betas[colder]:.2g} and {betas[colder + 1]:.2g})"
    return (
        f"{pair} hardly swap: {rates[colder]:.1%} of their tries succeed, so few new modes reach "
        "the draws."
    )


def least_trips(run: Examination) -> float:
    """How many fresh chances to change mode it takes to weigh the modes."""
    return min(LEAST_TRIPS, run.num_chains * run.num_draws / _DRAWS_A_TRIP)


def has_few_trips(run: Examination) -> Array | bool:
    trips = run.health.round_trips
    return trips is not None and trips.sum() < least_trips(run)


def few_trips(run: Examination) -> str:
    return (
        f"Tempering made only {np.sum(np.asarray(run.health.round_trips))} round trips between the "
        "hottest and the coldest temperature, too few to weigh the modes."
    )


def has_stuck_replicas(run: Examination) -> Array | bool:
    """Whether some never travelled, and chance cannot explain it."""
    xp, trips = run.xp, run.health.round_trips
    if trips is None:
        return False
    travelled = trips > 0
    count = xp.maximum(travelled.sum(), 1)
    mean = trips.sum() / count
    variance = xp.sum(travelled * (trips - mean) ** 2) / count
    log_odds = math.log(trips.size / _FALSE_ALARMS)
    # Trips come at least as regularly as a Poisson process's events, and often more so.
    enough = (count >= _ENOUGH_REPLICAS) & (mean >= _ENOUGH_TRIPS)
    regular = enough & (mean**2 > 2 * log_odds * variance)
    return ~travelled.all() & ((mean > log_odds) | regular)


def stuck_replicas(run: Examination) -> str:
    trips = np.asarray(run.health.round_trips)
    return (
        f"{np.sum(trips == 0)} of {trips.size} replicas made no round trip while the others made "
        f"about {np.mean(trips[trips > 0]):.0f} each, so a mode's share may be wrong."
    )
