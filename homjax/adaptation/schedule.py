"""A run's iterations: warm-up in windows, between which the mass is refitted, and then draws.

The records here hold plain numbers. A compiled program gets each field as an array.
"""

import itertools
from typing import NamedTuple

import numpy as np

_YES, _NO = np.True_, np.False_  # which `~` negates, as it does JAX's
_FIRST_WINDOW = 10
_GROWTH = 1.6
_LAST_REFIT = 0.65  # of warm-up; the rest tunes the step size and the length for the final mass
_FIRST_LENGTH = 0.1  # of warm-up; before it, chains have no spread by which to judge a length
_FINAL_TRANSITIONS = 480  # of all chains, which tune the step size of a run that has settled
_TRIAL_TRANSITIONS = 120  # the same for a run that is ready
_LONGEST_FINAL = 200  # iterations
# A window that refits allows one step for so many iterations of warm-up, and at least so many.
_ITERATIONS_A_STEP, _LEAST_STEPS = 5, 3


class Window(NamedTuple):
    """Iterations `start` to `stop`, with at most `max_steps` steps each."""

    start: int
    stop: int
    max_steps: int
    tunes_length: np.bool_ = _NO
    refits: np.bool_ = _NO  # whether the mass is refitted at its end
    needed: np.bool_ = _YES  # whether a run that has settled, or given up, still takes it
    goes_on: np.bool_ = _NO  # whether the next window, if it is taken, carries on its averages
    before_final: np.bool_ = _NO  # whether another follows, under a mass that will not change
    brief: np.bool_ = _NO  # whether its warm-up is to end as soon as the evidence allows
    trial: np.bool_ = _NO  # whether it is the last of a run that is ready, and taken by no other


class Segment(NamedTuple):
    """What the loop runs at a time: `draws` times `thin` iterations, from `first` on."""

    first: int
    draws: int
    thin: int
    max_steps: int
    tunes: np.bool_
    tunes_length: np.bool_
    final: np.bool_  # whether the mass will not change again

    @classmethod
    def drawing(cls, first: int, draws: int, thin: int, max_steps: int) -> "Segment":
        return cls(first, draws, thin, max_steps, tunes=_NO, tunes_length=_NO, final=_YES)

    @property
    def stop(self) -> int:
        return self.first + self.draws * self.thin


class Schedule(NamedTuple):
    num_warmup: int
    num_samples: int
    thin: int
    max_steps: int
    num_chains: int
    brief: bool = False  # as for a `Window`

    @property
    def num_iterations(self) -> int:
        return self.num_warmup + self.num_samples * self.thin

    @property
    def windows(self) -> list[Window]:
        refitting = self._refitting_windows()
        start = refitting[-1].stop if refitting else 0
        trial = self._trial_window(start)
        windows = [*refitting, trial, *self._final_windows(trial.stop)]
        brief = np.bool_(trial.stop > trial.start)
        return [window._replace(brief=brief) for window in windows if window.stop > window.start]

    def _refitting_windows(self) -> list[Window]:
        """They grow geometrically, as does their allowance of steps.

        A few steps show the curvature, so long trajectories under a bad mass would be wasted.
        """
        stops, stop = list[int](), _LAST_REFIT * self.num_warmup
        while stop >= _FIRST_WINDOW - 1:
            stops.insert(0, round(stop))
            stop /= _GROWTH
        return [
            Window(
                start,
                stop,
                max_steps=min(self.max_steps, max(_LEAST_STEPS, stop // _ITERATIONS_A_STEP)),
                tunes_length=np.bool_(stop > _FIRST_LENGTH * self.num_warmup),
                refits=_YES,
                needed=_NO,
                before_final=np.bool_(stop == stops[-1]),
            )
            for start, stop in itertools.pairwise([0, *stops])
        ]

    def _trial_window(self, start: int) -> Window:
        """It is empty unless warm-up is to be brief, and has iterations to spare."""
        length = max(_TRIAL_TRANSITIONS // self.num_chains, _FIRST_WINDOW)
        stop = start + length if self.brief and start + 3 * length <= self.num_warmup else start
        return Window(start, stop, self.max_steps, tunes_length=_YES, needed=_NO, trial=_YES)

    def _final_windows(self, start: int) -> list[Window]:
        """One that every run takes, and the rest, if that is long enough to tune better."""
        least = min(max(_FINAL_TRANSITIONS // self.num_chains, _FIRST_WINDOW), _LONGEST_FINAL)
        if start + 2 * least > self.num_warmup:
            return [Window(start, self.num_warmup, self.max_steps, tunes_length=_YES)]
        first = Window(start, start + least, self.max_steps, tunes_length=_YES)
        rest = first._replace(start=first.stop, stop=self.num_warmup, needed=_NO)
        return [first._replace(goes_on=_YES, before_final=_YES), rest]

    def warming(self, window: Window, first: int, iterations: int) -> Segment:
        """Some iterations of a window."""
        return Segment(
            first,
            draws=iterations,
            thin=1,
            max_steps=window.max_steps,
            tunes=_YES,
            tunes_length=window.tunes_length,
            final=~window.refits,
        )

    def drawing(self, first_draw: int, draws: int) -> Segment:
        """Some draws."""
        first = self.num_warmup + first_draw * self.thin
        return Segment.drawing(first, draws, self.thin, self.max_steps)

    def draws_by(self, iteration: int) -> int:
        """How many draws are finished at an iteration."""
        return max(0, iteration - self.num_warmup) // self.thin
