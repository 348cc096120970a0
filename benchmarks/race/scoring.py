"""Whether a run counts, and for how many effective draws."""

from collections.abc import Callable
from dataclasses import dataclass

import arviz as az
import numpy as np

from benchmarks.race.job import ENOUGH_ESS

# Where it finds numba, ArviZ 0.2x compiles for seconds, and returns arrays in place of numbers.
if hasattr(az, "Numba"):
    az.Numba.disable_numba()

MAX_RHAT = 1.01
# With an ESS of only 400, right samplers often pass that limit in one of dozens of functions.
MAX_RHAT_ON_STOPPING = 1.05
# A race compares some 10,000 means, many of them skewed; a limit of 4 would fail right samplers.
MAX_Z = 5.0


@dataclass(frozen=True)
class Score:
    """The worst value over the scored functions. `z` is None where there is no reference."""

    ess: float
    rhat: float
    z: float | None

    @property
    def mixed(self) -> bool:
        return self.rhat < MAX_RHAT

    @property
    def enough(self) -> bool:
        return self.ess >= ENOUGH_ESS and self.rhat < MAX_RHAT_ON_STOPPING

    @property
    def agrees(self) -> bool:
        return self.z is not None and self.z < MAX_Z


def _each(statistic: Callable, values: np.ndarray, method: str) -> np.ndarray:
    return np.hstack([statistic(v, method=method) for v in np.moveaxis(values, -1, 0)])


def moments(values: np.ndarray) -> dict[str, list[float]]:
    """Means of (chain, draw, function) values, with their Monte Carlo errors."""
    return {"mean": values.mean((0, 1)).tolist(), "error": _each(az.mcse, values, "mean").tolist()}


def largest_z(first: dict, second: dict) -> float:
    """The widest gap between two sets of `moments`, in its standard errors."""
    gaps = np.subtract(first["mean"], second["mean"])
    return float(np.max(np.abs(gaps) / np.hypot(first["error"], second["error"])))


def score(values: np.ndarray, reference: dict | None) -> Score:
    """Score (chain, draw, function) values. NaN passes no test."""
    z = None if reference is None else largest_z(moments(values), reference)
    ess, rhat = _each(az.ess, values, "bulk").min(), _each(az.rhat, values, "rank").max()
    return Score(float(ess), float(rhat), z)


def cold_start(
    until_first_result: float, sampling_a_draw: float, ess_a_draw: float, made: int
) -> float:
    """Seconds to an ESS of 400, had the first call asked for just enough draws, not for `made`."""
    return until_first_result + sampling_a_draw * (ENOUGH_ESS / ess_a_draw - made)
