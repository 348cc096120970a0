"""Many chains beside BlackJAX's ChEES-HMC, and a batch beside its NUTS, on JAX's default device.

python -m benchmarks.gpu [--chains 4096] [--problems 1024] [--length 1000]

The densities are matrix Fisher laws on SO(3), in float32. It prints its tables, and writes nothing.
"""

import argparse
import statistics
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

import homjax as hj
from benchmarks import batch
from benchmarks.race import results
from benchmarks.race.reparametrisations import Reparametrisation
from benchmarks.tables import markdown, number

FAMILY, DRAWS, ROUNDS = batch.FAMILIES["SO(3)"], 100, 3


class Timing(NamedTuple):
    compiling: float
    seconds: float
    draws: np.ndarray  # (problem, chain, draw, entry)


def homjax_chains(chains: int, length: int) -> Callable:
    def fit(key: Array, data: Array) -> Array:
        sizes = {"num_chains": chains, "num_warmup": length, "num_samples": DRAWS}
        return hj.sample(key, lambda R: FAMILY.logdensity(data, R), hj.SO(3), **sizes).draws[None]

    return fit


def chees_chains(chains: int, length: int) -> Callable:
    import blackjax
    from blackjax.adaptation.base import get_filter_adapt_info_fn

    chart = FAMILY.space(Reparametrisation(**FAMILY.coordinates))

    def fit(key: Array, data: Array) -> Array:
        logdensity = chart.pull_back(lambda R: FAMILY.logdensity(data, R))
        start_key, warm_key, draw_key = jax.random.split(key, 3)
        adaptation = blackjax.chees_adaptation(
            logdensity, chains, adaptation_info_fn=get_filter_adapt_info_fn()
        )
        start = chart.spread * jax.random.normal(start_key, (chains, chart.size))
        optimiser = optax.adam(0.025, 0, 0.95)
        (states, tuned), _ = adaptation.run(warm_key, start, 0.1, optimiser, length)
        kernel = blackjax.dynamic_hmc(logdensity, **tuned)
        # All chains are at one place in the sequence of lengths, so their loop is shared.
        axes = states._replace(**dict.fromkeys(states._fields, 0) | {"random_generator_arg": None})
        states = states._replace(random_generator_arg=states.random_generator_arg[0])

        def step(states: Any, key: Array) -> tuple[Any, Array]:
            move = jax.vmap(lambda key, state: kernel.step(key, state)[0], (0, axes), axes)
            states = move(jax.random.split(key, chains), states)
            return states, jax.vmap(chart.place)(states.position)[0]

        return jax.lax.scan(step, states, jax.random.split(draw_key, DRAWS))[1].swapaxes(0, 1)[None]

    return fit


def in_turn(rivals: dict[str, Callable], arguments: Callable[[int], Any]) -> dict[str, Timing]:
    """Each round runs every rival once, on the round's own keys."""
    programs = {name: batch.compiled(fit, arguments(0)) for name, fit in rivals.items()}
    draws, seconds = {}, {name: [] for name in rivals}
    for seed in range(ROUNDS):
        for name, (program, _) in programs.items():
            draws[name], took = batch.timed(program, *jax.device_put(arguments(seed)))
            seconds[name].append(took)
    return {
        name: Timing(
            compiling,
            statistics.median(seconds[name]),
            np.asarray(draws[name], float).reshape(*draws[name].shape[:3], -1),
        )
        for name, (_, compiling) in programs.items()
    }


def table(title: str, timings: dict[str, Timing]) -> str:
    """The ESS is each problem's least over its entries, summed. The first rival is ours."""
    from benchmarks.race.scoring import score

    ours = next(iter(timings.values())).draws

    def row(name: str, timing: Timing) -> list[str]:
        ess = np.nansum([score(problem, None).ess for problem in timing.draws])
        gap = np.abs(timing.draws.mean((1, 2)) - ours.mean((1, 2))) / ours.std((1, 2))
        figures = timing.compiling, timing.seconds, ess / timing.seconds, gap.max()
        return [name, *map(number, figures)]

    header = "Compiling, s", "A run, s", "ESS a second", "Largest gap from homjax's means, in sd"
    return markdown([title, *header], (row(*item) for item in timings.items()))


def many_chains(chains: int, length: int) -> str:
    def arguments(seed: int) -> tuple:
        keys, data = batch.problems(FAMILY, 1, seed)
        return keys[0], data[0]

    rivals = {"homjax": homjax_chains(chains, length), "ChEES": chees_chains(chains, length)}
    return table(f"{chains:,} chains of {DRAWS} draws", in_turn(rivals, arguments))


def many_problems(count: int, length: int) -> str:
    fit = batch.with_homjax(FAMILY, length)
    rivals = {
        "homjax": jax.vmap(lambda *problem: fit(*problem).draws),
        "NUTS": jax.vmap(batch.with_blackjax(FAMILY, length)),
    }
    timings = in_turn(rivals, lambda seed: batch.problems(FAMILY, count, seed))
    return table(f"{count:,} problems under `vmap`", timings)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--chains", type=int, default=4096)
    parser.add_argument("--problems", type=int, default=1024)
    parser.add_argument("--length", type=int, default=1000, help="of warm-up, and a batch's draws")
    options = parser.parse_args()
    print(f"{jnp.zeros(()).device.device_kind}, beside {results.setting(batch.LIBRARIES)}\n")
    print(many_chains(options.chains, options.length), end="\n\n", flush=True)
    print(many_problems(options.problems, options.length))


if __name__ == "__main__":
    main()
