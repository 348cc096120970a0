"""Write the stored results of the race, the batches and training into the manual.

python -m benchmarks.report
"""

from pathlib import Path

from benchmarks import batch, training
from benchmarks.race import report, results
from benchmarks.race.processes import ROOT
from benchmarks.race.results import Record
from benchmarks.race.standings import COLD, RATE
from benchmarks.race.targets import COSTLY, LARGE, SMALL, TARGETS
from benchmarks.race.titles import PROBLEMS
from benchmarks.tables import UNMEASURED, markdown, number, replace_table, span

# The problems on the first page. Its tally counts the others too.
SHOWN = "single-index", "pose-graph", "network", "lattice", "pca"


def headline(race: list[Record]) -> str:
    """A few problems, and how often homjax is the soonest on all."""

    def row(target: str, field: report.Field) -> list[str]:
        problem = PROBLEMS[target]
        ours, theirs = report.figure(field.get("homjax"), COLD), report.best(field, COLD)
        return [problem.title, f"{problem.parameters:,}", ours, theirs]

    rows = [row(target, field) for target, field in report.fields_of(race, SHOWN).items()]
    fields = report.fields_of(race, TARGETS).values()
    wins = sum(map(report.is_soonest, fields))
    wins_without_stanli = sum(report.is_soonest(report.without_stanli(field)) for field in fields)
    tally = (
        f"Of the {len(fields)} problems that we time, homjax answers first on {wins}, or on "
        f"{wins_without_stanli} if stanli is left out."
    )
    rated = report.fields_of(race, [*SMALL, *LARGE]).values()
    if leads := [lead for field in rated if (lead := report.lead(field, RATE))]:
        tally += (
            f" Once compiled, it makes {span(leads, '{:.2g}'.format)} times as many effective "
            f"draws a second as the fastest other sampler, on the {len(leads)} where we time that."
        )
    table = markdown(["Problem", "Parameters", "homjax, s", "Soonest other sampler, s"], rows)
    return f"{table}\n\n{tally}"


def batch_headline(batches: list[Record]) -> str:
    run = next((run for run in batches if run["target"] == "SO(3)"), None)
    if run is None:
        return UNMEASURED

    def seconds(way: str) -> str:
        running, compiling = batch.median(run, way), batch.median(run, way, "compiling")
        return f"{number(compiling)} s to compile and {number(running)} s to run"

    return (
        f"Under `vmap`, fitting {run['problems']} rotations, each of 3 parameters and "
        f"{batch.OBSERVATIONS} observations, takes {seconds('batch')}. BlackJAX takes "
        f"{seconds('peer')}."
    )


def write(folder: Path, root: Path) -> None:
    """Fill the marked places under `root`, or say that there are no results for them."""
    paths = results.PATH, batch.PATH, batch.MEMORY, training.PATH
    race, batches, peaks, steps = (results.load(folder / path.name) for path in paths)
    rated = report.fields_of(race, [*SMALL, *LARGE])
    manual, readme = root / "docs/benchmarks.md", root / "README.md"
    for page, name, table, found in [
        (manual, "cold", report.cold_starts, rated),
        (manual, "costly", report.cold_starts, report.fields_of(race, COSTLY)),
        (manual, "rate", report.rates, rated),
        (manual, "everyone", report.everyone, report.fields_of(race, TARGETS)),
        (manual, "batch", batch.table, batches),
        (manual, "batch-memory", batch.peaks, peaks),
        (manual, "training", training.table, steps),
        (readme, "headline", headline, race),
        (readme, "batch", batch_headline, batches),
    ]:
        replace_table(page, name, table(found) if found else UNMEASURED)


if __name__ == "__main__":
    write(results.FOLDER, ROOT)
