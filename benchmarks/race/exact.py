"""Truth that needs no Markov chain."""

import numpy as np
from scipy.integrate import odeint
from scipy.optimize import brentq

from benchmarks.race.costly import Epidemic
from benchmarks.race.field import Field
from benchmarks.race.reparametrisations import rotation
from benchmarks.race.targets import Pose


def bingham_draws(rng: np.random.Generator, A: np.ndarray, count: int) -> np.ndarray:
    """Draws of exp(−xᵀAx), by Kent, Ganeiber and Mardia's rejection from an angular Gaussian."""
    values, axes = np.linalg.eigh(A)
    values, n = values - values[0], len(A)
    b = brentq(lambda b: np.sum(1 / (b + 2 * values)) - 1, 0.5, n + 1)
    kept: list[np.ndarray] = []
    while sum(map(len, kept)) < count:
        y = rng.normal(size=(count, n)) / np.sqrt(1 + 2 * values / b)
        y /= np.linalg.norm(y, axis=1, keepdims=True)
        u = y**2 @ values
        log_ratio = (n - b) / 2 - u + n / 2 * np.log((b + 2 * u) / n)
        kept.append(y[np.log(rng.random(count)) < log_ratio])
    return np.concatenate(kept)[:count] @ axes.T


def pose_draws(rng: np.random.Generator, pose: Pose, count: int) -> dict[str, np.ndarray]:
    """t given R is normal. Without it R has density exp tr(FᵀR): a Bingham law of quaternions."""
    variance = pose.noise**2 / pose.count
    F = pose.cross / pose.noise**2
    F = F + np.outer(pose.y_mean, pose.x_mean) / (variance + pose.prior_sd**2)
    twist = (F - F.T)[[2, 0, 1], [1, 2, 0]]
    K = np.block([[np.trace(F), twist], [twist[:, None], F + F.T - np.trace(F) * np.eye(3)]])
    R = np.moveaxis(np.asarray(rotation(bingham_draws(rng, -K, count).T)), -1, 0)
    shrink = pose.prior_sd**2 / (variance + pose.prior_sd**2)
    noise = np.sqrt(shrink * variance) * rng.normal(size=(count, 3))
    return {"rotation": R, "translation": shrink * (pose.y_mean - R @ pose.x_mean) + noise}


def epidemic_means(model: Epidemic) -> np.ndarray:
    """By a grid that holds all but a negligible part of the posterior."""
    lines = np.linspace(1.5, 1.9, 61), np.linspace(0.35, 0.55, 61)
    grid = np.stack(np.meshgrid(*lines), axis=-1).reshape(-1, 2)
    ill = np.array([odeint(model.flow, model.start_state, model.days, (r,))[1:, 1] for r in grid])
    heights = np.log(ill) @ model.counts - ill.sum(1) - grid**2 @ model.prior_sd**-2 / 2
    return np.average(grid, axis=0, weights=np.exp(heights - heights.max()))


def field_means(field: Field) -> np.ndarray:
    """Given the noises, the headings are normal, as none errs by anything near π. So sum a grid."""
    track, steps = np.cumsum(field.turns), np.arange(1, len(field.turns) + 1)
    walk, misses = np.minimum.outer(steps, steps), field.readings - track[field.seen]
    spectrum, axes = np.linalg.eigh(walk[np.ix_(field.seen, field.seen)])
    cross, misses = walk[np.ix_(field.scored, field.seen)] @ axes, misses @ axes
    line = np.linspace(-3, 3, 241)
    logs = np.stack(np.meshgrid(line, line), axis=-1).reshape(-1, 2)
    slip, miss = np.split((field.medians * np.exp(logs)) ** 2, 2, axis=1)
    variances = slip * spectrum + miss
    energy = np.sum(np.log(variances) + misses**2 / variances, axis=1)
    energy += np.sum((logs / field.prior_sd) ** 2, axis=1)
    errors = (track - field.truth)[field.scored] + (slip * misses / variances) @ cross.T
    spread = slip * steps[field.scored] - (slip**2 / variances) @ cross.T**2
    values = np.hstack([logs + np.log(field.medians), errors, errors**2 + spread])
    return np.average(values, axis=0, weights=np.exp(-0.5 * (energy - energy.min())))
