"""Race homjax against its peers. `benchmarks.report` turns the raw results into tables."""

import argparse
import ast
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import jax

from benchmarks.race import references, results
from benchmarks.race.entrants import ALWAYS, CONTENDERS, SAMPLERS, Entrant, entrants
from benchmarks.race.heat import heat
from benchmarks.race.processes import PROCESSES, ROOT, cold_environment, compile_bytecode
from benchmarks.race.targets import TARGETS

# The seconds that a run may take, and the targets that need more.
CAP = 30.0
CAPS = {"pose-graph": 120.0, "single-index": 90.0, "large-network": 90.0, "lattice": 480.0}
PRINTED = "draws", "ess", "rhat", "z", "seconds", "cold_seconds"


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
    add("--sampler", nargs="+", choices=[*SAMPLERS, "all"], help="in place of the contenders")
    add("--processes", type=int, default=PROCESSES, help="fresh ones for each sampler")
    add("--cap", type=float, help="seconds a run, without compilation (default 30 on most targets)")
    add("--results", type=Path, help="the raw file, merged into")
    add("--set", nargs="+", type=setting, default=[], help="try other settings: shell=0.1 ...")
    add("--length", type=int, help="try another length of the peers' warm-up")
    options = parser.parse_args()
    if options.processes < 1 or (options.cap is not None and options.cap <= 0):
        parser.error("--processes and --cap must be positive.")
    if (options.set or options.length) and options.results is None:
        parser.error("--set and --length are for trials. Give them a file with --results.")
    options.results = options.results or results.PATH
    if "all" in (options.sampler or []):
        options.sampler = SAMPLERS
    return options


def device() -> str:
    """Name the workers' device."""
    code = "import jax; print(jax.devices()[0].device_kind)"
    command = [sys.executable, "-c", code]
    return subprocess.check_output(command, cwd=ROOT, env=cold_environment(), text=True).strip()


def adjusted(entrant: Entrant, options: argparse.Namespace) -> Entrant:
    """A peer with the settings of a trial."""
    if entrant.module == "with_homjax":
        return entrant
    tried = {key: value for key, value in options.set if key in entrant.options}
    compiled = {key: value for key, value in options.set if key not in tried}
    return replace(
        entrant,
        settings=entrant.settings | compiled,
        options=entrant.options | tried,
        length=options.length or entrant.length,
    )


def field_of(name: str, options: argparse.Namespace) -> dict[str, Entrant]:
    chosen = options.sampler or [*ALWAYS, *CONTENDERS[name]]
    everyone = entrants(name).items()
    return {sampler: adjusted(each, options) for sampler, each in everyone if sampler in chosen}


def race(name: str, options: argparse.Namespace, where: dict) -> None:
    field, reference = field_of(name, options), references.stored()[name]
    cap = options.cap or CAPS.get(name, CAP)
    runs: list[results.Record] = []
    for run in heat(TARGETS[name](), field, reference, options.processes, cap):
        runs.append({"target": name} | run | where)
        entry = "{sampler}, seed {seed}: {status}".format(**run)
        figures = (f"{key} {run[key]:.4g}" for key in PRINTED if run.get(key))
        print(name, entry, *figures, sep=", ", flush=True)
    # Only now, so that a race that is cut short stores no target without its best peer.
    results.merge(options.results, runs)


def main() -> None:
    options = arguments()
    # This process only scores. It leaves any accelerator to the workers.
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_enable_x64", True)
    names = [name for name in options.target if field_of(name, options)]
    if not names:
        sys.exit("No chosen --sampler applies to a chosen --target. See docs/benchmarks.md.")
    compile_bytecode()
    where = {"device": device(), "setting": results.setting()}
    for name in names:
        race(name, options, where)


if __name__ == "__main__":
    main()
