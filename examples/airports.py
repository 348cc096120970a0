"""Where the airports of each American state lie, and how widely they spread.

A state's airports are von Mises-Fisher on the globe, about an unknown centre and with an unknown
concentration. The log concentrations share a normal prior, which is fitted too, so states with few
airports borrow from the rest. The data are the airports of the `vega-datasets` package.
"""

from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from jax.scipy.stats import norm
from vega_datasets import local_data

import homjax as hj
from homjax.distributions import VonMisesFisher

GLOBE, EARTH = hj.Sphere(2), 6371.0  # its radius, in km
BLUE, ORANGE = "#0072b2", "#d55e00"


# The 48 contiguous states.
table = local_data.airports().dropna().query("24 < latitude < 50 and -125 < longitude < -66")
table = table[table["state"] != "DC"]
names, state, counts = np.unique(table["state"], return_inverse=True, return_counts=True)
airports = np.asarray(GLOBE.from_degrees(table["latitude"], table["longitude"]))
averages = np.array([airports[state == i].mean(axis=0) for i in range(len(names))])
lengths = np.linalg.norm(averages, axis=1)
alone = 1 / (1 - lengths)  # Each state's own maximum likelihood concentration.
space = {
    "centre": hj.Power(hj.Sphere(2), len(names)),
    "log_concentration": hj.Euclidean(len(names)),
    "typical": hj.Euclidean(),
    "variation": hj.Positive(),
}


def logdensity(point):
    log_kappa, typical, variation = point["log_concentration"], point["typical"], point["variation"]
    law = VonMisesFisher(point["centre"][state], jnp.exp(log_kappa)[state])
    prior = norm.logpdf(log_kappa, typical, variation).sum()
    return (
        law.log_prob(airports).sum()
        + prior
        + norm.logpdf(typical, 7, 5)
        + norm.logpdf(variation, 0, 2)
    )


def run(**options):
    # A random centre is thousands of km from its state, and warm-up would be spent getting there.
    init = {
        "centre": averages / lengths[:, None],
        "log_concentration": np.log(alone),
        "typical": 7.0,
        "variation": 1.0,
    }
    return hj.sample(jax.random.key(0), logdensity, space, init=init, **options)


def spread(kappa):
    """The standard deviation in each direction, in km."""
    return EARTH / np.sqrt(kappa)


def draw(result):
    figure, (left, right) = plt.subplots(
        1, 2, figsize=(13, 5), width_ratios=[1.7, 1], layout="constrained"
    )
    kappa = np.exp(np.concatenate(result.draws["log_concentration"]))
    centres = np.mean(result.draws["centre"], axis=(0, 1))
    centres /= np.linalg.norm(centres, axis=1, keepdims=True)

    left.scatter(*GLOBE.to_degrees(airports)[::-1], s=2, color="0.65", linewidth=0, label="Airport")
    east = np.cross([0, 0, 1], centres) / np.hypot(*centres.T[:2])[:, None]
    turn = np.linspace(0, 2 * np.pi, 60)[:, None, None]
    outwards = np.cos(turn) * east + np.sin(turn) * np.cross(centres, east)
    angle = np.arccos(1 - np.log(2) / np.median(kappa, axis=0))[:, None]
    rings = left.plot(
        *GLOBE.to_degrees(np.cos(angle) * centres + np.sin(angle) * outwards)[::-1],
        color=BLUE,
        lw=1,
    )
    rings[0].set_label("Circle that holds half of a state's fitted distribution")
    left.set(xlabel="Longitude", ylabel="Latitude", aspect=1.3)
    left.legend(
        loc="upper center", bbox_to_anchor=(0.5, 1.1), ncols=2, markerscale=3, frameon=False
    )

    low, middle, high = np.percentile(spread(kappa), [5, 50, 95], axis=0)
    right.errorbar(
        counts,
        middle,
        [middle - low, high - middle],
        fmt="o",
        ms=3,
        color=BLUE,
        lw=1,
        label="Posterior median and 90% interval",
    )
    right.plot(
        counts, spread(alone), "x", color=ORANGE, ms=4, label="Maximum likelihood, each state alone"
    )
    for i in np.flatnonzero(np.isin(names, ["DE", "RI", "NV", "TX"])):
        right.annotate(
            names[i], (counts[i], high[i]), (0, 3), textcoords="offset points", ha="center"
        )
    right.set(xscale="log", xlabel="Airports in the state", ylabel="Spread in each direction, km")
    right.legend(loc="lower center", bbox_to_anchor=(0.5, 1), frameon=False)
    return figure


if __name__ == "__main__":
    result = run()
    print(result.summary(lambda point: {name: point[name] for name in ("typical", "variation")}))
    draw(result).savefig(Path(__file__).with_suffix(".png"), dpi=110)
