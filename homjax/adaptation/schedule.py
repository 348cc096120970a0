"""A run's iterations: warm-up in windows, between which the mass is refitted, and then draws."""

import itertools
from typing import Any, NamedTuple

import numpy as np

_YES, _NO = np.True_, np.False_  # which `~` negates, as it does JAX's
_FIRST_WINDOW = 10
_GROWTH = 1.6
_LAST_REFIT = 0.65  # of warm-up; the rest tunes the step size and the length for the final mass
_FIRST_LENGTH = 0.1  # of warm-up; before it, chains have no spread by which to judge a length
_FINAL_TRANSITIONS = 480  # of all chains, which tune the step size of a run that has settled


class Window(NamedTuple):
    """Iterations `start` to `stop`, with at most `max_steps` steps each."""

    start: Any
    stop: Any
    max_steps: Any
    tunes_length: Any
    refits: Any  # whether the mass is refitted at its end
    needed: Any  # whether a run that has settled, or given up, still takes it
    goes_on: Any = _NO  # whether the next window, if it is taken, carries on this one's averages


class Segment(NamedTuple):
    """What the loop runs at a time: `draws` times `thin` iterations, from `first` on."""

    first: Any
    draws: Any
    thin: Any
    max_steps: Any
    tunes: Any
    tunes_length: Any
    final: Any  # whether the mass will not change again
    repeat: Any = 0  # which of an iteration's transitions this is; the loop fills it in


class Schedule(NamedTuple):
    num_warmup: int
    num_samples: int
    thin: int
    max_steps: int
    num_chains: int

    @property
    def num_iterations(self) -> int:
        return self.num_warmup + self.num_samples * self.thin

    @property
    def windows(self) -> list[Window]:
        """Windows that grow geometrically, as does their allowance of steps.

        A few steps show the curvature, so long trajectories under a bad mass would be wasted.
        """
        ends, end = list[int](), _LAST_REFIT * self.num_warmup
        while end >= _FIRST_WINDOW - 1:
            ends.insert(0, round(end))
            end /= _GROWTH
        early = [
            Window(
                a,
                b,
                min(self.max_steps, max(3, b // 5)),
                b > _FIRST_LENGTH * self.num_warmup,
                _YES,
                _NO,
            )
            for a, b in itertools.pairwise([0, *ends])
        ]
        start = ends[-1] if ends else 0
        least = min(max(_FINAL_TRANSITIONS // self.num_chains, _FIRST_WINDOW), 200)
        # The rest is a window of its own only if it is long enough to tune better.
        middle = start + least if start + 2 * least <= self.num_warmup else self.num_warmup
        final = (
            Window(
                start, middle, self.max_steps, _YES, _NO, _YES, np.bool_(middle < self.num_warmup)
            ),
            Window(middle, self.num_warmup, self.max_steps, _YES, _NO, _NO),
        )
        return [window for window in (*early, *final) if window.stop > window.start]

    def warming(self, window: Window, first: int, iterations: int) -> Segment:
        """Some iterations of a window."""
        return Segment(
            first, iterations, 1, window.max_steps, 1, window.tunes_length, not window.refits
        )

    def drawing(self, first_draw: int, draws: int) -> Segment:
        """Some draws."""
        first = self.num_warmup + first_draw * self.thin
        return Segment(first, draws, self.thin, self.max_steps, 0, 0, 1)

    def draws_by(self, iteration: int) -> int:
        """How many draws are finished at an iteration."""
        return max(0, iteration - self.num_warmup) // self.thin
