"""One panel for each function of homjax.plot, from exact draws that NumPy and SciPy can make."""

import sys
from pathlib import Path

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from scipy import stats
from scipy.spatial.transform import Rotation

import homjax as hj
from homjax import plot


def draw():
    rng = np.random.default_rng(0)
    mosaic = [
        ["globe", "equal_area", "stereonet", "rotations"],
        ["torus", "poincare", "hyperboloid", "ellipses"],
        ["paths", "energies", "cone", "poses"],
    ]
    figure, axes = plt.subplot_mosaic(mosaic, figsize=(12, 9), layout="constrained")

    mean = np.array([0.48, 0.64, 0.6])
    directions = stats.vonmises_fisher(mean, 10).rvs(600, rng)
    plot.globe(directions, lambda x: 10 * x @ mean, ax=axes["globe"])
    plot.equal_area(directions, contours=0.9, ax=axes["equal_area"])

    sites = hj.Sphere(2).from_degrees([50, -35], [10, 200])
    samples = [stats.vonmises_fisher(site, 25).rvs(20, rng) for site in np.asarray(sites, float)]
    plot.cone(sites, 0.45, ax=plot.stereonet(samples, ax=axes["stereonet"]))

    turns = Rotation.from_rotvec(rng.normal(size=(500, 3)) * [0.05, 0.05, 0.25])
    plot.rotations(turns, ax=axes["rotations"])

    first = rng.vonmises(2.5, 1.5, 600)
    angles = np.stack([first, rng.vonmises(first - 2, 8)], axis=1)
    plot.torus(
        angles,
        lambda a: 1.5 * jnp.cos(a[0] - 2.5) + 8 * jnp.cos(a[1] - a[0] + 2),
        ax=axes["torus"],
    )

    # Under exp(−κ cosh r), cosh r − 1 is exponential. A boost then moves the centre.
    boost = np.asarray(hj.expm(np.array([[0, 0.9, 0.5], [0.9, 0, 0], [0.5, 0, 0]])))
    cosh, angle = 1 + rng.exponential(1 / 3, 600), rng.uniform(0, 2 * np.pi, 600)
    sinh = np.sqrt(cosh**2 - 1)
    points = np.stack([cosh, sinh * np.cos(angle), sinh * np.sin(angle)], axis=1) @ boost
    plot.poincare(points, lambda x: -3 * x @ (boost[0] * [1, -1, -1]), ax=axes["poincare"])
    plot.hyperboloid(
        hj.Hyperbolic(2), points[points[:, 0] < 4], height=4, elevation=40, ax=axes["hyperboloid"]
    )

    covariances = stats.wishart(40, np.array([[1, 0.6], [0.6, 1]]) / 40).rvs(100, rng)
    plot.ellipses(covariances, ax=axes["ellipses"]).set_aspect("equal")

    start = hj.PhasePoint(jnp.array([0.0, 0.96, 0.28]), jnp.array([0.6, 0.0, 0.0]))
    path = hj.trajectory(lambda x: 3 * x[2], hj.Sphere(2), start, 0.05, 240, path=True)
    plot.paths(path, path.kinetic, ax=plot.globe(center=(1, 0, 5), ax=axes["paths"]))
    plot.energies(path, 0.05, ax=axes["energies"]).legend(loc="lower right", fontsize="small")

    plot.cone(mean, 0.4, ax=plot.globe(directions, ax=axes["cone"]))
    twists = 0.08 * rng.normal(size=(1, 60, 3, 3)) + [[0, 0, 0], [0.8, 1, 0.3], [1.6, 2, 0]]
    plot.poses(hj.SE(2).exp(np.eye(3), twists), ax=axes["poses"])

    for name, ax in axes.items():
        ax.set_title(name, family="monospace", loc="left")
    return figure


if __name__ == "__main__":
    draw().savefig(sys.argv[1] if sys.argv[1:] else Path(__file__).with_suffix(".png"), dpi=80)
