"""Every chosen sampler on one target, timed in turn."""

from collections import Counter
from collections.abc import Iterator

from benchmarks.race.entrants import Entrant
from benchmarks.race.installed import installed
from benchmarks.race.job import Job
from benchmarks.race.processes import Processes
from benchmarks.race.results import Record
from benchmarks.race.runner import run
from benchmarks.race.targets import Target

# One run may fail by the luck of its starts. After this many, a sampler gets no more.
MOST_FAILURES = 2


def _fresh_run(target: Target, entrant: Entrant, reference: dict, seed: int, cap: float) -> Record:
    if not installed(entrant.module):
        return {"status": "absent"}
    job = Job(
        target, entrant.module, cap, entrant.chains, entrant.settings, entrant.length, entrant.stops
    )
    with Processes(job, entrant.processes) as workers:
        return run(workers, seed, entrant.options, reference)


def heat(
    target: Target, field: dict[str, Entrant], reference: dict, wanted: int, cap: float
) -> Iterator[Record]:
    """Runs of each sampler until `wanted` of them count, each in a fresh process.

    All have a seed before any has the next, so a slow minute of the machine falls on all alike.
    """
    failures: Counter[str] = Counter()
    for seed in range(wanted + MOST_FAILURES - 1):
        for sampler, entrant in field.items():
            counted = seed - failures[sampler]
            if counted >= wanted or failures[sampler] == MOST_FAILURES:
                continue
            outcome = _fresh_run(target, entrant, reference, seed, cap)
            failures[sampler] += outcome["status"] != "ok"
            settings = entrant.settings | entrant.options | {"length": entrant.length}
            entry = {"sampler": sampler, "chains": entrant.chains, "seed": seed}
            yield entry | outcome | {"cap": cap, "settings": settings}
