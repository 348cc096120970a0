"""Time and peak memory of `sample` as the chains, the draws and the dimension grow.

python -m benchmarks.scale
"""

import itertools
import json
import resource
import subprocess
import sys
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import homjax as hj
from benchmarks.tables import markdown, replace_table
from homjax.linalg.products import matmul

ROOT = Path(__file__).parent.parent
SIZES = {
    "chains": [100, 1000, 10_000],
    "draws": [3000, 30_000, 300_000],
    "stiefel": [100, 1000, 10_000],
    "lattice": [2, 4, 8],
}


def wilson(U: Array, beta: float = 5.0) -> Array:
    def path(mu: int, nu: int) -> Array:
        return matmul(U[mu], jnp.roll(U[nu], -1, mu))

    planes = itertools.combinations(range(4), 2)
    loops = (path(mu, nu) * jnp.conj(path(nu, mu)) for mu, nu in planes)
    return beta / 3 * sum(jnp.sum(loop.real) for loop in loops)


def job(kind: str, size: int) -> tuple[str, Callable, hj.Space, dict[str, Any]]:
    """A description, and the arguments of `sample`."""
    if kind == "stiefel":
        F = size * np.eye(size, 10, dtype=np.float32)
        options = {"num_warmup": 60, "num_samples": 20}
        return f"`Stiefel({size}, 10)`", lambda X: jnp.sum(F * X), hj.Stiefel(size, 10), options
    if kind == "lattice":
        options = {"num_chains": 2, "num_warmup": 24, "num_samples": 4, "max_steps": 8}
        return f"SU(3) on {size}⁴", wilson, hj.Power(hj.SU(3), 4, *[size] * 4), options
    options = {"num_chains": size, "num_warmup": 100, "num_samples": 100}
    if kind == "draws":
        options = {"num_warmup": 100, "num_samples": size}
    return f"{size:,} {kind}", lambda x: 50 * x[0], hj.Sphere(9), options


def measure(kind: str, size: int) -> dict[str, Any]:
    """In a process of its own, so that the peak is this job's."""
    warnings.simplefilter("ignore", hj.SamplingWarning)
    name, logdensity, space, options = job(kind, size)
    hj.sample(jax.random.key(0), logdensity, space, **options | {"num_warmup": 1, "num_samples": 1})
    began = time.perf_counter()
    result = jax.block_until_ready(hj.sample(jax.random.key(0), logdensity, space, **options))
    seconds = time.perf_counter() - began
    unit = 1 if sys.platform == "darwin" else 1024
    return {
        "name": name,
        "seconds": seconds,
        "work": space.dim * sum(float(np.sum(count)) for count in result.num_gradients.values()),
        "peak": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit,
        "kept": sum(leaf.nbytes for leaf in jax.tree.leaves((result.draws, result.stats))),
    }


def main() -> None:
    results, rows = [], []
    for kind, sizes in SIZES.items():
        before = None
        for size in sizes:
            command = [sys.executable, "-m", "benchmarks.scale", kind, str(size)]
            run = json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)
            growth = [f"{run[k] / before[k]:.1f}" if before else "" for k in ("work", "seconds")]
            sizes_in_mib = [f"{run[k] / 2**20:,.0f}" for k in ("kept", "peak")]
            rows.append([run["name"], f"{run['seconds']:.2f}", *growth, *sizes_in_mib])
            results.append(before := run)
    (ROOT / "benchmarks/results/scale.json").write_text(json.dumps(results, indent=1) + "\n")
    header = ["Job", "Seconds", "Growth of work", "Growth of time", "Draws, MiB", "Peak, MiB"]
    print(table := markdown(header, rows))
    replace_table(ROOT / "docs/benchmarks.md", "scale", table)


if __name__ == "__main__":
    if len(sys.argv) > 1:
        print(json.dumps(measure(sys.argv[1], int(sys.argv[2]))))
    else:
        main()
