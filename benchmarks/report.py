"""Write the stored results of the race, the batches, the many chains and training into the manual.

python -m benchmarks.report
"""

from pathlib import Path

from benchmarks import batch, many_chains, training
from benchmarks.race import report, results
from benchmarks.race.processes import ROOT
from benchmarks.race.results import Record
from benchmarks.race.standings import COLD, FIRST, RATE, Measure, best_of_ours
from benchmarks.race.targets import AVERAGED, COSTLY, LARGE
from benchmarks.tables import UNMEASURED, markdown, number, replace_table, span, times

TITLES = {"pose-graph": "A graph of 300 poses", "field": "500 headings with unknown noise"}


def _lost(leads: dict[str, float | None]) -> str:
    lost = [
        f"{name} {number(lead)}×" if lead else f"{name} (not reached)"
        for name, lead in leads.items()
        if not lead or lead < 1
    ]
    return ", ".join(lost) or "none"


def _race_row(title: str, unit: str, fields: report.Fields, measure: Measure) -> list[str]:
    ours = (best_of_ours(field, measure) for field in fields.values())
    figures = span(figure for each in ours if each and (figure := each.figure(measure)))
    lead, lost = report.mean_lead(fields, measure), report.losses(fields, measure)
    return [title, figures + unit, lead, lost]


def _large_row(target: str, field: report.Field) -> list[str]:
    ours, lead = field.get("homjax"), report.against_capped(field)[1]
    seconds, rate = (number(ours.figure(measure) if ours else None) for measure in (FIRST, RATE))
    lost = [f"rate {lead}"] * ("**" in lead)
    if (starts := report.losses({"cold start": field}, COLD)) != "none":
        lost.append(starts)
    figures = f"{seconds} s to a result, {rate} ESS a second"
    return [TITLES[target], figures, f"{lead} in rate", ", ".join(lost) or "none"]


def headline(race: list[Record], batches: list[Record], chains: list[Record]) -> str:
    """A row for each thing measured, with every loss."""
    rows, fields = [], report.fields_of(race, AVERAGED)
    others, costly = report.without_stanli(fields), report.fields_of(race, list(COSTLY))
    if fields:
        title = "From a fresh process to 400 effective draws"
        rows.append(_race_row(title, " s", fields, COLD))
        rows.append(_race_row("The same, without stanli", " s", others, COLD))
        rows.append(_race_row("Effective draws (ESS) a second, once compiled", "", fields, RATE))
    if costly:
        rows.append(_race_row("To 400 effective draws of a real likelihood", " s", costly, COLD))
    if batches:
        leads = {f"`{run['target']}`": batch.over_peer(run) for run in batches}
        each = span(batch.milliseconds(run, "batch") for run in batches)
        title = f"{batches[0]['problems']} small problems under `vmap`"
        rows.append([title, f"{each} ms each", span(leads.values(), times), _lost(leads)])
    rows += [_large_row(*item) for item in report.fields_of(race, list(LARGE)).items()]
    if chains:
        leads = {run["target"]: many_chains.lead(run)[0] for run in chains}
        each = span(run["homjax"]["gradients"] for run in chains if run["homjax"]["reached"])
        title = (
            f"Gradients per chain until {chains[0]['chains']:,} chains are unbiased, with every "
            "sampler's warm-up cut to what it needs"
        )
        ratios = ", ".join(f"{run['target']} {many_chains.shown_lead(run)}" for run in chains)
        rows.append([title, each, ratios, _lost(leads)])
    if not rows:
        return UNMEASURED
    table = markdown(["Measure", "homjax", "Against the best peer", "Losses"], rows)
    if not fields:
        return table
    raced = [run for run in race if run["status"] != "absent" and "homjax" not in run["sampler"]]
    return (
        f"{table}\n\nThe first three ratios are geometric means over {len(fields)} models, with "
        f"JAX {span({run['jax'] for run in race}, str)}. Rates are medians over "
        f"{report.sample_size(fields, RATE)} seeds, and starts over "
        f"{report.sample_size(fields, COLD)} of them. Peers timed: "
        f"{', '.join(sorted({run['sampler'].split('-')[0] for run in raced}))}."
    )


def write(folder: Path, root: Path) -> None:
    """Fill the marked places under `root`, or say that there are no results for them."""
    paths = results.PATH, results.OLDER, batch.PATH, batch.MEMORY, many_chains.PATH
    race, older, batches, peaks, chains = (results.load(folder / path.name) for path in paths)
    small, large = report.fields_of(race, AVERAGED), report.fields_of(race, list(LARGE))
    costly = report.fields_of(race, list(COSTLY))
    for name, table, found in [
        ("costly", report.cold_starts, costly),
        ("cold", report.cold_starts, small),
        ("cold-older", report.older, older),
        ("rate", report.rates, small),
        ("batch", batch.table, batches),
        ("batch-memory", batch.peaks, peaks),
        ("large", report.large, large),
        ("many-chains", many_chains.table, chains),
        ("training", training.table, results.load(folder / training.PATH.name)),
        ("everyone", report.everyone, small | large | costly),
    ]:
        replace_table(root / "docs/benchmarks.md", name, table(found) if found else UNMEASURED)
    replace_table(root / "README.md", "headline", headline(race, batches, chains))


if __name__ == "__main__":
    write(results.FOLDER, ROOT)
