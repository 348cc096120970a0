"""Running means and variances of each chain's features."""

from typing import NamedTuple

from jax import Array


class Moments(NamedTuple):
    """Arrays of shape (chain, feature)."""

    mean: Array
    variance: Array

    def update(self, features: Array, count: Array) -> "Moments":
        """Take in the `count`-th observation. The first one replaces all that came before."""
        rate, deviation = 1 / count, features - self.mean
        variance = (1 - rate) * self.variance + (1 - rate) * deviation * (rate * deviation)
        return Moments(self.mean + rate * deviation, variance)
