"""Whether the chains have mixed: the limits on R-hat and ESS, and the quantities that pass them."""

import itertools
import math
from typing import NamedTuple

import numpy as np
from jax.typing import ArrayLike

from homjax.diagnostics import convergence
from homjax.diagnostics.columns import Columns, as_rows, blocks, from_circular_mean
from homjax.diagnostics.convergence import MANY_CHAINS
from homjax.diagnostics.variables import library

MOST_SUSPECTS = 16

_LEAST_DRAWS = 20  # a chain, if they are few
_LEAST_ESS = 300
_SHORT_RUN_TIME = 8  # A run too short for that ESS may have this autocorrelation time.
_HEALTHY_TIME = 5
_MANY_CHAINS_TIME = 15  # Their number makes up for slow mixing, which they also measure exactly.
_FALSE_ALARMS = 0.01
_ESS_NOISE = 45  # draws that each unit of log odds costs an estimate of the ESS
_SCREENED_SHARE = 0.4  # of the longest time allowed; the screen runs low, and is noisy
_ROUNDS = 0, 2, 4, 8, MOST_SUSPECTS  # Suspects are diagnosed in these batches, until one fails.
_MOST_VALUES = 4_000_000  # of one variable whose R-hat is computed, as in the summary


class Limits(NamedTuple):
    """The largest R-hat and the smallest ESS that raise no doubt."""

    r_hat: float
    ess_bulk: float
    ess_tail: float

    def excess(self, r_hat: ArrayLike, bulk: ArrayLike, tail: ArrayLike) -> np.ndarray:
        """How bad the worst of the three is, on a scale where 1 is the limit. NaN counts as 0."""
        xp = library(r_hat)
        ess = xp.fmax(xp.divide(self.ess_bulk, bulk), xp.divide(self.ess_tail, tail))
        return xp.nan_to_num(xp.fmax((r_hat - 1) / (self.r_hat - 1), ess))

    def suspect_time(self, chains: int, draws: int) -> float:
        """The time from the screen above which a quantity may be past these limits."""
        disagreement = (1 - self.r_hat**-2) * draws / 2
        return _SCREENED_SHARE * min(chains * draws / self.ess_bulk, disagreement)


def least_draws(chains: int) -> int:
    """With fewer draws a chain than this, R-hat and ESS are not judged."""
    return convergence.LEAST_DRAWS if chains >= MANY_CHAINS else _LEAST_DRAWS


def limits_for(chains: int, draws: int, num_quantities: int) -> Limits:
    """Limits that the worst of so many healthy quantities seldom passes by chance."""
    if draws < least_draws(chains):
        return Limits(math.inf, 0, 0)
    # R-hat² − 1 is about its mean × χ²/freedom, whose tail Laurent and Massart bound.
    log_odds = math.log(num_quantities / _FALSE_ALARMS)
    x = log_odds / (2 * chains - 1)
    half = draws // 2
    mean = _HEALTHY_TIME / half
    time = _SHORT_RUN_TIME
    if chains >= MANY_CHAINS:
        # These may be shorter than the time. This is the variance of an autoregression's mean.
        time = _MANY_CHAINS_TIME
        rho = 1 - 2 / (time + 1)
        between = (time - 2 * rho * (1 - rho**half) / (half * (1 - rho) ** 2)) / half
        mean = (between - 1 / half) / (1 - between)
    chance = mean * (1 + 2 * math.sqrt(x) + 2 * x)
    # The fewer the draws, the noisier is an estimate of their ESS.
    size = chains * draws
    ess = min(_LEAST_ESS, size / (time * (1 + _ESS_NOISE * log_odds / size)))
    return Limits(max(math.sqrt(1 + chance), 1.02), ess, ess * 2 / 3)


class Row(NamedTuple):
    """One quantity, diagnosed in full. `draws` has shape (chain, draw)."""

    label: str
    draws: np.ndarray
    r_hat: float
    ess_bulk: float
    ess_tail: float


