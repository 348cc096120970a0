"""What the progress bar costs. Run `python -m benchmarks.progress` on an idle POSIX machine."""

import contextlib
import json
import os
import platform
import pty
import statistics
import termios
import threading
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import jax

import homjax as hj
from benchmarks.tables import markdown, replace_table

ROOT = Path(__file__).parents[1]
SECONDS_A_ROW = 4.0
LEAST_PAIRS = 5
# Draws a chain, whether the call is under jit, and the `progress` argument.
ROWS = [
    (1000, False, None),
    (1000, False, True),
    (1000, True, True),
    (100_000, False, None),
    (100_000, True, True),
]


def logdensity(x: jax.Array) -> jax.Array:
    """Nearly free, so that the bar's share is as large as it gets."""
    return 10.0 * x[2]


@contextlib.contextmanager
def terminal() -> Iterator[None]:
    """Send standard error to a pseudo-terminal, so that the bar is really drawn."""
    master, slave = pty.openpty()
    termios.tcsetwinsize(slave, (24, 100))

    def drain() -> None:
        with contextlib.suppress(OSError):
            while os.read(master, 4096):
                pass

    threading.Thread(target=drain, daemon=True).start()
    with open(slave, "w", encoding="utf-8") as stream, contextlib.redirect_stderr(stream):
        yield


def seconds(run: Callable) -> float:
    key = jax.random.key(0)
    began = time.perf_counter()
    jax.block_until_ready(run(key))
    jax.effects_barrier()
    return time.perf_counter() - began


def measure(draws: int, jit: bool, progress: bool | None) -> dict:
    """Runs with and without the bar, in pairs whose order alternates."""
    sample = partial(hj.sample, logdensity=logdensity, space=hj.Sphere(2), num_samples=draws)
    off, on = (partial(sample, progress=value) for value in (False, progress))
    if jit:
        off, on = jax.jit(off), jax.jit(on)
    seconds(off), seconds(on)
    pairs, end = [], time.perf_counter() + SECONDS_A_ROW
    while len(pairs) < LEAST_PAIRS or time.perf_counter() < end:
        times = {run: seconds(run) for run in ((off, on) if len(pairs) % 2 else (on, off))}
        pairs.append((times[off], times[on]))
    return {
        "draws": draws,
        "jit": jit,
        "progress": progress,
        "pairs": len(pairs),
        "seconds_off": statistics.median(without for without, _ in pairs),
        "cost_quartiles": statistics.quantiles(shown / without - 1 for without, shown in pairs),
    }


def table(results: dict) -> str:
    """The table in the docs, with the setting of its measurements."""

    def row(result: dict) -> list[str]:
        low, median, high = result["cost_quartiles"]
        return [
            f"{result['draws']:,}",
            "under `jit`" if result["jit"] else "direct",
            f"`{result['progress']}`",
            f"{1000 * result['seconds_off']:,.0f}",
            f"{median:+.1%} ({low:+.1%} to {high:+.1%})",
        ]

    header = ["Draws a chain", "Call", "`progress`", "ms with `False`", "Cost: median (quartiles)"]
    text = markdown(header, map(row, results["rows"]))
    return f"{text}\n\nMeasured with JAX {results['jax']} on {results['machine']}."


def main() -> None:
    with terminal():
        rows = [measure(*row) for row in ROWS]
    machine = f"{os.cpu_count()} {platform.machine()} CPU cores"
    results = {"jax": jax.__version__, "machine": machine, "rows": rows}
    path = ROOT / "benchmarks" / "results" / "progress.json"
    path.write_text(json.dumps(results, indent=2) + "\n")
    text = table(results)
    replace_table(ROOT / "docs" / "long-runs.md", "progress", text)
    print(text)


if __name__ == "__main__":
    main()
