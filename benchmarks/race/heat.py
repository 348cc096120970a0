"""Every chosen sampler on one target, timed in turn."""

from collections.abc import Container, Iterator
from contextlib import ExitStack

from benchmarks.race.entrants import Entrant
from benchmarks.race.installed import installed
from benchmarks.race.job import Job
from benchmarks.race.processes import Processes
from benchmarks.race.results import Record
from benchmarks.race.runner import run
from benchmarks.race.targets import Target


def heat(
    target: Target,
    field: list[tuple[str, str, Entrant]],
    reference: dict,
    seeds: range,
    cap: float,
    enough: float,
    restarted: Container[str] = (),
) -> Iterator[Record]:
    """Runs of each (sampler, precision, entrant), a seed of all before the next seed of any.

    So a slow minute of the machine falls on all alike. Entrants that differ only in their options
    share a process, and with it one compilation. Only a process's first seed has a cold start, and
    the samplers in `restarted` get a new process for each. An entrant stops once a run has no
    mixed result, or its runs have taken `enough` seconds.
    """
    spent = dict.fromkeys(((sampler, precision) for sampler, precision, _ in field), 0.0)
    live: dict[str, tuple[Processes, int]] = {}
    with ExitStack() as stack:
        for seed in seeds:
            for sampler, precision, entrant in field:
                if (sampler, precision) not in spent:
                    continue
                module, chains, settings = entrant.module, entrant.chains, entrant.settings
                job = Job(
                    target, module, cap, chains, settings, precision, entrant.length, entrant.stops
                )
                outcome, program = {"status": "absent"}, repr(job)
                if installed(module):
                    if program in live and sampler in restarted:
                        live[program][0].close()
                    if program not in live or not live[program][0].workers:
                        live[program] = stack.enter_context(Processes(job, entrant.processes)), seed
                    workers, first_seed = live[program]
                    outcome = run(workers, seed, entrant.options, reference)
                    if seed != first_seed:
                        outcome |= {"first_result_seconds": None, "cold_seconds": None}
                entry = {"sampler": sampler, "precision": precision, "chains": chains, "seed": seed}
                chosen = settings | entrant.options | {"length": entrant.length}
                yield entry | outcome | {"cap": cap, "settings": chosen}
                spent[sampler, precision] += outcome.get("seconds", 0.0)
                if spent[sampler, precision] > enough or outcome["status"] not in ("ok", "wrong"):
                    del spent[sampler, precision]
