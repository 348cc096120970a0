"""SU(2) gauge theory on a periodic square lattice, where the mean plaquette is known exactly.

Each link carries a matrix in SU(2). Under Haar measure, Wilson's density is exp(β Σ ½ tr U), summed
over the products U of the four links round each square, or plaquette.
"""

from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from scipy.special import iv, ivp

import homjax as hj

BETA, SIZE = 2.0, 8


def plaquette(links):
    """The mean of ½ tr U, which compares the two ways from a corner of a square to the opposite."""
    across, up = links
    lower, upper = across @ jnp.roll(up, -1, 0), up @ jnp.roll(across, -1, 1)
    return jnp.mean(jnp.sum(jnp.real(lower * jnp.conj(upper)), axis=(-2, -1))) / 2


def exact_plaquette(beta=BETA, size=SIZE):
    """d log Z / dβ for each plaquette, where Z = Σ (2 Iₙ(β) / β)^(size²) over n = 1, 2, …"""
    n = np.arange(1, 30)
    weights = (iv(n, beta) / iv(1, beta)) ** size**2
    return np.average(ivp(n, beta) / iv(n, beta) - 1 / beta, weights=weights)


def run(beta=BETA, size=SIZE, **options):
    def logdensity(links):
        return beta * size**2 * plaquette(links)

    space = hj.Power(hj.SU(2), 2, size, size)
    # Any one link is uniform, by gauge symmetry, so only closed loops are worth keeping.
    return hj.sample(jax.random.key(0), logdensity, space, keep=plaquette, **options)


def draw(result, beta=BETA, size=SIZE):
    figure, ax = plt.subplots(figsize=(7, 3.5), layout="constrained")
    ax.hist(np.ravel(result.draws), 40, color="#9ecae1", label="Draws")
    ax.axvline(np.mean(result.draws), color="#0072b2", linewidth=3, label="Their mean")
    ax.axvline(exact_plaquette(beta, size), color="#d55e00", linestyle="--", label="Exact mean")
    ax.set(xlabel="Plaquette, averaged over the lattice", ylabel="Number of draws")
    ax.legend(frameon=False)
    return figure


if __name__ == "__main__":
    result = run()
    print(result.summary())
    print(f"\nThe exact plaquette is {exact_plaquette():.5f}.")
    draw(result).savefig(Path(__file__).with_suffix(".png"))
