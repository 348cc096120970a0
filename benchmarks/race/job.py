"""What the race asks of a timed process, and what comes back."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from benchmarks.race.targets import Point, Target

WARMUP = DRAWS = 1000

# ArviZ would take minutes over a thousand chains. They are exchangeable, so these stand for all.
SCORED_CHAINS = 32


@dataclass(frozen=True)
class Job:
    target: Target
    module: str
    seed: int
    cap: float
    chains: int = 4
    settings: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Lap:
    """A run so far. A sampler yields one after `DRAWS` draws a chain, and after each doubling.

    `seconds` includes warm-up and leaves out compilation. `first_result` is the wall clock when
    the process first held draws. Gradients are summed over chains.
    """

    draws: Point
    length: int
    seconds: float
    first_result: float
    warmup_gradients: int
    sampling_gradients: int


class Capped(Exception):
    """The cap came before any result. The argument is how many iterations had been made."""


# A sampler calls this when it has compiled everything and its timed part begins.
Ready = Callable[[], None]
