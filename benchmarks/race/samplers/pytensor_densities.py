"""The targets in PyTensor, as functions of the coordinates in `reparametrisations`."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable as Tensor

from benchmarks.race import targets


def _gram_schmidt(z: Tensor, n: int) -> tuple[list[Tensor], Tensor]:
    """The columns of Q, and the squared distance of R from √n I."""
    columns, distance = [], 0.0
    for i in range(3):
        column = z[i * n : (i + 1) * n]
        for q in columns:
            overlap = pt.sum(q * column)
            column, distance = column - overlap * q, distance + overlap**2
        length = pt.sqrt(pt.sum(column**2))
        columns.append(column / length)
        distance += (length - np.sqrt(n)) ** 2
    return columns, distance


def bingham(target: targets.Bingham, z: Tensor, shell: float) -> Tensor:
    squared = pt.sum(z**2)
    radial = (pt.sqrt(squared / len(target.A)) - 1) / shell
    return -pt.sum(z * pt.dot(target.A, z)) / squared - 0.5 * radial**2


def _product_table() -> np.ndarray:
    """T with (ab)ₖ = Σ T[k, i, j] aᵢ bⱼ, for quaternions."""
    table = np.zeros((4, 4, 4))
    signs = [[1, 1, 1, 1], [1, -1, 1, -1], [1, -1, -1, 1], [1, 1, -1, -1]]
    for i, j in np.ndindex(4, 4):
        table[i ^ j, i, j] = signs[i][j]
    return table


def pose(target: targets.Pose, z: Tensor, shell: float) -> Tensor:
    # R v = q v q*, so both uses of R are quadratic forms. Written entry by entry, the model takes
    # PyTensor a minute to compile.
    T = _product_table()
    R = np.einsum("kmj,mil,j->klij", T, T, [1, -1, -1, -1])[1:, 1:]
    forms = np.vstack([np.einsum("klij,l->kij", R, target.x_mean), [np.tensordot(target.cross, R)]])
    q, t = z[:4], z[4:]
    squared = pt.sum(q**2)
    values = pt.dot(forms.reshape(4, 16), (q[:, None] * q).ravel()) / squared
    offset = pt.sum((values[:3] + t - target.y_mean) ** 2)
    squares = target.spread - 2 * values[3] + target.count * offset
    prior, radial = pt.sum(t**2) / target.prior_sd**2, (pt.sqrt(squared) / 2 - 1) / shell
    return -0.5 * (squares / target.noise**2 + prior + radial**2)


def pca(target: targets.PCA, z: Tensor, shell: float) -> Tensor:
    n = len(target.S)
    columns, distance = _gram_schmidt(z, n)
    W = pt.stack(columns)
    log_noise, log_scales = z[3 * n], z[3 * n + 1 :]
    signal, noise = pt.exp(2 * log_scales), pt.exp(2 * log_noise)
    explained = pt.sum(W * pt.dot(W, target.S), axis=1)
    logdet = pt.sum(pt.log(signal + noise)) + (n - 3) * 2 * log_noise
    trace = (np.trace(target.S) - pt.sum(explained * signal / (signal + noise))) / noise
    energy = target.count * (logdet + trace) + pt.sum(signal) / 5**2 + noise
    return -0.5 * (energy + distance / (n * shell**2)) + log_noise + pt.sum(log_scales)


def network(target: targets.Network, z: Tensor, shell: None) -> Tensor:
    n, pairs = len(target.edges), np.flatnonzero(target.pairs)
    U, c, weights = pt.stack(_gram_schmidt(z, n)[0]), z[3 * n], z[3 * n + 1 :]
    logits = c + pt.dot(U.T * weights, U).ravel()[pairs]
    likelihood = pt.sum(target.edges.ravel()[pairs] * logits - pt.softplus(logits))
    return likelihood - 0.5 * (pt.sum(weights**2) / 16**2 + c**2 / 10**2 + pt.sum(z[: 3 * n] ** 2))


def covariance(target: targets.Covariance, z: Tensor, shell: None) -> Tensor:
    count, n = target.data.shape
    below = np.flatnonzero(np.tri(n, k=-1))
    L = pt.exp(z[:n])[:, None] * pt.as_tensor(np.eye(n).ravel())[below].set(z[n:]).reshape((n, n))
    whiten = pt.linalg.solve_triangular(L, np.eye(n), lower=True, check_finite=False)
    distances = pt.sum(pt.dot(target.data, whiten.T) ** 2, axis=1)
    tails = (target.freedom + n) * pt.sum(pt.log1p(distances / target.freedom))
    return -(count + n + 2) * pt.sum(z[:n]) - 0.5 * (tails + pt.sum(whiten**2))


def logdensity(target: Any, z: Tensor, shell: float | None) -> Tensor:
    densities = {f.__name__: f for f in (bingham, pose, pca, network, covariance)}
    return densities[type(target).__name__.lower()](target, z, shell)
