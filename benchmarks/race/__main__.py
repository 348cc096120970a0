"""Race homjax against its peers, or turn the raw results into the docs' tables and plot."""

import argparse
import ast
import subprocess
import sys
from datetime import date
from pathlib import Path

import jax

from benchmarks.race import references, results
from benchmarks.race.entrants import SAMPLERS, Entrant, entrants
from benchmarks.race.job import Job
from benchmarks.race.processes import ROOT
from benchmarks.race.report import write_report
from benchmarks.race.runner import run
from benchmarks.race.targets import TARGETS


def setting(text: str) -> tuple[str, object]:
    name, value = text.split("=")
    try:
        return name, ast.literal_eval(value)
    except (ValueError, SyntaxError):
        return name, value


def arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.race", description=__doc__)
    add = parser.add_argument
    add("--target", nargs="+", choices=TARGETS, default=list(TARGETS))
    add("--sampler", nargs="+", choices=[*SAMPLERS, "peers"], default=SAMPLERS)
    add("--seeds", type=int, default=3, help="how many (default 3)")
    add("--cap", type=float, default=30, help="seconds a run, without compilation (default 30)")
    add("--results", type=Path, default=results.PATH, help="the raw file, merged into")
    add("--set", nargs="+", type=setting, default=[], help="try other settings: shell=0.1 ...")
    add("--report", action="store_true", help="run nothing; write the tables and the plot")
    options = parser.parse_args()
    if options.seeds < 1 or options.cap <= 0:
        parser.error("--seeds and --cap must be positive.")
    if options.set and options.results == results.PATH:
        parser.error("--set is for trials. Give them a file of their own with --results.")
    if options.report and not results.load(options.results):
        parser.error(f"{options.results} holds no runs. Run the race first, without --report.")
    if "peers" in options.sampler:
        options.sampler = [*options.sampler, *(s for s in SAMPLERS if "homjax" not in s)]
    return options


def device(modules: set[str]) -> str:
    """Name the workers' device. Importing their libraries also fills the disk cache for all."""
    imports = "".join(f"import benchmarks.race.samplers.{module}; " for module in modules)
    code = imports + "import jax; print(jax.devices()[0].device_kind)"
    return subprocess.check_output([sys.executable, "-c", code], cwd=ROOT, text=True).strip()


def race(
    name: str, sampler: str, entrant: Entrant, options: argparse.Namespace, where: dict
) -> None:
    target, reference = TARGETS[name](), references.stored()[name]
    settings = entrant.settings | dict(options.set)
    runs: list[results.Record] = []
    for seed in range(options.seeds):
        job = Job(target, entrant.module, seed, options.cap, entrant.chains, settings)
        outcome = run(job, entrant.processes, reference)
        entry = {"target": name, "sampler": sampler, "chains": job.chains, "seed": seed}
        method = {"cap": job.cap, "settings": settings, "processes": entrant.processes}
        runs.append(entry | outcome | method | where)
        results.merge(options.results, runs)
        figures = (f"{k} {v:.4g}" for k, v in outcome.items() if isinstance(v, float))
        print(
            f"{name}, {sampler}, seed {seed}: {outcome['status']}", *figures, sep=", ", flush=True
        )
        if outcome["status"] not in ("ok", "wrong"):
            break


def main() -> None:
    options = arguments()
    if options.report:
        write_report(results.load(options.results), ROOT)
        return
    # This process only scores. It leaves any accelerator to the workers.
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_enable_x64", True)
    field = [
        (name, sampler, entrant)
        for name in options.target
        for sampler, entrant in entrants(name).items()
        if sampler in options.sampler
    ]
    if not field:
        sys.exit("No chosen --sampler applies to a chosen --target. See docs/benchmarks.md.")
    kind = device({entrant.module for *_, entrant in field})
    where = {"device": kind, "machine": results.machine(), "date": date.today().isoformat()}
    for entry in field:
        race(*entry, options, where)


if __name__ == "__main__":
    main()
