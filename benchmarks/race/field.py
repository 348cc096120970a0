"""A heading that drifts, with both levels of noise unknown."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array


def wrap(angle: Any) -> Any:
    return (angle + np.pi) % (2 * np.pi) - np.pi


class Field:
    """A gyroscope measures each turn, and a compass reads every fifth heading.

    Both have normal noise, whose deviations have log-normal priors. `start` is the gyroscope's
    track, with the priors' medians.
    """

    every, medians, prior_sd = 5, np.array([0.01, 0.05]), 1.0

    def __init__(self, count: int = 500) -> None:
        rng = np.random.default_rng(0)
        self.turns = 0.2 * rng.normal(size=count)
        self.truth = np.cumsum(self.turns + 0.015 * rng.normal(size=count))
        self.seen = np.arange(self.every - 1, count, self.every)
        self.readings = self.truth[self.seen] + 0.04 * rng.normal(size=len(self.seen))
        self.start = {"headings": wrap(np.cumsum(self.turns)), "noise": self.medians}

    def space(self, hj: Any) -> Any:
        return {"headings": hj.Torus(len(self.turns)), "noise": hj.Positive(2)}

    def logdensity(self, point: dict[str, Array]) -> Array:
        headings, noise = point["headings"], point["noise"]
        slips = wrap(jnp.diff(headings, prepend=0.0) - self.turns)
        misses = wrap(headings[self.seen] - self.readings)
        squares = jnp.stack([jnp.sum(slips**2), jnp.sum(misses**2)]) / noise**2
        prior = (jnp.log(noise / self.medians) / self.prior_sd) ** 2
        powers = np.array([len(slips), len(misses)]) + 1
        return -jnp.sum(0.5 * (squares + prior) + powers * jnp.log(noise))

    @property
    def scored(self) -> np.ndarray:
        return np.linspace(0, len(self.turns) - 1, 12).astype(int)

    def functions(self, point: dict[str, Array]) -> Array:
        errors = wrap(point["headings"] - self.truth)[self.scored]
        return jnp.hstack([jnp.log(point["noise"]), errors, errors**2])
