"""Many small problems under `vmap`, against a loop over the jitted call and against BlackJAX.

python -m benchmarks.batch [--target "SO(3)"] [--part speed memory] [--dry]

Everything is in float32, and each compilation has a fresh process.
"""

import argparse
import multiprocessing
import os
import resource
import statistics
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import homjax as hj
from benchmarks.race import results
from benchmarks.race.processes import cold_environment
from benchmarks.race.reparametrisations import Reparametrisation, rotation
from benchmarks.race.results import Record
from benchmarks.tables import markdown, number, span, times

PATH, MEMORY = results.FOLDER / "batch.json", results.FOLDER / "batch_memory.json"
LIBRARIES = "jax", "blackjax", "arviz"
CHAINS, OBSERVATIONS, SEEDS = 4, 20, 3
HOPELESS = 1e7  # The factor on one problem's log density, after which float32 cannot resolve it.
ENOUGH = 5.0  # A program gets no further seed once its runs have taken so many seconds.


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
    """Each problem's raw key, its data, and the factor on its log density."""
    keys = np.random.default_rng(seed).integers(2**32, size=(count, 2), dtype=np.uint32)
    data = family.simulate(np.random.default_rng(0), count)
    return keys, data.astype(np.float32), np.ones(count, np.float32)


def with_homjax(family: Family, length: int, **options: Any) -> Callable:
    def fit(key: Array, data: Array, factor: Array) -> hj.Result:
        def logdensity(x: Array) -> Array:
            return factor * family.logdensity(data, x)

        sizes = {"num_warmup": length, "num_samples": length}
        return hj.sample(key, logdensity, family.space(hj), **sizes, **options)

    return fit


def with_blackjax(family: Family, length: int) -> Callable:
    import blackjax
    from blackjax.adaptation.base import get_filter_adapt_info_fn

    chart = family.space(Reparametrisation(**family.coordinates))

    def fit(key: Array, data: Array, factor: Array) -> Array:
        logdensity = chart.pull_back(lambda x: factor * family.logdensity(data, x))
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


def repeatedly(program: Callable, arguments: Callable[[int], Any]) -> tuple[Any, list[float]]:
    """The first seed's value, and the seconds of each seed."""
    value, *seconds = timed(program, *arguments(0))
    while len(seconds) < SEEDS and sum(seconds) < ENOUGH:
        seconds.append(timed(program, *arguments(len(seconds)))[1])
    return value, seconds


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


def loop(name: str, count: int, length: int) -> Record:
    rows = list(zip(*problems(FAMILIES[name], count, 0), strict=True))[:64]
    program, compiling = compiled(with_homjax(FAMILIES[name], length), rows[0])
    seconds = statistics.mean(timed(program, *row)[1] for row in rows)
    return {"compiling": compiling, "seconds": [seconds * count]}


def batch(name: str, count: int, length: int) -> Record:
    family = FAMILIES[name]
    keys, data, factors = clean = problems(family, count, 0)
    program, compiling = compiled(jax.vmap(with_homjax(family, length)), clean)
    result, seconds = repeatedly(program, lambda seed: problems(family, count, seed))
    spoilt = np.append(np.float32(HOPELESS), factors[1:])
    other, slowed = repeatedly(program, lambda _: (keys, data, spoilt))
    return scored(result.draws) | {
        "compiling": compiling,
        "seconds": seconds,
        "converged": int(np.sum(result.converged)),
        "hopeless_seconds": slowed,
        "hopeless_flagged": not other.converged[0],
        "others_unchanged": np.array_equal(other.draws[1:], result.draws[1:], equal_nan=True),
    }


def peer(name: str, count: int, length: int) -> Record:
    family = FAMILIES[name]
    fit = jax.vmap(with_blackjax(family, length))
    program, compiling = compiled(fit, problems(family, count, 0))
    draws, seconds = repeatedly(program, lambda seed: problems(family, count, seed))
    return scored(draws) | {"compiling": compiling, "seconds": seconds}


def memory(name: str, count: int, length: int) -> Record:
    fit = with_homjax(FAMILIES[name], length, keep=lambda x: x.ravel()[0])
    arguments = problems(FAMILIES[name], count, 0)
    _, seconds = timed(compiled(jax.vmap(fit), arguments)[0], *arguments)
    unit = 1 if sys.platform == "darwin" else 1024
    return {"seconds": seconds, "peak": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit}


def apart(function: Callable[..., Record], *arguments: Any) -> Record:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
        return process.submit(function, *arguments).result()


def compare(name: str, count: int, length: int) -> Record:
    from benchmarks.race.scoring import MAX_Z

    found = {part.__name__: apart(part, name, count, length) for part in (loop, batch, peer)}
    ours, theirs = (
        np.array([[each["mean"], each["error"]] for each in found[part].pop("moments")])
        for part in ("batch", "peer")
    )
    z = np.abs(ours[:, 0] - theirs[:, 0]) / np.hypot(ours[:, 1], theirs[:, 1])
    return found | {"agree": int(np.sum(z.max(axis=1) < MAX_Z))}


def milliseconds(run: Record, part: str) -> float:
    return 1000 * statistics.median(run[part]["seconds"]) / run["problems"]


def rate(run: Record, part: str) -> float:
    return 1000 * run[part]["ess"] / milliseconds(run, part)


def over_peer(run: Record) -> float:
    return rate(run, "batch") / rate(run, "peer")


def over_loop(run: Record) -> float:
    return milliseconds(run, "loop") / milliseconds(run, "batch")


def _column(run: Record) -> dict[str, str]:
    ours, theirs = run["batch"], run["peer"]
    slowdown = statistics.median(ours["hopeless_seconds"]) / statistics.median(ours["seconds"])
    notes = ", **not flagged**" * (not ours["hopeless_flagged"])
    notes += ", **others changed**" * (not ours["others_unchanged"])
    compiling = (number(run[part]["compiling"]) for part in ("batch", "loop", "peer"))
    return {
        "Milliseconds a problem, under `vmap`": number(milliseconds(run, "batch")),
        "Speed against a loop over the jitted call": times(over_loop(run)),
        "ESS a second": number(rate(run, "batch")),
        "Against BlackJAX under `vmap`": times(over_peer(run)),
        "Seconds to compile: batch / one problem / BlackJAX's batch": " / ".join(compiling),
        "Time with one hopeless problem": f"{number(slowdown)}×{notes}",
        "Problems with R-hat below 1.01: homjax / BlackJAX": f"{ours['mixed']} / {theirs['mixed']}",
        "Problems `converged` / on which the two agree": f"{ours['converged']} / {run['agree']}",
        "Seeds timed: homjax / BlackJAX": f"{len(ours['seconds'])} / {len(theirs['seconds'])}",
    }


def table(runs: list[Record]) -> str:
    columns = list(map(_column, runs))
    header = [f"{span((run['problems'] for run in runs), str)} problems"]
    rows = [[title, *(column[title] for column in columns)] for title in columns[0]]
    text = markdown([*header, *(f"`{run['target']}`" for run in runs)], rows)
    return f"{text}\n\n{results.settings_of(runs)}"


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
    add("--target", nargs="+", choices=FAMILIES, default=list(FAMILIES))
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
        for name in options.target if part in options.part else []:
            job = name, count, options.length
            run = compare(*job) if part == "speed" else apart(memory, *job)
            run |= {"target": name, "problems": count, "setting": setting}
            print(show([run]), flush=True)
            if not options.dry:
                results.merge(path, [run])


if __name__ == "__main__":
    main()
