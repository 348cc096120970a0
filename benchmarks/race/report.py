"""The race's tables, from the raw results alone."""

from collections import Counter
from statistics import geometric_mean

from benchmarks.race.entrants import JITTED, SAMPLERS
from benchmarks.race.results import Record, settings_of
from benchmarks.race.standings import (
    COLD,
    EFFICIENCY,
    FIRST,
    RATE,
    Measure,
    Standing,
    best_of_ours,
    best_peer,
    ratio,
    standings,
)
from benchmarks.race.targets import AVERAGED, COSTLY, LARGE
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


def fields_of(runs: list[Record], targets: list[str], precision: str = "float64") -> Fields:
    fields = {target: standings(runs, target, precision) for target in targets}
    return {target: field for target, field in fields.items() if field}


def _faults(standing: Standing) -> list[str]:
    counts = Counter(FAULTS[run["status"]] for run in standing.runs if run["status"] != "ok")
    return [f"{count} {fault}" for fault, count in counts.items()]


def _figure(standing: Standing | None, measure: Measure) -> str:
    if standing is None:
        return "–"
    faults = ", ".join(_faults(standing))
    return number(standing.figure(measure)) + (f" ({faults})" if faults else "")


def _best(field: Field, measure: Measure) -> str:
    peer = best_peer(field, measure)
    return f"{number(peer.figure(measure))} ({peer.sampler})" if peer else "–"


def lead(field: Field, measure: Measure) -> float | None:
    return ratio(best_of_ours(field, measure), best_peer(field, measure), measure)


def mean_lead(fields: Fields, measure: Measure) -> str:
    leads = [found for field in fields.values() if (found := lead(field, measure)) is not None]
    if not leads:
        return "–"
    total = len(COSTLY if fields.keys() <= set(COSTLY) else AVERAGED)
    missing = f" ({len(leads)} of {total} targets)" if len(leads) < total else ""
    return times(geometric_mean(leads)) + missing


def losses(fields: Fields, measure: Measure) -> str:
    """The targets on which a peer is ahead, or on which it alone has a run that counts."""
    lost = []
    for target, field in fields.items():
        found = lead(field, measure)
        if found is None and best_peer(field, measure):
            lost.append(f"{target} (no run counts)")
        elif found is not None and found < 1:
            lost.append(f"{target} {number(found)}×")
    return ", ".join(lost) or "none"


def sample_size(fields: Fields, measure: Measure) -> str:
    """How many runs the compared figures are medians of."""
    pairs = ((best_of_ours(f, measure), best_peer(f, measure)) for f in fields.values())
    return span((len(s.values(measure)) for pair in pairs for s in pair if s), str)


def _with_peers(field: Field, interpreted: bool) -> Field:
    """homjax, and either stanli or all the other peers."""
    return {n: s for n, s in field.items() if "homjax" in n or ("stanli" in n) == interpreted}


def without_stanli(fields: Fields) -> Fields:
    return {target: _with_peers(field, interpreted=False) for target, field in fields.items()}


def cold_starts(fields: Fields) -> str:
    """stanli has a column of its own, since it compiles nothing."""
    rows, others = [], without_stanli(fields)
    for target, field in fields.items():
        peers = _best(others[target], COLD), _best(_with_peers(field, interpreted=True), COLD)
        leads = (times(lead(some, COLD)) for some in (others[target], field))
        rows.append([target, _figure(field.get("homjax"), COLD), *peers, *leads])
    rows.append(["Geometric mean", "", "", "", mean_lead(others, COLD), mean_lead(fields, COLD)])
    header = ["Target", "homjax, s", "Soonest peer but stanli, s", "stanli, s"]
    table = markdown([*header, "Ratio without stanli", "Ratio with it"], rows)
    return f"{table}\n\nFresh processes for each figure: {sample_size(fields, COLD)}."


