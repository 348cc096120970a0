"""The race's tables, from the raw results alone."""

from collections import Counter
from collections.abc import Iterable

from benchmarks.race.entrants import DIRECT, JITTED
from benchmarks.race.results import Record, settings_of
from benchmarks.race.standings import (
    COLD,
    EFFICIENCY,
    RATE,
    Measure,
    Standing,
    best_of_ours,
    best_peer,
    ratio,
    standings,
)
from benchmarks.race.titles import PROBLEMS, in_full, library
from benchmarks.tables import markdown, number, span, times

Field = dict[str, Standing]
Fields = dict[str, Field]
FAULTS = {
    "capped": "hit the cap",
    "unmixed": "unmixed at the cap",
    "wrong": "off the true means",
    "mismatched": "had another density",
    "failed": "crashed",
    "absent": "not installed",
}


def fields_of(runs: list[Record], targets: Iterable[str]) -> Fields:
    fields = {target: standings(runs, target) for target in targets}
    return {target: field for target, field in fields.items() if field}


def _faults(standing: Standing) -> str:
    counts = Counter(FAULTS[run["status"]] for run in standing.runs if run["status"] != "ok")
    text = ", ".join(f"{count} {fault}" for fault, count in counts.items())
    return f" ({text})" if text else ""


def figure(standing: Standing | None, measure: Measure) -> str:
    """The median, and what became of the runs that do not count."""
    if standing is None:
        return "–"
    return (number(standing.figure(measure)) if standing.counted else "none") + _faults(standing)


def best(field: Field, measure: Measure) -> str:
    peer = best_peer(field, measure)
    return f"{number(peer.figure(measure))}, {library(peer.sampler)}" if peer else "none"


def lead(field: Field, measure: Measure) -> float | None:
    return ratio(best_of_ours(field, measure), best_peer(field, measure), measure)


def without_stanli(field: Field) -> Field:
    return {name: standing for name, standing in field.items() if library(name) != "stanli"}


def is_soonest(field: Field) -> bool:
    """Whether homjax has an answer, and no peer has one sooner."""
    ours = field.get("homjax")
    if ours is None or not ours.counted:
        return False
    return best_peer(field, COLD) is None or lead(field, COLD) >= 1


def cold_starts(fields: Fields) -> str:
    """stanli has a column of its own, since it compiles nothing."""

    def row(target: str, field: Field) -> list[str]:
        problem, others = PROBLEMS[target], without_stanli(field)
        ours, stanli = (figure(field.get(name), COLD) for name in ("homjax", "stanli-diagonal"))
        leads = (times(lead(some, COLD)) for some in (others, field))
        return [problem.title, f"{problem.parameters:,}", ours, best(others, COLD), stanli, *leads]

    header = ["Problem", "Parameters", "homjax, s", "Soonest peer but stanli, s", "stanli, s"]
    rows = [row(target, field) for target, field in fields.items()]
    return markdown([*header, "Ratio without stanli", "Ratio with it"], rows)


def rates(fields: Fields) -> str:
    header = ["Problem", "homjax, direct", "Under `jit`", "Fastest peer", "Ratio"]
    rows = [
        [
            PROBLEMS[target].title,
            *(figure(field.get(name), RATE) for name in (DIRECT, JITTED)),
            best(field, RATE),
            *(times(lead(field, measure)) for measure in (RATE, EFFICIENCY)),
        ]
        for target, field in fields.items()
    ]
    return markdown([*header, "Ratio per gradient, to the best of those timed"], rows)


def everyone(fields: Fields) -> str:
    """The range of each sampler's cold starts, soonest first."""

    def entry(standing: Standing) -> str:
        seconds = span(standing.values(COLD)) if standing.counted else "none"
        return f"{in_full(standing.sampler)} {seconds}{_faults(standing)}"

    def entries(field: Field) -> str:
        ordered = sorted(field.values(), key=lambda each: each.figure(COLD) or float("inf"))
        return "; ".join(map(entry, ordered))

    rows = [[f"`{target}`", entries(field)] for target, field in fields.items()]
    runs = [run for field in fields.values() for each in field.values() for run in each.runs]
    notes = [
        f"The cap is {span({run['cap'] for run in runs}, '{:g}'.format)} s.",
        f"JAX's device is the {span({run['device'] for run in runs}, str)}.",
        settings_of(runs),
    ]
    return f"{markdown(['Target', 'Seconds to the first answer'], rows)}\n\n{' '.join(notes)}"