def diagnose(columns: Columns, chosen: np.ndarray) -> list[Row]:
    """The `Row` of each chosen column."""
    x = rows_of(columns, chosen)
    found = convergence.r_hat(x), convergence.ess_bulk(x), convergence.ess_tail(x)
    return [Row(*row) for row in zip(map(columns.label, chosen), x, *found, strict=True)]


def rows_of(columns: Columns, chosen: np.ndarray) -> np.ndarray:
    """The chosen columns as (row, chain, draw), with angles centred."""
    return _as_rows(columns.values[..., chosen], columns.quantity.circular)


def _as_rows(values: np.ndarray, circular: bool) -> np.ndarray:
    x = as_rows(values)
    return from_circular_mean(x, x, (1, 2)) if circular else x


class LeastESS(NamedTuple):
    """Over some quantities. It is infinite if all are constant or not finite."""

    bulk: float
    tail: float


def least_ess(variables: list[Columns]) -> LeastESS:
    """Of every column, with no screen. Chains that are too short to tell count as one draw each."""
    bulk = tail = math.inf
    for columns in variables:
        chains, draws, _ = columns.values.shape
        if draws < convergence.LEAST_DRAWS:
            return LeastESS(chains, chains)
        for block in blocks(columns.values):
            x = _as_rows(block, columns.quantity.circular)
            bulk = np.fmin.reduce(convergence.ess_bulk(x), initial=bulk)
            tail = np.fmin.reduce(convergence.ess_tail(x), initial=tail)
    return LeastESS(float(bulk), float(tail))


def unmixed(variables: list[Columns], times: list[np.ndarray], limits: Limits) -> list[Row]:
    """A few of the rows that pass the limits, if any do. `times` come from the screen."""
    if not variables or not limits.ess_bulk:
        return []
    chains, draws, _ = variables[0].values.shape
    owner = np.repeat(np.arange(len(times)), list(map(len, times)))
    column, time = np.concatenate([np.arange(len(t)) for t in times]), np.concatenate(times)
    suspects = np.flatnonzero((time > limits.suspect_time(chains, draws)) & (time < np.inf))
    suspects = suspects[np.argsort(-time[suspects])]
    for start, stop in itertools.pairwise(_ROUNDS):
        some = suspects[start:stop]
        rows = [
            row
            for i in dict.fromkeys(owner[some])
            for row in diagnose(variables[i], column[some[owner[some] == i]])
        ]
        failing = [row for row in rows if limits.excess(row.r_hat, row.ess_bulk, row.ess_tail) > 1]
        if failing:
            return failing
    return []


def highest_r_hat(variables: list[Columns], times: list[np.ndarray]) -> list[Row]:
    """The row that has it. The screen cannot tell, as its times level off once chains are apart."""
    highest = []
    for columns, time in zip(variables, times, strict=True):
        most = max(_MOST_VALUES // columns.values[..., 0].size, MOST_SUSPECTS)
        chosen = np.argsort(-time, kind="stable")[:most]
        rows = (_as_rows(x, columns.quantity.circular) for x in blocks(columns.values[..., chosen]))
        r_hats = np.nan_to_num(np.concatenate(list(map(convergence.r_hat, rows))))
        highest += diagnose(columns, chosen[[r_hats.argmax()]])
    return [max(highest, key=lambda row: np.nan_to_num(row.r_hat))]


def evidence(rows: list[Row], limits: Limits) -> str:
    """The worst figures of rows that have not mixed, as a clause."""
    clauses = []
    worst = max(rows, key=lambda row: row.r_hat)
    if worst.r_hat > limits.r_hat:
        clauses.append(f"R-hat reaches {worst.r_hat:.3g} for {worst.label}")
    bulk, tail = min(rows, key=lambda row: row.ess_bulk), min(rows, key=lambda row: row.ess_tail)
    if bulk.ess_bulk < limits.ess_bulk:
        clauses.append(f"the bulk ESS is only {bulk.ess_bulk:.0f} for {bulk.label}")
    elif tail.ess_tail < limits.ess_tail:
        clauses.append(f"the tail ESS is only {tail.ess_tail:.0f} for {tail.label}")
    return " and ".join(clauses)
