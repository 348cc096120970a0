"""The samplers in the race for the shares of a mixture on a sphere.

Each gives an `Attempt`: a function of a level of effort, which doubles with each level, and a
seed. It returns the shares, and the seconds that they took without compilation.
"""

import os
import time
from collections.abc import Callable
from functools import partial
from types import SimpleNamespace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import softmax

import homjax as hj
from benchmarks.mixtures import Directions
from benchmarks.race.samplers.compiled import Chains

Attempt = Callable[[int, int], tuple[np.ndarray, float]]
CORES = os.cpu_count() or 1


def homjax(option: str, jit: bool, target: Directions) -> Attempt:
    """The whole call is timed: the search, the warm-up and the draws."""
    space, compiled = target.space(hj), set()

    def call(key: Array, length: int) -> hj.Result:
        options: dict[str, Any] = {option: True, "num_warmup": min(length, 1000)}
        return hj.sample(key, target.logdensity, space, num_samples=length, **options)

    sample = jax.jit(call, static_argnums=1) if jit else call

    def attempt(level: int, seed: int) -> tuple[np.ndarray, float]:
        key, length = jax.random.key(seed), 125 * 2**level
        if level not in compiled:
            jax.block_until_ready(sample(key, length))
            compiled.add(level)
        began = time.perf_counter()
        result = jax.block_until_ready(sample(key, length))
        seconds = time.perf_counter() - began
        return target.shares(result.draws), seconds

    return attempt


def slices(kind: str, target: Directions) -> Attempt:
    """Four chains in one process, credited with a perfect spread over the cores."""
    import geosss

    make = getattr(geosss, f"{kind}SphericalSliceSampler")
    density = SimpleNamespace(log_prob=target.logdensity)

    def attempt(level: int, seed: int) -> tuple[np.ndarray, float]:
        rng, length = np.random.default_rng(seed), 125 * 2**level
        starts = [x / np.linalg.norm(x) for x in rng.normal(size=(4, target.n + 1))]
        began = time.perf_counter()
        draws = [make(density, x, rng).sample(length, burnin=length // 10) for x in starts]
        seconds = (time.perf_counter() - began) / min(4, CORES)
        return target.shares(np.stack(draws)), seconds

    return attempt


def smc(
    target: Directions, particles: int = 1000, ess: float = 0.7, moves: int = 3, steps: int = 3
) -> Attempt:
    """BlackJAX's adaptive tempered SMC with HMC moves, on z/|z| with log |z| normal.

    One population runs on each device. More effort is more populations, pooled by their estimates
    of the normalising constant.
    """
    import blackjax

    dimension, shell = target.n + 1, 0.3

    def prior(z: Array) -> Array:
        log_radius = 0.5 * jnp.log(z @ z)
        return -0.5 * (log_radius / shell) ** 2 - dimension * log_radius

    def likelihood(z: Array) -> Array:
        return target.logdensity(z * jax.lax.rsqrt(z @ z))

    def cool(carried: Any) -> Any:
        key, state, log_normaliser = carried
        key, jitter, move = jax.random.split(key, 3)
        # The mean square of the gradient is the mean curvature. The jitter serves unequal widths.
        force = jax.vmap(jax.grad(lambda z: prior(z) + state.tempering_param * likelihood(z)))
        scale = dimension**-0.25 * jax.lax.rsqrt(jnp.mean(force(state.particles[::5]) ** 2))
        sizes = scale * jax.random.uniform(jitter, (particles,), minval=0.4, maxval=1.4)
        state, info = blackjax.adaptive_tempered_smc(
            prior,
            likelihood,
            partial(
                blackjax.hmc.build_kernel(),
                inverse_mass_matrix=jnp.ones(dimension),
                num_integration_steps=steps,
            ),
            blackjax.hmc.init,
            {"step_size": sizes},
            blackjax.smc.resampling.systematic,
            ess,
            num_mcmc_steps=moves,
        ).step(move, state)
        return key, state, log_normaliser + info.log_likelihood_increment

    def population(key: Array) -> tuple[Array, Array]:
        key, direction, radius = jax.random.split(key, 3)
        z = jax.random.normal(direction, (particles, dimension))
        z *= jnp.exp(shell * jax.random.normal(radius, (particles, 1))) / _lengths(z)
        start = key, blackjax.smc.tempered.init(z), 0.0
        _, state, log_normaliser = jax.lax.while_loop(
            lambda c: c[1].tempering_param < 1, cool, start
        )
        terms = target.terms(state.particles / _lengths(state.particles))
        return state.weights @ jax.nn.softmax(terms), log_normaliser

    count = jax.device_count()
    devices = Chains(count, "devices")
    compiled = devices.compile(population, devices.put(np.zeros((count, 2), np.uint32)))

    def attempt(level: int, seed: int) -> tuple[np.ndarray, float]:
        keys = np.random.default_rng(seed).integers(
            2**32, size=(2**level, count, 2), dtype=np.uint32
        )
        began = time.perf_counter()
        found = jax.block_until_ready([compiled(devices.put(each)) for each in keys])
        seconds = time.perf_counter() - began
        shares, log_normalisers = map(np.concatenate, zip(*found, strict=True))
        return softmax(log_normalisers) @ shares, seconds

    return attempt


def _lengths(z: Array) -> Array:
    return jnp.linalg.norm(z, axis=-1, keepdims=True)


# Each with the library that it needs. The likeliest winner among the peers comes first.
SAMPLERS: dict[str, tuple[str, Callable[[Directions], Attempt]]] = {
    "homjax": ("homjax", partial(homjax, "mode_jumps", True)),
    "homjax-direct": ("homjax", partial(homjax, "mode_jumps", False)),
    "homjax-tempering": ("homjax", partial(homjax, "tempering", False)),
    "blackjax-smc": ("blackjax", smc),
    "geosss-shrinkage": ("geosss", partial(slices, "Shrinkage")),
    "geosss-rejection": ("geosss", partial(slices, "Rejection")),
}
