"""The poses of a robot at 180 moments of a simulated drive, when its noise levels are unknown.

The robot measures its motion from each moment to the next (odometry). It drives four laps, on
which it also measures its pose against that of the lap before (loop closures), and then leaves.
Turns have von Mises noise and shifts normal noise. Poses are relative to the start.

The picture sets the draws beside the ellipses of the Laplace approximation. They agree on the laps.
On the way out, errors of heading bend the posterior into an arc, which no ellipse can follow.
"""

import itertools
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import homjax as hj
import homjax.plot

SE2, LAP = hj.SE(2), 30
NOISE = np.array([0.025, 0.04])  # of a turn in radians, and of a shift in metres
BLUE, ORANGE = "#0072b2", "#d55e00"


def motion(turn, ahead, aside):
    c, s, zero = np.cos(turn), np.sin(turn), 0 * turn
    return np.stack([c, -s, ahead, s, c, aside, zero, zero, zero + 1], axis=-1).reshape(-1, 3, 3)


def simulate(count=180, seed=0):
    """The true poses, the edges between them, and the motion that was measured along each."""
    rng, moments = np.random.default_rng(seed), np.arange(count)
    turns = np.where(moments < 4 * LAP, 2 * np.pi / LAP, 0)
    steps = motion(turns, np.ones(count), np.zeros(count))
    truth = np.array([np.eye(3), *itertools.accumulate(steps, np.matmul)])
    closing = moments[LAP : 4 * LAP]
    i, j = np.append(moments, closing - LAP), np.append(moments + 1, closing)
    errors = motion(*NOISE[[0, 1, 1], None] * rng.normal(size=(3, len(i))))
    measured = np.linalg.inv(truth[i]) @ truth[j] @ errors
    odometry = np.array(list(itertools.accumulate(measured[:count], np.matmul)))
    return {"truth": truth[1:], "edges": (i, j), "measured": measured, "odometry": odometry}


def log_likelihood(drive, poses, noise):
    (i, j), (turn, shift) = drive["edges"], noise
    poses = jnp.concatenate([jnp.eye(3)[None], poses])
    # A rotation that is off by θ is at a squared distance of 4(1 − cos θ).
    squares = (poses[j] - poses[i] @ drive["measured"]) ** 2
    turns = -squares[:, :2, :2].sum() / (4 * turn**2) - len(i) * jnp.log(
        jax.scipy.special.i0e(turn**-2)
    )
    return turns - squares[:, :2, 2].sum() / (2 * shift**2) - 2 * len(i) * jnp.log(shift)


def run(drive, **options):
    def logdensity(p):
        logs = jnp.log(p["noise"])  # Each level is log-normal a priori, round 0.1.
        prior = -jnp.sum((logs - jnp.log(0.1)) ** 2 / 2 + logs)
        return prior + log_likelihood(drive, p["poses"], p["noise"])

    space = {"poses": hj.Power(SE2, len(drive["truth"])), "noise": hj.Positive(2)}
    init = {"poses": drive["odometry"], "noise": np.array([0.1, 0.1])}
    return hj.sample(jax.random.key(0), logdensity, space, init=init, **options)


def approximate(drive, noise):
    """The Laplace approximation for given noise levels, whose joint mode would be far too low."""
    space = hj.Power(SE2, len(drive["truth"]))
    return hj.laplace(
        jax.random.key(0), lambda g: log_likelihood(drive, g, noise), space, drive["odometry"]
    )


def share_inside(draws, normal):
    """For each pose, the share of its drawn positions that lie in its 90% ellipse."""
    offsets = np.asarray(SE2.translation(SE2.inverse(normal.mode) @ draws))
    precision = np.linalg.inv(normal.covariance[:, 1:, 1:])
    return np.mean(np.einsum("dpi,pij,dpj->dp", offsets, precision, offsets) < -2 * np.log(0.1), 0)


def draw(result, normal):
    figure, (left, right) = plt.subplots(1, 2, figsize=(12, 4.2), layout="constrained")
    draws = np.concatenate(result.draws["poses"])
    shown = np.append(np.arange(5, LAP, 7), np.linspace(4 * LAP, len(normal.mode) - 1, 5)[1:])
    shown = shown.astype(int)
    left.plot(*SE2.translation(normal.mode).T, color="0.4", lw=0.8, label="Most likely path")
    dots = SE2.translation(draws[::4, shown]).reshape(-1, 2)
    left.plot(*dots.T, ".", color=BLUE, ms=1.5, alpha=0.5, label="Draws of eight poses")
    ellipses = {"mean": normal.mode[shown], "covariance": normal.covariance[shown]}
    hj.plot.poses(**ellipses, ax=left, color=ORANGE, label="Laplace's 90% ellipses")
    left.set(xlabel="East, m", ylabel="North, m")
    left.legend(loc="upper left", frameon=False, markerscale=5)

    right.plot(share_inside(draws, normal), color=BLUE)
    right.axhline(0.9, color=ORANGE)
    right.axvline(4 * LAP, color="0.4", ls=":")
    right.set(xlabel="Pose (the robot leaves at the dotted line)", ylim=(0, 1))
    right.set(ylabel="Share of the draws inside the 90% ellipse")
    return figure


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)  # float32 loses the slow bends of a long track.
    drive = simulate()
    result = run(drive)
    print(f"The true noise levels are {NOISE}.")
    print(result.summary(lambda p: {"noise": p["noise"], "end": SE2.translation(p["poses"][-1])}))
    normal = approximate(drive, result.draws["noise"].mean(axis=(0, 1)))
    draw(result, normal).savefig(Path(__file__).with_suffix(".png"), dpi=100)
