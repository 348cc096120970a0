"""Whether each mode gets its share: how often, and how soon beside other samplers.

python -m benchmarks.modes [--part plain jumps tempered race] [--target sphere-2 poses] [--dry]
"""

import argparse
import itertools
import json
import multiprocessing
import statistics
import warnings
from collections import Counter
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import jax
import numpy as np

import homjax as hj
from benchmarks.mixtures import MIXTURES, Directions
from benchmarks.mode_peers import CORES, SAMPLERS, Attempt
from benchmarks.race.results import setting
from benchmarks.tables import UNMEASURED, markdown, number, replace_table

ROOT = Path(__file__).parent.parent
RESULTS = ROOT / "benchmarks/results/modes.json"
RIGHT, CLOSE = 0.08, 0.03
SEEDS, MISSES = 5, 1
# A peer is stopped once it has taken so many times as long as the best peer before it.
BEATEN = 4
OPTIONS: dict[str, dict[str, Any]] = {
    "plain": {},
    "jumps": {"mode_jumps": True},
    "tempered": {"tempering": True},
}


def verdict(run: dict[str, Any]) -> str:
    return "right" if run["error"] <= RIGHT else "warned" if run["warned"] else "silent"


def count(name: str, kind: str, keys: int) -> list[dict[str, Any]]:
    target, runs = MIXTURES[name](), []
    options = OPTIONS[kind]
    for seed in range(keys):
        result = hj.sample(jax.random.key(seed), target.logdensity, target.space(hj), **options)
        error = float(np.max(np.abs(target.shares(result.draws) - target.weights)))
        gradients = sum(int(each.sum()) for each in result.num_gradients.values())
        runs.append({"error": error, "warned": bool(result.warnings), "gradients": gradients})
    return runs


def time_to_shares(attempt: Attempt, weights: np.ndarray, cap: float) -> dict[str, Any]:
    """The time of the least effort at which all but `MISSES` of `SEEDS` runs are `CLOSE`.

    If none is found within the cap, it is the time of the most that was tried.
    """
    for level in itertools.count():
        times, misses = [], 0
        while len(times) < SEEDS and misses <= MISSES:
            shares, seconds = attempt(level, SEEDS * level + len(times))
            times.append(seconds)
            misses += not np.max(np.abs(shares - weights)) <= CLOSE
        seconds = statistics.median(times)
        if misses <= MISSES or 2 * seconds > cap:
            return {"reached": misses <= MISSES, "seconds": seconds, "level": level}
    raise AssertionError


def configure(devices: int) -> None:
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_num_cpu_devices", devices)
    warnings.simplefilter("ignore", hj.SamplingWarning)


def enter(sampler: str, name: str, cap: float) -> dict[str, Any]:
    target = MIXTURES[name]()
    return time_to_shares(SAMPLERS[sampler][1](target), target.weights, cap)


def race(name: str, samplers: dict[str, Callable], cap: float) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for sampler, submit in samplers.items():
        if find_spec(SAMPLERS[sampler][0]) is None:
            found[sampler] = None
            continue
        found[sampler] = run = submit(enter, sampler, name, cap).result()
        print(name, sampler, run, flush=True)
        if not sampler.startswith("homjax") and run["reached"]:
            cap = min(cap, BEATEN * run["seconds"])
    return found


def counts_table(found: dict[str, dict[str, list]]) -> str:
    def cells(runs: list[dict[str, Any]]) -> list[object]:
        verdicts = Counter(map(verdict, runs))
        alarms = sum(run["warned"] and verdict(run) == "right" for run in runs)
        right = f"{verdicts['right']} ({alarms} warned)" if alarms else verdicts["right"]
        close = sum(run["error"] <= CLOSE for run in runs)
        gradients = number(statistics.median(run["gradients"] for run in runs))
        return [right, close, verdicts["warned"], verdicts["silent"], gradients]

    rows = [
        [name, kind, *cells(each[kind])]
        for name, each in found.items()
        for kind in OPTIONS
        if kind in each
    ]
    header = ["Target", "Run", "Right", f"Within {CLOSE}", "Warned", "Silent", "Median gradients"]
    return markdown(header, rows)


