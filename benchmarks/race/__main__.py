"""Race homjax against its peers. `benchmarks.report` turns the raw results into tables."""

import argparse
import ast
import math
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import jax

from benchmarks.race import references, results
from benchmarks.race.entrants import (
    FASTEST,
    JITTED,
    SAMPLERS,
    SOONEST,
    Entrant,
    entrants,
    precisions,
)
from benchmarks.race.heat import heat
from benchmarks.race.processes import ROOT, cold_environment, compile_bytecode
from benchmarks.race.report import ratios
from benchmarks.race.targets import AVERAGED, TARGETS

PRECISIONS = ["float64", "float32"]
# In a quick race, a sampler gets no further seed once its runs have taken so many seconds.
ENOUGH = 3.0
# The seconds that a run may take, and the targets that need more.
CAP = 30.0
CAPS = {"single-index": 90.0, "large-network": 90.0, "lattice": 240.0}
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
    add("--target", nargs="+", choices=TARGETS)
    add("--sampler", nargs="+", choices=[*SAMPLERS, "peers"], help="with --quick, in addition")
    add("--quick", action="store_true", help="only homjax and the peers that can be the best")
    add("--precision", nargs="+", choices=PRECISIONS, default=PRECISIONS[:1])
    add("--cold", action="store_true", help="only those that start soonest, for an older JAX")
    add("--restart", action="store_true", help="give those a new process for every seed")
    add("--seeds", type=int, default=3, help="how many (default 3)")
    add("--cap", type=float, help="seconds a run, without compilation (default 30 on most targets)")
    add("--results", type=Path, help="the raw file, merged into")
    add("--set", nargs="+", type=setting, default=[], help="try other settings: shell=0.1 ...")
    add("--length", type=int, help="try another length of the peers' warm-up")
    options = parser.parse_args()
    if options.seeds < 1 or (options.cap is not None and options.cap <= 0):
        parser.error("--seeds and --cap must be positive.")
    if (options.set or options.length) and options.results is None:
        parser.error("--set and --length are for trials. Give them a file with --results.")
    options.results = options.results or (results.OLDER if options.cold else results.PATH)
    options.target = options.target or (AVERAGED if options.cold else list(TARGETS))
    options.quick = options.quick or options.cold
    options.sampler = options.sampler or ([] if options.quick else SAMPLERS)
    if "peers" in options.sampler:
        options.sampler = [*options.sampler, *(s for s in SAMPLERS if "homjax" not in s)]
    return options


def device() -> str:
    """Name the workers' device."""
    code = "import jax; print(jax.devices()[0].device_kind)"
    command = [sys.executable, "-c", code]
    return subprocess.check_output(command, cwd=ROOT, env=cold_environment(), text=True).strip()


def starters(name: str) -> list[str]:
    return ["homjax", "stanli-diagonal", *SOONEST.get(name, [])]


def field_of(name: str, options: argparse.Namespace) -> list[tuple[str, str, Entrant]]:
    leaders = starters(name) + ([] if options.cold else [JITTED, *FASTEST.get(name, [])])
    leaders = leaders if options.quick else options.sampler
    field = []
    for sampler, entrant in entrants(name).items():
        if sampler in leaders or sampler in options.sampler:
            wanted = options.precision if sampler in leaders else options.precision[:1]
            tried = {key: value for key, value in options.set if key in entrant.options}
            rest = {key: value for key, value in options.set if key not in tried}
            if entrant.module != "with_homjax":
                settings = entrant.settings | rest
                entrant = replace(entrant, settings=settings, options=entrant.options | tried)
                entrant = replace(entrant, length=options.length or entrant.length)
            field += [(sampler, p, entrant) for p in precisions(sampler, wanted)]
    return field


def race(name: str, options: argparse.Namespace, where: dict) -> None:
    field, reference = field_of(name, options), references.stored()[name]
    cap = options.cap or CAPS.get(name, CAP)
    limits = range(options.seeds), cap, ENOUGH if options.quick else math.inf
    restarted = starters(name) if options.restart else []
    runs: list[results.Record] = []
    for run in heat(TARGETS[name](), field, reference, *limits, restarted):
        runs.append({"target": name} | run | where)
        entry = "{sampler}, {precision}, seed {seed}: {status}".format(**run)
        figures = (f"{key} {run[key]:.4g}" for key in PRINTED if run.get(key))
        print(name, entry, *figures, sep=", ", flush=True)
    # Only now, so that a race that is cut short stores no target without its best peer.
    results.merge(options.results, runs)
    print(ratios(runs), flush=True)


def main() -> None:
    options = arguments()
    # This process only scores. It leaves any accelerator to the workers.
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_enable_x64", True)
    names = [name for name in options.target if field_of(name, options)]
    if not names:
        sys.exit("No chosen --sampler applies to a chosen --target. See docs/benchmarks.md.")
    compile_bytecode()
    where = {"device": device(), "setting": results.setting(), "jax": jax.__version__}
    for name in names:
        race(name, options, where)


if __name__ == "__main__":
    main()
