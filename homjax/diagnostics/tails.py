"""Tails so heavy that the chains explore only their beginning.

Far out in a power-law tail the force vanishes, and a chain merely diffuses. Its bulk can then mix
well while a hundredth of the mass is never reached, which no R-hat or ESS of the usual kind shows.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from homjax.diagnostics import convergence, mixing
from homjax.diagnostics.columns import Columns, locate
from homjax.diagnostics.convergence import Tails

LEAST_DRAWS = 1000  # in all, to place the outer hundredth
SUSPECT_REACH = 2.5  # in the screen
MOST_SUSPECTS = 8

_HEAVY = 9  # times the median distance. Student's t has it below 2.5 degrees of freedom.
_LEAST_FAR_ESS = 1000
_HEALTHY_TIME = 4


class SlowTail(NamedTuple):
    label: str
    ess: float  # of the outer hundredth


def is_heavy(tails: Tails) -> np.ndarray | Array:
    """Whether both are long. A scale has one long tail, but is sampled by its logarithm."""
    far = _HEAVY * tails.median_distance
    return (far > 0) & (tails.far_distance > far) & (tails.shorter > far)


def is_slow(tails: Tails, num_draws: int) -> np.ndarray | Array:
    """Whether they are heavy, and their outer hundredth is visited only in a few long stays."""
    return is_heavy(tails) & (tails.far_ess < min(_LEAST_FAR_ESS, num_draws / _HEALTHY_TIME))


def slow_tail(variables: list[Columns], reaches: list[np.ndarray]) -> SlowTail | None:
    """The first column that `is_slow`, of those whose `reaches` in the screen are longest."""
    if not reaches:
        return None
    every = np.nan_to_num(np.concatenate(reaches))
    longest = np.argsort(-every, kind="stable")[:MOST_SUSPECTS]
    for index in longest[every[longest] > SUSPECT_REACH]:
        columns, column = locate(variables, index)
        (x,) = mixing.rows_of(columns, np.array([column]))
        if is_slow(tails := convergence.tails(x), x.size):
            return SlowTail(columns.label(column), float(tails.far_ess))
    return None