def race_table(found: dict[str, dict[str, Any]]) -> str:
    def cell(runs: dict[str, Any], sampler: str) -> str:
        if (run := runs.get(sampler)) is None:
            return "not installed" if sampler in runs else "not timed"
        return f"{'' if run['reached'] else '> '}{run['seconds']:.3g}"

    def lead(runs: dict[str, Any]) -> str:
        ours, peers = runs.get("homjax"), [r for s, r in runs.items() if r and "homjax" not in s]
        reached = [run["seconds"] for run in peers if run["reached"]]
        if not ours or not peers or not (reached or ours["reached"]):
            return "–"
        ratio = min(reached or [run["seconds"] for run in peers]) / ours["seconds"]
        text = f"{'< ' if not ours['reached'] else '' if reached else '> '}{ratio:.3g}×"
        return f"**{text} (loss)**" if reached and ratio < 1 else text

    rows = [[name, *(cell(runs, s) for s in SAMPLERS), lead(runs)] for name, runs in found.items()]
    return markdown(["Target", *(f"{sampler}, s" for sampler in SAMPLERS), "Ratio"], rows)


def store(found: dict[str, Any], part: str, name: str, dry: bool) -> None:
    """Note the setting of a new result, and write everything so far."""
    found["settings"][part][name] = setting(["jax", "blackjax", "geosss"])
    for key, table in ("counts", counts_table), ("race", race_table):
        settings = "; and on ".join(dict.fromkeys(found["settings"][key].values()))
        text = f"{table(found[key])}\n\nMeasured on {settings}." if found[key] else UNMEASURED
        if not dry:
            replace_table(ROOT / "docs/benchmarks.md", f"modes-{key}", text)
    if not dry:
        RESULTS.write_text(json.dumps(found, indent=1) + "\n")


def arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    add, parts = parser.add_argument, [*OPTIONS, "race"]
    add(
        "--part",
        nargs="+",
        choices=parts,
        default=parts,
        help="only the race needs an idle machine",
    )
    add("--target", nargs="+", choices=MIXTURES, default=list(MIXTURES))
    add("--sampler", nargs="+", choices=SAMPLERS, default=list(SAMPLERS), help="of the race")
    add("--keys", type=int, default=10, help="runs to count on each target (default 10)")
    add("--cap", type=float, default=5, help="seconds a run in the race (default 5)")
    add("--dry", action="store_true", help="print the tables, and write nothing")
    return parser.parse_args()


def main() -> None:
    options = arguments()
    configure(1)
    found = {"counts": {}, "race": {}, "settings": {"counts": {}, "race": {}}}
    if RESULTS.exists() and not options.dry:
        found = json.loads(RESULTS.read_text())
    for name, kind in itertools.product(options.target, OPTIONS):
        if kind in options.part:
            runs = count(name, kind, options.keys)
            found["counts"].setdefault(name, {})[kind] = runs
            store(found, "counts", f"{name} {kind}", options.dry)
            print(name, kind, dict(Counter(map(verdict, runs))), flush=True)
    with ExitStack() as stack:
        context, samplers = multiprocessing.get_context("spawn"), {}
        for sampler in (sampler for sampler in SAMPLERS if sampler in options.sampler):
            devices = CORES if sampler == "blackjax-smc" else 1
            process = ProcessPoolExecutor(1, context, configure, (devices,))
            samplers[sampler] = stack.enter_context(process).submit
        for name in options.target:
            if "race" in options.part and isinstance(MIXTURES[name](), Directions):
                found["race"][name] = race(name, samplers, options.cap)
                store(found, "race", name, options.dry)
    print(counts_table(found["counts"]), race_table(found["race"]), sep="\n\n")


if __name__ == "__main__":
    main()
