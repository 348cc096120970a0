"""Runs whose faults are known by construction."""

import jax
import numpy as np
from scipy import signal

import homjax as hj
from homjax.diagnostics.checks import problems
from homjax.diagnostics.health import Health, Outcome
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
    stats |= {name: changes.pop(name) for name in ("energy", "step_size") if name in changes}
    health = jax.tree.map(np.asarray, Health(**health | changes))
    return hj.Result(draws, stats, {}, None, health, as_space(space), False)


def warnings_of(draws, space=None, stats=None, kept=False, **health):
    """The text of each warning, under each of its symptoms and under its cause."""
    space = as_space(space or hj.Euclidean(*draws.shape[2:]))
    found = problems(Outcome(space, draws, stats or {}, Health(**health), kept))
    return {key: each.text for each in found for key in (*each.symptoms, each.cause)}


def stacked(results):
    """The results as `vmap` would return them."""
    return jax.tree.map(lambda *leaves: np.stack(leaves), *results)
