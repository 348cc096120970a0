"""Time and peak memory of a default `sample` and of `laplace` on planar graphs of poses.

python -m benchmarks.graphs [--sizes 100 1000] [--iterations 100] [--dry]
"""

import argparse
import itertools
import json
import resource
import sys
import time
import warnings
from pathlib import Path
from typing import Any

import jax
import numpy as np

import homjax as hj
from benchmarks.race.pose_graph import PoseGraph
from benchmarks.race.processes import PROCESSES, apart
from benchmarks.race.results import setting
from benchmarks.tables import markdown, replace_table

ROOT = Path(__file__).parent.parent


def measure(call: str, size: int, iterations: int) -> dict[str, Any]:
    """One call, in a process of its own so that the peak is this graph's."""
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", hj.SamplingWarning)
    graph, compiling = PoseGraph(size), []

    def record(event: str, start: float, end: float, **_: Any) -> None:
        if "/compile/" in event:
            compiling.append((start, end))

    jax.monitoring.register_event_time_span_listener(record)
    options = {"num_warmup": iterations, "num_samples": iterations, "keep": graph.functions}
    arguments = jax.random.key(0), graph.logdensity, graph.space(hj)
    began = time.perf_counter()
    if call == "sample":
        result = jax.block_until_ready(hj.sample(*arguments, init=graph.start, **options))
    else:
        jax.block_until_ready(hj.laplace(*arguments, init=graph.start).covariance)
    seconds = time.perf_counter() - began
    unit = 1 if sys.platform == "darwin" else 1024
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit
    costs = {"seconds": seconds, "running": seconds - covered(compiling), "peak": peak}
    run = {"call": call, "poses": size, "iterations": iterations, **costs}
    if call == "laplace":
        return run
    from benchmarks.race.scoring import score  # Late, so that ArviZ is no part of the peak.

    mixing = score(np.asarray(result.draws, float), None)
    gradients = sum(int(np.sum(count)) for count in result.num_gradients.values())
    quality = {"ess": mixing.ess, "rhat": mixing.rhat, "warnings": list(result.warnings)}
    return run | {"gradients": gradients, **quality}


def covered(spans: list[tuple[float, float]]) -> float:
    """The length of the union of intervals."""
    total, reached = 0.0, -np.inf
    for start, end in sorted(spans):
        total, reached = total + max(0.0, end - max(start, reached)), max(reached, end)
    return total


def table(runs: list[dict[str, Any]]) -> str:
    def cells(run: dict[str, Any]) -> list[str]:
        costs = f"{run['seconds']:.1f}", f"{run['running']:.1f}", f"{run['peak'] / 2**20:,.0f}"
        mixing = ["–"] * 3
        if "ess" in run:
            mixing = [f"{run['gradients']:,}", f"{run['ess']:,.0f}", f"{run['rhat']:.3f}"]
        return [f"`{run['call']}`", f"{run['poses']:,}", *costs, *mixing]

    header = (
        "Call",
        "Poses",
        "Seconds",
        "Without compiling",
        "Peak, MiB",
        "Gradients",
        "ESS",
        "R-hat",
    )
    note = (
        f"In float64, with 4 chains of up to {runs[0]['iterations']:,} warm-up iterations and as "
        f"many draws. Each row is the middle one of {PROCESSES} fresh processes, by time. "
        f"Measured on {setting(['jax'])}."
    )
    return markdown(header, map(cells, runs)) + "\n\n" + note


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--sizes", type=int, nargs="+", default=[1000, 10_000])
    parser.add_argument("--iterations", type=int, default=1000, help="of warm-up, and of draws")
    parser.add_argument("--dry", action="store_true", help="print the table, and write nothing")
    options, runs = parser.parse_args(), []
    for call, size in itertools.product(("sample", "laplace"), options.sizes):
        repeats = [apart(measure, call, size, options.iterations) for _ in range(PROCESSES)]
        runs.append(sorted(repeats, key=lambda run: run["seconds"])[PROCESSES // 2])
        print(runs[-1], flush=True)
    print(table(runs))
    if not options.dry:
        (ROOT / "benchmarks/results/graphs.json").write_text(json.dumps(runs, indent=1) + "\n")
        replace_table(ROOT / "docs/graphs.md", "graphs", table(runs))


if __name__ == "__main__":
    main()
