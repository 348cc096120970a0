"""Runs whose faults are known by construction."""

import jax
import numpy as np
from scipy import signal

import homjax as hj
from homjax.spaces.product import as_space


def chains(rng, time, shape=(4, 1000)):
    """Standard normal autoregressions along axis 1, with this autocorrelation time."""
    rho, noise = (time - 1) / (time + 1), rng.normal(size=shape)
    noise[:, 1:] *= np.sqrt(1 - rho**2)
    return signal.lfilter([1], [1, -rho], noise, axis=1)


def result_of(rng, space, draws, **changes):
    """A result with these draws. Its statistics and health are sound, but for the `changes`."""
    shape = jax.tree.leaves(draws)[0].shape[:2]
    stats = {"lp": chains(rng, 2, shape), "diverging": np.zeros(shape, bool)}
    stats = {name: changes.pop(name, values) for name, values in stats.items()}
    health = {"failure": 0, "moved": np.ones(shape[0], bool), "gave_up": False, "retried": 0.0}
    health = jax.tree.map(np.asarray, health | changes)
    return hj.Result(draws, stats, {}, None, health, as_space(space), False)


def stacked(results):
    """The results as `vmap` would return them."""
    return jax.tree.map(lambda *leaves: np.stack(leaves), *results)
