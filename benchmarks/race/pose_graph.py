"""The poses of a vehicle in the plane, from odometry and loop closures."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array


def poses(angle: Any, x: Any, y: Any, xp: Any = jnp) -> Any:
    """Matrices of SE(2), from vectors of headings and positions."""
    c, s, zero = xp.cos(angle), xp.sin(angle), xp.zeros_like(angle)
    return xp.stack([c, -s, x, s, c, y, zero, zero, zero + 1], axis=-1).reshape(-1, 3, 3)


def parts(g: Any, xp: Any = jnp) -> Any:
    """The heading and position of each pose, as three vectors."""
    return xp.stack([xp.arctan2(g[:, 1, 0], g[:, 0, 0]), g[:, 0, 2], g[:, 1, 2]])


class PoseGraph:
    """An edge (i, j) measures gᵢ⁻¹gⱼ, and a prior as sharp holds g₀ at the identity.

    The turn has von Mises noise, and the shift normal noise. The vehicle makes widening laps of 50
    poses. Three poses in ten recognise the one a lap before. `start` is the odometry alone.
    """

    lap, turn_noise, shift_noise = 50, 0.01, 0.05

    def __init__(self, count: int = 300) -> None:
        rng, index = np.random.default_rng(0), np.arange(count)
        angle, radius = 2 * np.pi * index / self.lap, 8 + index / self.lap
        self.truth = poses(angle, radius * np.sin(angle), 8 - radius * np.cos(angle), np)
        closing = index[self.lap :][rng.random(len(index[self.lap :])) < 0.3]
        self.first = np.hstack([index[:-1], closing - self.lap])
        self.second = np.hstack([index[1:], closing])
        exact = parts(np.linalg.inv(self.truth[self.first]) @ self.truth[self.second], np)
        noise = np.array([self.turn_noise, self.shift_noise, self.shift_noise])
        self.measured = exact + noise[:, None] * rng.normal(size=exact.shape)
        self.start = self.truth.copy()
        for i, step in enumerate(poses(*self.measured[:, : count - 1], np)):
            self.start[i + 1] = self.start[i] @ step

    def space(self, hj: Any) -> Any:
        return hj.Power(hj.SE(2), len(self.start))

    def logdensity(self, g: Array) -> Array:
        # Written out so that XLA fuses it; a batched 3 × 3 `@` is a separate, slower call.
        entries = g[:, 0, 0], g[:, 1, 0], g[:, 0, 2], g[:, 1, 2]
        (c, s, x, y), (C, S, X, Y) = ([e[i] for e in entries] for i in (self.first, self.second))
        turn, ahead, aside = self.measured
        # Squared distances, as cosines would cancel in float32.
        turns = (c * C + s * S - np.cos(turn)) ** 2 + (c * S - s * C - np.sin(turn)) ** 2
        shifts = (c * (X - x) + s * (Y - y) - ahead) ** 2 + (c * (Y - y) - s * (X - x) - aside) ** 2
        turns = jnp.sum(turns) + (g[0, 0, 0] - 1) ** 2 + g[0, 1, 0] ** 2
        shifts = jnp.sum(shifts) + jnp.sum(g[0, :2, 2] ** 2)
        return -0.5 * (turns / self.turn_noise**2 + shifts / self.shift_noise**2)

    def functions(self, g: Array) -> Array:
        """The errors of a dozen poses, their squared distances, and the log density."""
        every = max(1, len(g) // 12)
        some, truth = g[::-every], self.truth[::-every]
        turn = some[:, 1, 0] * truth[:, 0, 0] - some[:, 0, 0] * truth[:, 1, 0]
        shift = some[:, :2, 2] - truth[:, :2, 2]
        return jnp.hstack([turn, shift.ravel(), (shift**2).sum(1), self.logdensity(g)])
