"""What a check finds."""

import enum
from typing import NamedTuple


class SamplingWarning(UserWarning):
    """The draws may not represent the density."""


class Symptom(enum.Enum):
    """Which check a run has failed."""

    FAILURE = enum.auto()
    COARSE_DENSITY = enum.auto()
    STUCK = enum.auto()
    GAVE_UP = enum.auto()
    STEP_SIZE = enum.auto()
    CAPPED = enum.auto()
    FROZEN = enum.auto()
    OUTSIDE = enum.auto()
    DIVERGENCES = enum.auto()
    RETRIES = enum.auto()
    ENERGY = enum.auto()
    SWAPS = enum.auto()
    ROUND_TRIPS = enum.auto()
    STUCK_REPLICA = enum.auto()
    CROSSINGS = enum.auto()
    NOT_FINITE = enum.auto()
    NO_EQUILIBRIUM = enum.auto()
    MIXING = enum.auto()
    SHORT_OF_TARGET = enum.auto()
    TAILS = enum.auto()
    MISSED_MODES = enum.auto()
    STILL_FINDING = enum.auto()
    RUGGED = enum.auto()


class Problem(NamedTuple):
    """One warning: some symptoms, their one likeliest cause, and its cure.

    Attributes:
        cause: The name of the function in `causes.py` that explained them.
        text: All of it in words.
    """

    symptoms: tuple[Symptom, ...]
    cause: str
    text: str


def and_others(name: str, count: int) -> str:
    """The first of `count` names."""
    return name if count == 1 else f"{name} and {count - 1:,} more"
