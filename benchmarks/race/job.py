"""What the race asks of a timed process, and what comes back."""

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from benchmarks.race.targets import Point, Target

DRAWS = 1000
ENOUGH_ESS = 400


@dataclass(frozen=True)
class Job:
    """`length` is the number of warm-up iterations, and of draws in the first lap.

    A job that `stops` ends once it has `ENOUGH_ESS`.
    """

    target: Target
    module: str
    cap: float
    chains: int = 4
    settings: dict[str, Any] = field(default_factory=dict)
    length: int = DRAWS
    stops: bool = False

    def kept(self, point: Point) -> Point:
        """What a JAX sampler stores of a draw. A lattice's points would soon fill the memory."""
        return self.target.functions(point) if self.stops else point

    @property
    def uses_jax(self) -> bool:
        return self.module not in ("with_stan", "with_stanli", "with_nutpie", "with_geosss")


@dataclass(frozen=True)
class Lap:
    """A run so far. A sampler yields one after `job.length` draws a chain, and after each doubling.

    `seconds` includes warm-up and leaves out compilation. `waited` is what a first result adds to
    the time of `prepare`, with all overheads. Gradients are summed over chains. A sampler with its
    own code for the density gives its values as `logdensity`, and its draws as coordinates. One
    that `chose_length` is not credited with the time of draws that it need not have made.
    """

    draws: Point
    length: int
    seconds: float
    waited: float
    warmup_gradients: int
    sampling_gradients: int
    logdensity: np.ndarray | None = None
    chose_length: bool = False


class Capped(Exception):
    """The cap came before any result."""


# A sampler calls this when its timed part begins.
Ready = Callable[[], None]
# What a sampler's `prepare` returns: a function of a seed, a `Ready` and the entrant's options.
Laps = Callable[..., Iterator[Lap]]


class Rerun(NamedTuple):
    output: Any
    size: int
    seconds: float
    waited: float  # the seconds of the first run


def reruns(run: Callable[[int], Any], size: int, ready: Ready) -> Iterator[Rerun]:
    """For a sampler that cannot carry on: timed runs from the start, each of twice the size."""
    waited = None
    while True:
        ready()
        began = time.perf_counter()
        output = run(size)
        seconds = time.perf_counter() - began
        waited = waited or seconds
        yield Rerun(output, size, seconds, waited)
        size *= 2
