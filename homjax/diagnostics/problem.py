"""What a check finds."""

import enum
from typing import NamedTuple


class SamplingWarning(UserWarning):
    """The draws may not represent the density."""


class Kind(enum.Enum):
    """What sort of trouble a run is in."""

    FAILURE = enum.auto()
    IMPROPER = enum.auto()
    PRECISION = enum.auto()
    STUCK = enum.auto()
    FROZEN = enum.auto()
    NOT_FINITE = enum.auto()
    DIVERGENCES = enum.auto()
    OUTSIDE = enum.auto()
    RETRIES = enum.auto()
    GAVE_UP = enum.auto()
    STEP_SIZE = enum.auto()
    ENERGY = enum.auto()
    MIXING = enum.auto()
    TAILS = enum.auto()
    MODES = enum.auto()
    RUGGED = enum.auto()
    SWAPS = enum.auto()
    ROUND_TRIPS = enum.auto()
    STUCK_REPLICA = enum.auto()
    TOO_FEW_DRAWS = enum.auto()


class Problem(NamedTuple):
    """A doubt about a run. `text` gives the evidence, and then a cure for its cause."""

    kind: Kind
    text: str


def and_others(name: str, count: int) -> str:
    """The first of `count` names."""
    return name if count == 1 else f"{name} and {count - 1:,} more"
