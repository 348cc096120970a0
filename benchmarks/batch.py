"""Many small problems under `vmap`, against a loop over the jitted call and against BlackJAX.

python -m benchmarks.batch [--target "SO(3)"] [--part speed memory] [--dry]

Everything is in float32. Each figure is the median over fresh processes, which take turns.
"""

import argparse
import os
import resource
import statistics
import sys
import time
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import homjax as hj
from benchmarks.race import results
from benchmarks.race.processes import PROCESSES, apart, cold_environment
from benchmarks.race.reparametrisations import Reparametrisation, rotation
from benchmarks.race.results import Record
from benchmarks.tables import markdown, number, times

PATH, MEMORY = results.FOLDER / "batch.json", results.FOLDER / "batch_memory.json"
LIBRARIES = "jax", "blackjax", "arviz"
CHAINS, OBSERVATIONS = 4, 20


class Family(NamedTuple):
    """Posteriors given sufficient statistics. The last two fields are BlackJAX's settings."""

    space: Callable[[Any], Any]
    simulate: Callable[[np.random.Generator, int], np.ndarray]
    logdensity: Callable[[Array, Array], Array]
    coordinates: dict[str, Any]
    dense: bool


def _clouds(rng: np.random.Generator, count: int, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Unit vectors (problem, observation) round a random centre, and each problem's noise."""
    centres, noise = rng.normal(size=(count, 1, size)), rng.uniform(0.15, 0.5, (count, 1, 1))
    x = centres / np.linalg.norm(centres, axis=-1, keepdims=True)
    x = x + noise * rng.normal(size=(count, OBSERVATIONS, size))
    return x / np.linalg.norm(x, axis=-1, keepdims=True), noise


def _directions(rng: np.random.Generator, count: int) -> np.ndarray:
    x, noise = _clouds(rng, count, 3)
    return np.sum(x / noise**2, axis=1)


def _rotations(rng: np.random.Generator, count: int) -> np.ndarray:
    q, noise = _clouds(rng, count, 4)
    return np.asarray(rotation(q.T)).sum(axis=2).transpose(2, 0, 1) / (8 * noise**2)


def _scatters(rng: np.random.Generator, count: int) -> np.ndarray:
    y = rng.normal(size=(count, OBSERVATIONS, 3)) @ rng.normal(size=(count, 3, 3))
    return np.eye(3) + y.mT @ y


def _linear(F: Array, x: Array) -> Array:
    return jnp.sum(F * x)


def _inverse_wishart(scatter: Array, S: Array) -> Array:
    # By cofactors, which spares every sampler a batch of calls to LAPACK.
    adjugate = jnp.cross(jnp.roll(S, -1, axis=0), jnp.roll(S, -2, axis=0))
    determinant = jnp.sum(S[0] * adjugate[0])
    trace = jnp.sum(scatter * adjugate) / determinant
    return -0.5 * ((OBSERVATIONS + 9) * jnp.log(determinant) + trace)


FAMILIES = {
    "Sphere(2)": Family(lambda hj: hj.Sphere(2), _directions, _linear, {"shell": 0.12}, False),
    "SO(3)": Family(lambda hj: hj.SO(3), _rotations, _linear, {"shell": 0.05}, False),
    "SPD(3)": Family(
        lambda hj: hj.SPD(3, measure="lebesgue"),
        _scatters,
        _inverse_wishart,
        {"factor": "scaled"},
        True,
    ),
}


def problems(family: Family, count: int, seed: int) -> tuple[np.ndarray, ...]:
    """Each problem's raw key and its data."""
    keys = np.random.default_rng(seed).integers(2**32, size=(count, 2), dtype=np.uint32)
    data = family.simulate(np.random.default_rng(0), count)
    return keys, data.astype(np.float32)


def with_homjax(family: Family, length: int, **options: Any) -> Callable:
    def fit(key: Array, data: Array) -> hj.Result:
        logdensity = partial(family.logdensity, data)
        sizes = {"num_warmup": length, "num_samples": length}
        return hj.sample(key, logdensity, family.space(hj), **sizes, **options)

    return fit


def with_blackjax(family: Family, length: int) -> Callable:
    import blackjax
    from blackjax.adaptation.base import get_filter_adapt_info_fn

    chart = family.space(Reparametrisation(**family.coordinates))

    def fit(key: Array, data: Array) -> Array:
        logdensity = chart.pull_back(partial(family.logdensity, data))
        adaptation = blackjax.window_adaptation(
            blackjax.nuts,
            logdensity,
            not family.dense,
            adaptation_info_fn=get_filter_adapt_info_fn(),
        )

        def chain(key: Array) -> Array:
            keys = jax.random.split(key, length + 2)
            start = chart.spread * jax.random.normal(keys[0], (chart.size,))
            (state, tuned), _ = adaptation.run(keys[1], start, length)

            def step(state: Any, key: Array) -> Any:
                state = blackjax.nuts(logdensity, **tuned).step(key, state)[0]
                return state, chart.place(state.position)[0]

            return jax.lax.scan(step, state, keys[2:])[1]

        return jax.vmap(chain)(jax.random.split(key, CHAINS))

    return fit


def timed(function: Callable, *arguments: Any) -> tuple[Any, float]:
    began = time.perf_counter()
    value = jax.block_until_ready(function(*arguments))
    return value, time.perf_counter() - began


def compiled(function: Callable, arguments: Any) -> tuple[Callable, float]:
    jax.devices()
    return timed(lambda: jax.jit(function).lower(*arguments).compile())


def scored(draws: Array) -> Record:
    """The mean of the problems' least ESS, and each problem's means with their errors."""
    from benchmarks.race.scoring import moments, score

    x = np.asarray(draws, float).reshape(*draws.shape[:3], -1)
    scores = [score(each, None) for each in x]
    return {
        "ess": float(np.mean(np.nan_to_num([each.ess for each in scores]))),
        "mixed": sum(each.mixed for each in scores),
        "moments": list(map(moments, x)),
    }


def loop(name: str, count: int, length: int, seed: int) -> Record:
    rows = list(zip(*problems(FAMILIES[name], count, seed), strict=True))[:64]
    program, compiling = compiled(with_homjax(FAMILIES[name], length), rows[0])
    seconds = statistics.mean(timed(program, *row)[1] for row in rows)
    return {"compiling": compiling, "seconds": seconds * count}


def batch(name: str, count: int, length: int, seed: int) -> Record:
    arguments = problems(FAMILIES[name], count, seed)
    program, compiling = compiled(jax.vmap(with_homjax(FAMILIES[name], length)), arguments)
    result, seconds = timed(program, *arguments)
    quality = {} if seed else scored(result.draws) | {"converged": int(np.sum(result.converged))}
    return quality | {"compiling": compiling, "seconds": seconds}


def peer(name: str, count: int, length: int, seed: int) -> Record:
    arguments = problems(FAMILIES[name], count, seed)
    program, compiling = compiled(jax.vmap(with_blackjax(FAMILIES[name], length)), arguments)
    draws, seconds = timed(program, *arguments)
    quality = {} if seed else scored(draws)
    return quality | {"compiling": compiling, "seconds": seconds}


def memory(name: str, count: int, length: int) -> Record:
    fit = with_homjax(FAMILIES[name], length, keep=lambda x: x.ravel()[0])
    arguments = problems(FAMILIES[name], count, 0)
    _, seconds = timed(compiled(jax.vmap(fit), arguments)[0], *arguments)
    unit = 1 if sys.platform == "darwin" else 1024
    return {"seconds": seconds, "peak": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit}


def compare(name: str, count: int, length: int) -> Record:
    """For each way, the times of every process, and the quality of the first one's draws."""
    from benchmarks.race.scoring import MAX_Z, largest_z

    rounds = [
        {way.__name__: apart(way, name, count, length, seed) for way in (loop, batch, peer)}
        for seed in range(PROCESSES)
    ]
    found = {
        way: first | {key: [each[way][key] for each in rounds] for key in ("compiling", "seconds")}
        for way, first in rounds[0].items()
    }
    ours, theirs = (found[way].pop("moments") for way in ("batch", "peer"))
    agree = sum(largest_z(*pair) < MAX_Z for pair in zip(ours, theirs, strict=True))
    return found | {"agree": agree}


def median(run: Record, way: str, phase: str = "seconds") -> float:
    """The seconds that the whole batch runs for, or with the `phase` "compiling", compiles for."""
    return statistics.median(run[way][phase])


def _column(run: Record) -> dict[str, str]:
    ours, theirs = run["batch"], run["peer"]

    def both(way: str) -> str:
        return f"{number(median(run, way, 'compiling'))} + {number(median(run, way))}"

    def wait(way: str) -> float:
        return median(run, way, "compiling") + median(run, way)

    def rate(way: str) -> float:
        return run[way]["ess"] / median(run, way)

    return {
        "Parameters in each": str(FAMILIES[run["target"]].space(hj).dim),
        "homjax under `vmap`: compiling + running, s": both("batch"),
        "A loop over the jitted call: the same": both("loop"),
        "BlackJAX under `vmap`: the same": both("peer"),
        "Ratio to BlackJAX, in the whole wait": times(wait("peer") / wait("batch")),
        "Ratio to BlackJAX, in ESS a second once compiled": times(rate("batch") / rate("peer")),
        "Problems with R-hat below 1.01: homjax / BlackJAX": f"{ours['mixed']} / {theirs['mixed']}",
        "Problems `converged` / on which the two agree": f"{ours['converged']} / {run['agree']}",
    }


def table(runs: list[Record]) -> str:
    columns = list(map(_column, runs))
    header = [f"{runs[0]['problems']} problems", *(f"`{run['target']}`" for run in runs)]
    rows = [[title, *(column[title] for column in columns)] for title in columns[0]]
    return f"{markdown(header, rows)}\n\n{results.settings_of(runs)}"


def peaks(runs: list[Record]) -> str:
    each = (
        f"On `{run['target']}`, {run['problems']:,} problems with a `keep` of one number take "
        f"{number(run['seconds'])} s, and the process peaks at {run['peak'] / 1e9:.1f} GB."
        for run in runs
    )
    return " ".join([*each, results.settings_of(runs)])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    add, parts = parser.add_argument, ["speed", "memory"]
    add("--target", nargs="+", choices=FAMILIES, help="by default all, and SO(3) for memory")
    add("--part", nargs="+", choices=parts, default=parts)
    add("--problems", type=int, nargs=2, default=[256, 10_000], help="for speed, and for memory")
    add("--length", type=int, default=1000, help="of warm-up, and of the draws; for --dry trials")
    add("--dry", action="store_true", help="print the tables, and write nothing")
    options = parser.parse_args()
    if options.length != 1000 and not options.dry:
        parser.error("--length is for trials. Add --dry.")
    for name in os.environ.keys() - cold_environment().keys():
        del os.environ[name]
    setting = results.setting(LIBRARIES)
    for part, count, path, show in zip(
        parts, options.problems, (PATH, MEMORY), (table, peaks), strict=True
    ):
        names = options.target or (FAMILIES if part == "speed" else ["SO(3)"])
        for name in names if part in options.part else []:
            job = name, count, options.length
            run = compare(*job) if part == "speed" else apart(memory, *job)
            run |= {"target": name, "problems": count, "setting": setting}
            print(show([run]), flush=True)
            if not options.dry:
                results.merge(path, [run])


if __name__ == "__main__":
    main()
