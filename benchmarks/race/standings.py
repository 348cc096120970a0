"""From runs to figures: medians over seeds, and the best peer by each measure."""

from collections.abc import Callable
from dataclasses import dataclass
from statistics import median

from benchmarks.race.entrants import DIRECT, JITTED
from benchmarks.race.results import Record


@dataclass(frozen=True)
class Measure:
    title: str
    of: Callable[[Record], float]
    more_is_better: bool = True

    def advantage(self, ours: float, theirs: float) -> float:
        """Above 1 when ours is the better."""
        return ours / theirs if self.more_is_better else theirs / ours


RATE = Measure("ESS a second", lambda run: run["ess"] / run["seconds"])
EFFICIENCY = Measure(
    "ESS per 1,000 gradients",
    lambda run: 1000 * run["ess"] / (run["warmup_gradients"] + run["sampling_gradients"]),
)
COLD = Measure("Cold start, s", lambda run: run["cold_seconds"], more_is_better=False)


@dataclass(frozen=True)
class Standing:
    """One sampler's runs on one target."""

    sampler: str
    runs: list[Record]

    @property
    def counted(self) -> list[Record]:
        return [run for run in self.runs if run["status"] == "ok"]

    def values(self, measure: Measure) -> list[float]:
        return [measure.of(run) for run in self.counted]

    def figure(self, measure: Measure) -> float | None:
        return median(self.values(measure)) if self.values(measure) else None


def standings(runs: list[Record], target: str) -> dict[str, Standing]:
    here = [run for run in runs if run["target"] == target]
    names = dict.fromkeys(run["sampler"] for run in here)
    return {name: Standing(name, [run for run in here if run["sampler"] == name]) for name in names}


def best_of_ours(field: dict[str, Standing], measure: Measure) -> Standing | None:
    """The first answer is that of the run that stops. The rate is the better of the other two."""
    if measure is COLD:
        return field.get("homjax")
    if measure is EFFICIENCY:
        return field.get(DIRECT)
    ways = [field[name] for name in (DIRECT, JITTED) if name in field and field[name].counted]
    return max(ways, key=lambda way: median(way.values(RATE)), default=None)


def best_peer(field: dict[str, Standing], measure: Measure) -> Standing | None:
    peers = [s for name, s in field.items() if not name.startswith("homjax") and s.values(measure)]
    if measure is EFFICIENCY:
        peers = [peer for peer in peers if peer.sampler != "geosss"]  # It takes no gradients.
    best = max if measure.more_is_better else min
    return best(peers, key=lambda peer: median(peer.values(measure)), default=None)


def ratio(ours: Standing | None, theirs: Standing | None, measure: Measure) -> float | None:
    if ours is None or theirs is None or not ours.values(measure) or not theirs.values(measure):
        return None
    return measure.advantage(median(ours.values(measure)), median(theirs.values(measure)))
