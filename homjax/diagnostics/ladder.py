"""Whether tempering carried draws from the hottest temperature to the coldest."""

import math
from collections.abc import Iterator

import numpy as np

from homjax.diagnostics.problem import Kind, Problem
from homjax.diagnostics.wording import words

_LEAST_TRIPS = 40
_DRAWS_A_TRIP = 100  # A run too short for that many may have one trip in this many draws.
_LEAST_SWAP_RATE = 0.05
_FALSE_ALARMS = 0.01


def more_temperatures(health: dict) -> str:
    """The cure for a ladder that is too coarse, as a clause."""
    count = len(health["betas"]) if "betas" in health else 16
    return f"use more temperatures, as in tempering={2 * count}"


def more_sweeps(health: dict) -> str:
    """The cure for a tempered run that seldom changes mode."""
    return f"Raise {words().longer}. Or {more_temperatures(health)}."


def ladder_problems(unbounded: bool, health: dict, num_draws: int) -> Iterator[Problem]:
    """`num_draws` counts those of all chains."""
    reference = "pass a `reference=` that is close to the density and at least as wide"
    or_reference = f" For factors that are not compact, {reference}." if unbounded else ""
    rates = health.get("swap_rates", np.ones(1))
    if np.any(rates < _LEAST_SWAP_RATE):
        worst = int(np.nanargmin(rates))
        pair = f"Temperatures {worst} and {worst + 1}"
        if "betas" in health:
            pair += " (β = {:.2g} and {:.2g})".format(*health["betas"][worst : worst + 2])
        cure = f"To close the gap, {more_temperatures(health)}.{or_reference}"
        if worst == len(rates) - 1:
            cure += " If the density is zero on most of the space, only a narrower reference helps."
        yield Problem(
            Kind.SWAPS,
            f"{pair} hardly swap: {rates[worst]:.1%} of their tries succeed, so few new modes "
            f"reach the draws. {cure}",
        )
    if "round_trips" not in health:
        return
    trips = health["round_trips"]
    if trips.sum() < min(_LEAST_TRIPS, num_draws / _DRAWS_A_TRIP):
        yield Problem(
            Kind.ROUND_TRIPS,
            f"Tempering made only {trips.sum()} round trips between the hottest and the coldest "
            f"temperature, too few to weigh the modes. {more_sweeps(health)}{or_reference}",
        )
    elif stuck := _stuck_replicas(trips):
        yield Problem(
            Kind.STUCK_REPLICA,
            f"{stuck} of {trips.size} replicas made no round trip while the others made about "
            f"{np.mean(trips[trips > 0]):.0f} each. They are probably stuck in a narrow mode, "
            f"whose share is then wrong. {more_sweeps(health)}{or_reference}",
        )


def _stuck_replicas(trips: np.ndarray) -> int:
    """How many never travelled, if chance cannot explain it."""
    others = trips[trips > 0]
    if not others.size:
        return 0
    surprise, mean = math.log(trips.size / _FALSE_ALARMS), others.mean()
    # Trips come at least as regularly as a Poisson process's events, and often more so.
    regular = others.size >= 8 and mean >= 4 and mean**2 > 2 * surprise * others.var()
    return int(np.sum(trips == 0)) if mean > surprise or regular else 0
