"""A ring of poses in the plane, whose posterior is known by linearisation."""

import jax.numpy as jnp
import numpy as np


def motion(turn, x, y):
    c, s, zero = np.cos(turn), np.sin(turn), 0 * turn
    return np.stack([c, -s, x, s, c, y, zero, zero, zero + 1], axis=-1).reshape(-1, 3, 3)


class Ring:
    """Each pose measures the next, and every `every`-th the third ahead. One more pose is fixed.

    Measurements err by `error` times the noise, so with none the optimum is the truth.
    """

    def __init__(self, count, noise=0.01, error=0.0, every=4):
        rng, k = np.random.default_rng(0), np.arange(count + 1)
        angle, radius, skips = 5 * k / count, count / 5, k[:-3:every]
        poses = motion(angle, radius * np.sin(angle), radius * (1 - np.cos(angle)))
        self.i, self.j = np.append(k[:-1], skips), np.append(k[1:], skips + 3)
        self.exact = np.linalg.inv(poses[self.i]) @ poses[self.j]
        self.measured = self.exact @ motion(*error * noise * rng.normal(size=(3, len(self.i))))
        self.truth, self.noise, self.odometry = poses[1:], noise, self.measured[:count].copy()
        for n in range(1, count):
            self.odometry[n] = self.odometry[n - 1] @ self.measured[n]

    def squares(self, g):
        g = jnp.concatenate([jnp.eye(3)[None], g])
        predicted = jnp.sum(g[self.i][..., None] * self.measured[:, None], axis=2)
        return jnp.sum((g[self.j] - predicted)[:, :2, 1:] ** 2)

    def logdensity(self, g):
        return -self.squares(g) / (2 * self.noise**2)

    def covariance(self):
        """Of all body twists round the truth. An edge's error is vⱼ − Ad(Z⁻¹) vᵢ."""
        J = np.zeros((len(self.i), 3, len(self.truth) + 1, 3))
        for row, i, j, Z in zip(J, self.i, self.j, np.linalg.inv(self.exact), strict=True):
            row[:, j], row[0, i, 0] = np.eye(3), -1
            row[1:, i] = -np.column_stack([[Z[1, 2], -Z[0, 2]], Z[:2, :2]])
        J = J[:, :, 1:].reshape(3 * len(self.i), -1) / self.noise
        return np.linalg.inv(J.T @ J)

    def marginals(self):
        n = np.arange(len(self.truth))
        return self.covariance().reshape(len(n), 3, len(n), 3)[n, :, n]
