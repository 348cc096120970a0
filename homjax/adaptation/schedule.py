"""How warm-up is cut into windows. The mass is refitted between them."""

import itertools
from typing import NamedTuple

_FIRST_WINDOW = 10
_GROWTH = 1.6
_LAST_REFIT = 0.65  # of warm-up; the rest tunes the step size and the length for the final mass
_FIRST_LENGTH = 0.1  # of warm-up; before it, chains have no spread by which to judge a length


class Window(NamedTuple):
    """Iterations `start` to `stop`, with at most `max_steps` steps each."""

    start: int
    stop: int
    max_steps: int
    tunes_length: bool
    last: bool


def windows(num_warmup: int, max_steps: int) -> list[Window]:
    """Windows that grow geometrically, as does their allowance of steps.

    A few steps already show the curvature, so long trajectories under a bad mass would be wasted.
    """
    ends, end = [num_warmup], _LAST_REFIT * num_warmup
    while end >= _FIRST_WINDOW - 1:
        ends.append(round(end))
        end /= _GROWTH
    return [
        Window(
            start,
            stop,
            max_steps if stop == num_warmup else min(max_steps, max(3, stop // 5)),
            stop > _FIRST_LENGTH * num_warmup,
            stop == num_warmup,
        )
        for start, stop in itertools.pairwise([0, *reversed(ends)])
        if stop > start
    ]
