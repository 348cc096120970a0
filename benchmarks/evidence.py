"""Whether bridge sampling's standard error is honest, against integrals in closed form.

python -m benchmarks.evidence [--target banana frame] [--keys 50] [--float32] [--dry]
"""

import argparse
import time
import warnings
from pathlib import Path

import jax
import numpy as np

import homjax as hj
from benchmarks.integrals import INTEGRALS
from benchmarks.race.results import setting
from benchmarks.tables import markdown, number, replace_table
from homjax.spaces.product import as_space

PAGE = Path(__file__).parent.parent / "docs/benchmarks.md"
HEADER = "Density", "Space", "Parameters", "Standard error", "Root mean square z", "Largest z"
HEADER += "Warned", "Sampling, s", "Bridge, s"


def calibrate(name: str, keys: int) -> list[object]:
    """The times are medians, so they leave out the compiling."""
    target, runs = INTEGRALS[name](), []
    arguments = target.logdensity, target.space
    for seed in range(keys):
        first, second = jax.random.split(jax.random.key(seed))
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", hj.SamplingWarning)
            began = time.perf_counter()
            result = hj.sample(first, *arguments, mode_jumps=target.has_modes)
            sampled = time.perf_counter()
            found = hj.log_normalizer(second, *arguments, result=result, details=True)
        error = float(found.standard_error)
        z = (float(found.value) - target.log_normalizer) / error
        runs.append((error, z, bool(caught), sampled - began, time.perf_counter() - sampled))
    errors, z, warned, sampling, bridging = np.transpose(runs)
    space = as_space(target.space)
    scores = f"{np.sqrt(np.mean(z**2)):.2f}", f"{np.max(np.abs(z)):.1f}", int(warned.sum())
    times = number(np.median(sampling)), number(np.median(bridging))
    return [name, f"`{space!r}`", space.dim, f"{np.median(errors):.2g}", *scores, *times]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--target", nargs="+", choices=INTEGRALS, help="implies --dry")
    parser.add_argument("--keys", type=int, default=50, help="runs on each (default 50)")
    parser.add_argument("--float32", action="store_true", help="implies --dry")
    parser.add_argument("--dry", action="store_true", help="print the table, and write nothing")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", not options.float32)
    rows = []
    for name in options.target or INTEGRALS:
        rows.append(calibrate(name, options.keys))
        print(*rows[-1], sep=" | ", flush=True)
    if not (options.dry or options.target or options.float32):
        note = f"Each row is {options.keys} runs, on {setting(['jax'])}."
        replace_table(PAGE, "evidence", f"{markdown(list(HEADER), rows)}\n\n{note}")


if __name__ == "__main__":
    main()
