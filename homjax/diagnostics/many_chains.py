"""Whether many chains are at equilibrium, however few their draws.

R-hat asks that each chain cross the whole density, which many short chains need not do. They must
only have forgotten their starts. Chains are independent, so their scatter gives the error of each
test here, whatever their autocorrelation. All of it works in NumPy and in JAX.
"""

import functools
import statistics
from typing import NamedTuple

import numpy as np
from jax import Array

from homjax.diagnostics.columns import Columns, is_constant
from homjax.diagnostics.optima import Visits
from homjax.diagnostics.screen import by_column
from homjax.diagnostics.variables import library

_SUPERCHAINS = 16  # at most
_FALSE_ALARMS = 0.001
_FEWEST_IN_MODE = 8  # chains, or one in 32 if that is more


class Signs(NamedTuple):
    """For each column, the evidence against equilibrium, on a scale where 1 is the limit.

    Attributes:
        gap: A gap that no chain crosses divides them.
        starts: Superchains, whose chains share a start, differ by more than chance allows.
        drift: The second halves of the chains differ from the first.
    """

    gap: np.ndarray
    starts: np.ndarray
    drift: np.ndarray


def signs(variables: list[Columns], superchains: Array | None) -> Signs:
    """The columns of all variables are in one row."""
    found = by_column(functools.partial(_measures, superchains), variables)
    xp = library(found[0])
    gap, starts, drift = xp.nan_to_num(xp.concatenate(found, axis=1))
    limit = _z_limit(6 * len(gap))
    return Signs(gap, starts / limit, drift / limit)


def mode_remembered(visits: Visits, superchains: Array) -> np.ndarray:
    """As `Signs.starts`, for the optimum that each chain is at. No one column need show it well."""
    xp, num_modes = library(visits.home), len(visits.shares)
    is_at = (visits.home[:, None] == np.arange(num_modes)).astype(float)
    return xp.max(xp.nan_to_num(_nested(xp.asarray(is_at), superchains))) / _z_limit(num_modes)


def first_step(lp: np.ndarray | None, before: Array | None) -> np.ndarray | int:
    """As `Signs.drift`, for a run of one draw: how the log density moved on the way to it."""
    if lp is None or before is None or lp.shape[1] > 1:
        return 0
    return _asymmetry(library(lp).sign(lp[:, 0] - before)) / _z_limit(2)


def _z_limit(tests: int) -> float:
    return -statistics.NormalDist().inv_cdf(_FALSE_ALARMS / tests)


def _measures(labels: Array | None, x: np.ndarray, quantiles: np.ndarray) -> np.ndarray:
    xp, half = library(x), x.shape[1] // 2
    least, _, first, middle, third, _, most = quantiles
    # Like ranks, these scores are bounded and about symmetric, but they need no sort.
    offset = x - middle
    scale = xp.where(offset > 0, third - middle, middle - first)
    score = xp.where(offset == 0, 0, offset / xp.hypot(offset, 3 * scale))
    gap = starts = drift = xp.zeros(x.shape[-1])
    if half:
        gap = _gap(x.min(axis=1), x.max(axis=1))
    for z in score, abs(score):  # for the location, and for the spread
        if labels is not None:
            starts = xp.fmax(starts, _nested(z.mean(axis=1).astype(float), labels))
        if half:
            drift = xp.fmax(drift, _asymmetry((z[:, -half:] - z[:, :half]).mean(axis=1)))
    return xp.where(is_constant(least, most), 0, xp.stack([gap, starts, drift]))


def _asymmetry(changes: np.ndarray) -> np.ndarray:
    """The z-score of each chain's change, whose law is symmetric about 0 at equilibrium."""
    return abs(changes.sum(axis=0)) / (changes**2).sum(axis=0) ** 0.5


def _nested(means: np.ndarray, labels: Array) -> np.ndarray:
    """The z-score of the variance between superchains, against that of the chains within them.

    These are the terms of the nested R-hat of Margossian and others. Their ratio has Fisher's F
    law at equilibrium, which gives a limit for any number of chains and draws.
    """
    xp = library(means)
    member = labels == np.arange(_SUPERCHAINS)[:, None]
    sizes, means = member.sum(axis=1)[:, None], means - means.mean(axis=0)
    between = xp.sum((member.astype(float) @ means) ** 2 / xp.maximum(sizes, 1), axis=0)
    within = xp.maximum(xp.sum(means**2, axis=0) - between, 1e-6 * between)
    count = xp.sum(sizes > 0)
    # Paulson's normal approximation. With a single label it is NaN.
    a, b = 2 / (9 * (count - 1)), 2 / (9 * (len(means) - count))
    root = xp.cbrt(between / within * a / b)
    return xp.where(count > 1, ((1 - b) * root - (1 - a)) / xp.sqrt(a + b * root**2), 0)


def _gap(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """The widest gap between the chains' ranges, over the room that its neighbours take up."""
    xp, k = library(low), max(_FEWEST_IN_MODE, len(low) // 32)
    # If the i-th lowest top is below the next bottom, then i chains lie wholly below the rest.
    low, high = xp.sort(low, axis=0), xp.sort(high, axis=0)
    below, above = high[k : -k - 1] - high[: -2 * k - 1], low[2 * k + 1 :] - low[k + 1 : -k]
    gaps = low[k + 1 : -k] - high[k : -k - 1]
    # Values on a lattice have gaps everywhere, with no room taken up on either side.
    return xp.max(xp.where((below > 0) & (above > 0), gaps / (2 * (below + above)), 0), axis=0)
