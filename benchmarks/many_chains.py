"""Gradients per chain until many chains are unbiased, against BlackJAX's ChEES-HMC and LAPS.

python -m benchmarks.many_chains [--target pose pca] [--chains 4096] [--dry]

The squared bias is the largest, over a target's scored functions, of the squared error of the
chains' mean at one iteration over the posterior's variance. Nothing here is timed.
"""

import argparse
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import homjax as hj
from benchmarks.race import references, results
from benchmarks.race.entrants import COORDINATES
from benchmarks.race.reparametrisations import Chart, chart_of
from benchmarks.race.results import Record
from benchmarks.race.targets import TARGETS, Target
from benchmarks.tables import markdown, number, times

PATH = results.FOLDER / "many_chains.json"
NAMES = ["bingham-stiff", "bingham-wide", "pose", "pca"]
LIBRARIES = "jax", "blackjax"
UNBIASED, STAYS = 0.01, 3

# Runs with ever longer warm-up. Each has the gradients so far and the means, at every iteration.
Attempts = Iterator[tuple[np.ndarray, np.ndarray]]


def _homjax_run(target: Target, chains: int, **options: int) -> tuple[np.ndarray, np.ndarray]:
    sizes = {"num_chains": chains, "num_samples": 20, **options}
    key, space = jax.random.key(0), target.space(hj)
    result = hj.sample(key, target.logdensity, space, keep=target.functions, **sizes)
    spent = {phase: np.mean(counts) for phase, counts in result.num_gradients.items()}
    steps = np.cumsum(np.mean(result.stats["n_steps"], axis=0))
    return spent["warmup"] + spent["sampling"] * steps / steps[-1], np.mean(result.draws, axis=0)


def default(target: Target, chart: Chart, chains: int) -> Attempts:
    yield _homjax_run(target, chains)


def homjax(target: Target, chart: Chart, chains: int) -> Attempts:
    for length in 12, 25, 50, 100, 200, 400, 800:
        yield _homjax_run(target, chains, num_warmup=length)


def chees(target: Target, chart: Chart, chains: int) -> Attempts:
    import blackjax
    import optax

    def watch(states: Any, info: Any, _: Any) -> tuple[Array, Array]:
        values = jax.vmap(lambda z: target.functions(chart.place(z)[0]))(states.position)
        return jnp.mean(info.num_integration_steps), values.mean(axis=0)

    adaptation = blackjax.chees_adaptation(
        chart.pull_back(target.logdensity),
        chains,
        adaptation_info_fn=watch,
        mass_matrix_estimation="diagonal",
    )
    start, optimiser = chart.start(np.random.default_rng(0), chains), optax.adam(0.025, 0, 0.95)
    for length in 50, 100, 200, 400, 800:
        trace = adaptation.run(jax.random.key(0), start, 0.1, optimiser, length)[1]
        steps, means = getattr(trace, "_wrapped_info", trace)
        yield np.cumsum(steps), np.asarray(means)


def laps(target: Target, chart: Chart, chains: int) -> Attempts:
    from blackjax.adaptation import laps, laps_burn_in

    def watching(module: Any) -> Any:
        # Both phases can record any means, but `laps` has no argument for them.
        record = partial(
            module.Adaptation, observables=lambda z: target.functions(chart.place(z)[0])
        )
        return mock.patch.object(module, "Adaptation", record)

    for length in 50, 100, 200, 400, 800, 1600, 3200:
        with watching(laps), watching(laps_burn_in):
            info, gradients_a_step, *_ = laps.laps(
                chart.pull_back(target.logdensity),
                lambda key: chart.spread * jax.random.normal(key, (chart.size,)),
                chart.size,
                length,
                max(600, 2 * length),
                chains,
                jax.sharding.Mesh(np.array(jax.devices()[:1]), ("chains",)),
                jax.random.key(0),
                # The first phase ends once these means settle, relative to their size.
                observables_for_bias=jnp.square,
            )
        first, second = info["phase_1"], info["phase_2"]
        costs = np.ones(len(first["L"])), gradients_a_step * second["steps_per_sample"]
        yield np.cumsum(np.hstack(costs)), np.vstack([first["observables"], second["observables"]])


SAMPLERS: dict[str, Callable[[Target, Chart, int], Attempts]] = {
    "homjax, defaults": default,
    "homjax": homjax,
    "ChEES": chees,
    "LAPS": laps,
}
PEERS = "ChEES", "LAPS"


def crossing(gradients: np.ndarray, bias: np.ndarray) -> float | None:
    """The gradients from which the bias stays low, for `STAYS` iterations at least."""
    low = np.logical_and.accumulate(bias[::-1] < UNBIASED).sum()
    return float(gradients[-low]) if low >= STAYS else None


def measure(attempts: Attempts, reference: Record, cap: float) -> Record:
    """The first attempt that becomes unbiased, or the last that was made."""
    for gradients, means in attempts:
        bias = np.max(((np.asarray(means) - reference["mean"]) / reference["sd"]) ** 2, axis=1)
        found = crossing(gradients, bias)
        print(f"  {gradients[0]:.0f} to {gradients[-1]:.0f} gradients,", end=" ")
        print(f"squared bias {bias[0]:.2g} to {bias[-1]:.2g}, low from {found}", flush=True)
        if found is not None or gradients[-1] > cap:
            break
    return {"reached": found is not None, "gradients": found or float(gradients[-1])}


def lead(run: Record) -> tuple[float | None, bool]:
    """The best peer's gradients over homjax's, and whether that is only a lower bound."""
    best, ours = min((run[peer] for peer in PEERS), key=lambda p: p["gradients"]), run["homjax"]
    return best["gradients"] / ours["gradients"] if ours["reached"] else None, not best["reached"]


def shown_lead(run: Record) -> str:
    ratio, is_bound = lead(run)
    if ratio is None:
        return "**not reached**"
    return f"> {number(ratio)}×" if is_bound else times(ratio)


def table(runs: list[Record]) -> str:
    def row(run: Record) -> list[str]:
        cells = ["> " * (not run[s]["reached"]) + number(run[s]["gradients"]) for s in SAMPLERS]
        return [run["target"], *cells, shown_lead(run)]

    text = markdown(["Target", *SAMPLERS, "Ratio"], map(row, runs))
    return f"{text}\n\n{runs[0]['chains']:,} chains and one seed. {results.settings_of(runs)}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    add = parser.add_argument
    add("--target", nargs="+", choices=NAMES, default=NAMES)
    add("--chains", type=int, default=4096)
    add("--cap", type=float, default=3000, help="gradients, after which no longer run is tried")
    add("--keep-peers", action="store_true", help="run homjax alone, beside the stored peers")
    add("--dry", action="store_true", help="print the table, and write nothing")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", hj.SamplingWarning)
    stored = {run["target"]: run for run in results.load(PATH) if options.keep_peers}
    for name in options.target:
        target, reference = TARGETS[name](), references.stored()[name]
        chart = chart_of(target, **COORDINATES[name])
        run = {"target": name, "chains": options.chains, "versions": results.machine(LIBRARIES)}
        kept = stored[name] if run.items() <= stored.get(name, {}).items() else {}
        for sampler, attempts in SAMPLERS.items():
            print(name, sampler, flush=True)
            if sampler in PEERS and sampler in kept:
                run[sampler] = kept[sampler]
            else:
                made = attempts(target, chart, options.chains)
                run[sampler] = measure(made, reference, options.cap)
        run["setting"] = results.setting(LIBRARIES)
        print(table([run]), flush=True)
        if not options.dry:
            results.merge(PATH, [run])


if __name__ == "__main__":
    main()
