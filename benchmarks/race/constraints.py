"""Orthonormality as a constraint for Mici, in NumPy: calling JAX costs more than these sums."""

from collections.abc import Callable, Sequence
from itertools import combinations_with_replacement

import numpy as np


class Orthonormality:
    """xᵢ·xⱼ − δᵢⱼ for the vectors of each frame, all of one length, among `size` coordinates."""

    def __init__(self, frames: Sequence[np.ndarray], size: int) -> None:
        pairs = np.array([p for frame in frames for p in combinations_with_replacement(frame, 2)])
        self.frames, self.size = frames, size
        self.left, self.right = pairs[:, 0], pairs[:, 1]
        self.rows = np.arange(len(pairs))[:, None]
        self.delta = (self.left[:, 0] == self.right[:, 0]).astype(float)

    def value(self, z: np.ndarray) -> np.ndarray:
        return np.vecdot(z[self.left], z[self.right]) - self.delta

    def jacobian(self, z: np.ndarray) -> np.ndarray:
        J = np.zeros((len(self.rows), self.size))
        J[self.rows, self.left] = z[self.right]
        J[self.rows, self.right] += z[self.left]
        return J

    def hessian_product(self, z: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """M ↦ Σ M[c, i] ∂²value[c] / ∂zᵢ∂z, which is the same at every z."""

        def half(M: np.ndarray, read: np.ndarray, write: np.ndarray) -> np.ndarray:
            return np.bincount(write.ravel(), M[self.rows, read].ravel(), self.size)

        return lambda M: half(M, self.left, self.right) + half(M, self.right, self.left)

    def project(self, z: np.ndarray) -> np.ndarray:
        z = z.copy()
        for frame in self.frames:
            U, _, Vt = np.linalg.svd(z[frame], full_matrices=False)
            z[frame] = U @ Vt
        return z
