"""The tables of the docs and the README, from the raw results alone."""

from collections import Counter
from pathlib import Path
from statistics import geometric_mean

from benchmarks.race.entrants import MANY, SAMPLERS
from benchmarks.race.results import Record
from benchmarks.race.standings import (
    COLD,
    EFFICIENCY,
    RATE,
    SAMPLING,
    Measure,
    Standing,
    best_peer,
    ratio,
    standings,
)
from benchmarks.race.targets import TARGETS
from benchmarks.tables import markdown, marker, replace_table

Fields = dict[str, dict[str, Standing]]
FAULTS = {
    "capped": "hit the cap",
    "unmixed": "hit the cap with R-hat above 1.01",
    "wrong": "disagreed with the reference",
    "failed": "crashed",
}


def _number(value: float | None) -> str:
    if value is None:
        return "–"
    rounded = float(f"{value:.3g}")
    return f"{rounded:,.0f}" if rounded >= 100 else f"{value:#.3g}"


def _times(value: float | None) -> str:
    if value is None:
        return "–"
    return f"{_number(value)}×" if value >= 1 else f"**{_number(value)}× (loss)**"


def _figure(standing: Standing | None, measure: Measure) -> str:
    if standing is None:
        return "–"
    text = _number(standing.figure(measure))
    if len(standing.counted) < len(standing.runs):
        text += f" ({len(standing.counted)} of {len(standing.runs)} runs count)"
    return text


def _lead(field: dict[str, Standing], measure: Measure) -> float | None:
    return ratio(field.get("homjax"), best_peer(field, measure), measure)


def _mean_lead(fields: Fields, measure: Measure) -> str:
    leads = [lead for field in fields.values() if (lead := _lead(field, measure)) is not None]
    if not leads:
        return "–"
    missing = f" ({len(leads)} of {len(TARGETS)} targets)" if len(leads) < len(TARGETS) else ""
    return _times(geometric_mean(leads)) + missing


def headline(fields: Fields) -> str:
    header = ["Target", "homjax, ESS/s", "Best peer, ESS/s", "Ratio", "Cold start, s: homjax"]
    rows = []
    for target, field in fields.items():
        ours, peer = field.get("homjax"), best_peer(field, RATE)
        theirs = f"{_number(peer.figure(RATE))} ({peer.sampler})" if peer else "–"
        rate = _figure(ours, RATE), theirs, _times(_lead(field, RATE))
        quickest = best_peer(field, COLD)
        cold = [_number(s.figure(COLD) if s else None) for s in (ours, quickest)]
        rows.append([target, *rate, *cold, _times(_lead(field, COLD))])
    means = [_mean_lead(fields, measure) for measure in (RATE, COLD)]
    rows.append(["Geometric mean", "", "", means[0], "", "", means[1]])
    return markdown([*header, "Best peer", "Ratio"], rows)


def _lead_over(field: dict[str, Standing], sampler: str) -> str:
    ours, theirs = field.get("homjax"), field.get(sampler)
    if ours and theirs and not theirs.counted:
        rate, bound = ours.figure(RATE), theirs.rate_bound()
        return f"> {_number(rate / bound)}×" if rate and bound else "–"
    return _times(ratio(ours, theirs, RATE))


def other_ratios(fields: Fields) -> str:
    header = ["Target", "ESS a gradient, against the best peer", "The same, after warm-up"]
    rows = [
        [
            target,
            *(_times(_lead(field, measure)) for measure in (EFFICIENCY, SAMPLING)),
            *(_lead_over(field, sampler) for sampler in ("mici", "geosss")),
        ]
        for target, field in fields.items()
    ]
    rows.append(
        ["Geometric mean", *(_mean_lead(fields, m) for m in (EFFICIENCY, SAMPLING)), "", ""]
    )
    return markdown([*header, "ESS/s against Mici", "ESS/s against GeoSSS"], rows)


def losses(fields: Fields) -> str:
    lost = [
        f"{name} on {target}"
        for name, measure in [
            ("ESS a second", RATE),
            ("ESS a gradient", EFFICIENCY),
            ("cold start", COLD),
        ]
        for target, field in fields.items()
        if (lead := _lead(field, measure)) is not None and lead < 1
    ]
    text = f"homjax loses in: {'; '.join(lost)}." if lost else "homjax loses no comparison made."
    missing = [target for target in TARGETS if _lead(fields.get(target, {}), RATE) is None]
    return text + (f" No counted runs to compare on: {', '.join(missing)}." if missing else "")


def _details(standing: Standing) -> list[str]:
    rates, bound, runs = standing.values(RATE), standing.rate_bound(), standing.runs
    rate = f"< {_number(bound)}" if bound else "–"
    if rates:
        rate = f"{_number(standing.figure(RATE))} ({_number(min(rates))} to {_number(max(rates))})"
    faults = Counter(FAULTS[run["status"]] for run in runs if run["status"] != "ok")
    notes = [f"{len(rates)} counted"] * bool(rates) + [
        f"{n} {fault}" for fault, n in faults.items()
    ]
    if (draws := max(run.get("draws", 0) for run in runs)) > 1000:
        notes.append(f"up to {draws:,} draws")
    if any(run.get("timed_compilations") for run in runs):
        notes.append("traced or compiled while timed")
    figures = [_number(standing.figure(measure)) for measure in (EFFICIENCY, SAMPLING, COLD)]
    settings = [f"{name}={value}" for name, value in runs[0]["settings"].items() if name != "mass"]
    return [standing.sampler, rate, *figures, "; ".join(notes), " ".join(settings)]


def details(field: dict[str, Standing]) -> str:
    titles = [measure.title for measure in (EFFICIENCY, SAMPLING, COLD)]
    rows = [_details(field[name]) for name in SAMPLERS if name in field and name != MANY]
    return markdown(["Sampler", "ESS a second (range)", *titles, "Runs", "Settings"], rows)


def chains(fields: Fields) -> str:
    rows = [
        [
            target,
            *(_figure(field.get(name), RATE) for name in ("homjax", MANY)),
            _times(ratio(field[MANY], field.get("homjax"), RATE)),
        ]
        for target, field in fields.items()
        if MANY in field
    ]
    return markdown(["Target", "4 chains, ESS/s", "1,024 chains, ESS/s", "Ratio"], rows)


def hardware(runs: list[Record]) -> str:
    setups = Counter((run["machine"], run["device"], run["cap"]) for run in runs)
    return "\n\n".join(
        f"{count} runs on {machine}. JAX device: {device}. Cap: {cap:g} s."
        for (machine, device, cap), count in setups.items()
    )


def write_report(runs: list[Record], root: Path) -> None:
    """Fill the marked places of the docs and the README under `root`, and draw the plot."""
    from benchmarks.race.plot import draw

    fields = {target: field for target in TARGETS if (field := standings(runs, target))}
    page, readme = root / "docs" / "benchmarks.md", root / "README.md"
    summary = headline(fields), other_ratios(fields), losses(fields), hardware(runs)
    replace_table(page, "race", "\n\n".join(summary))
    replace_table(page, "race-chains", chains(fields))
    sections = [f"**{target}**\n\n{details(field)}" for target, field in fields.items()]
    replace_table(page, "race-details", "\n\n".join(sections))
    if marker("race-headline") in readme.read_text(encoding="utf-8"):
        replace_table(readme, "race-headline", headline(fields))
    draw(fields, root / "docs" / "images" / "race.png")
