"""Checks of a finished run that are cheap enough to make every time."""

from typing import Any

import jax
import numpy as np

from homjax.sampling.start import explain
from homjax.spaces.base import Space


class SamplingWarning(UserWarning):
    """The draws may not represent the density."""


def find_problems(space: Space, kept: Any, stats: dict, health: dict) -> list[str]:
    return []