def older(runs: list[Record]) -> str:
    """Cold starts in another environment, in a paragraph."""
    fields = fields_of(runs, AVERAGED)
    peers = dict.fromkeys(run["sampler"] for run in runs if run["status"] != "absent")
    return (
        f"With JAX {span({run['jax'] for run in runs}, str)}, the geometric mean is "
        f"{mean_lead(fields, COLD)}. Losses: {losses(fields, COLD)}. Fresh processes for each "
        f"figure: {sample_size(fields, COLD)}. Timed: {', '.join(peers)}. {settings_of(runs)}"
    )


def rates(fields: Fields) -> str:
    header = ["Target", "homjax, direct", "Under `jit`", "Fastest peer", "Ratio"]
    rows = [
        [
            target,
            *(_figure(field.get(name), RATE) for name in ("homjax", JITTED)),
            _best(field, RATE),
            *(times(lead(field, measure)) for measure in (RATE, EFFICIENCY)),
        ]
        for target, field in fields.items()
    ]
    rows.append(["Geometric mean", "", "", "", *(mean_lead(fields, m) for m in (RATE, EFFICIENCY))])
    table = markdown([*header, "Ratio per gradient, to the best of those timed"], rows)
    return f"{table}\n\nSeeds for each figure: {sample_size(fields, RATE)}."


def against_capped(field: Field) -> tuple[str, str]:
    """The best peer's rate and the ratio, where one that has not mixed is credited with a bound."""
    ours, peers = best_of_ours(field, RATE), [s for n, s in field.items() if "homjax" not in n]
    credits = {s.sampler: s.figure(RATE) or s.rate_bound() or 0 for s in peers}
    if not any(credits.values()):
        return "–", "–"
    best = max(credits, key=credits.__getitem__)
    is_bound = not field[best].counted
    theirs = f"{'< ' * is_bound}{number(credits[best])} ({best})"
    if ours is None:
        return theirs, "**no run of homjax counts**"
    found = (ours.figure(RATE) or 0) / credits[best]
    return theirs, f"> {number(found)}×" if is_bound else times(found)


def large(fields: Fields) -> str:
    header = ["Target", "homjax, s to a result", "ESS a second", "ESS per 1,000 gradients"]
    rows = [
        [
            target,
            *(_figure(field.get("homjax"), measure) for measure in (FIRST, RATE, EFFICIENCY)),
            *against_capped(field),
        ]
        for target, field in fields.items()
    ]
    return markdown([*header, "Fastest peer, ESS a second", "Ratio"], rows)


def _cell(standing: Standing | None) -> str:
    if standing is None:
        return ""
    notes = _faults(standing)
    if any(run.get("timed_compilations") for run in standing.runs):
        notes.append("compiled while timed")
    if standing.counted:
        figures = f"{number(standing.figure(RATE))} / {number(standing.figure(COLD))}"
        return f"{figures} ({', '.join([str(len(standing.counted)), *notes])})"
    bound = standing.rate_bound()
    return f"{f'< {number(bound)} ' if bound else ''}({', '.join(notes)})"


def everyone(fields: Fields) -> str:
    names = [name for name in SAMPLERS if any(name in field for field in fields.values())]
    rows = [[name, *(_cell(field.get(name)) for field in fields.values())] for name in names]
    runs = [run for field in fields.values() for each in field.values() for run in each.runs]
    notes = [
        f"Cap: {span({run['cap'] for run in runs}, '{:g}'.format)} s.",
        f"JAX's device: {span({run['device'] for run in runs}, str)}.",
        settings_of(runs),
    ]
    if missing := [name for name in SAMPLERS if name not in names]:
        notes.append(f"Not timed on any target: {', '.join(missing)}.")
    return f"{markdown(['Sampler', *fields], rows)}\n\n{' '.join(notes)}"


def ratios(runs: list[Record]) -> str:
    """The main figures of one target's runs, for the terminal."""
    target, lines = runs[0]["target"], []
    for precision in dict.fromkeys(run["precision"] for run in runs):
        field = standings(runs, target, precision)
        rate = against_capped(field)[1] if target in LARGE else times(lead(field, RATE))
        cold, efficiency = (times(lead(field, measure)) for measure in (COLD, EFFICIENCY))
        lines.append(f"{target}, {precision}: cold {cold}, rate {rate}, per gradient {efficiency}")
    return "\n".join(lines)
