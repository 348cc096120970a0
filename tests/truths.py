"""Exact samplers and closed forms, in NumPy and SciPy alone, and z-scores against them."""

import numpy as np
from scipy import special, stats

# Over the few thousand comparisons in the suite, a sound sampler stays below this.
Z_LIMIT = 4.5


def standard_error(values, batches=20):
    """Of the mean over axes (chain, draw), from batch means."""
    values = np.asarray(values, float)
    chains, draws = values.shape[:2]
    batches = min(batches, draws)
    cut = values[:, : draws - draws % batches].reshape(chains * batches, -1, *values.shape[2:])
    return cut.mean(1).std(0, ddof=1) / np.sqrt(chains * batches)


def z_score(values, truth, truth_error=0.0):
    """The largest |z| between the mean over axes (chain, draw) and the truth."""
    error = np.hypot(standard_error(values), truth_error)
    return np.max(np.abs(np.mean(np.asarray(values, float), (0, 1)) - truth) / (error + 1e-12))


def z_against_sample(values, exact):
    """As `z_score`, against independent exact draws on a leading axis."""
    return z_score(values, exact.mean(0), exact.std(0) / np.sqrt(len(exact)))


def mean_resultant(kappa, n):
    """E[μ·x] under von Mises-Fisher on the sphere Sⁿ."""
    return special.ive((n + 1) / 2, kappa) / special.ive((n - 1) / 2, kappa)


def haar(rng, size, n, k=None, special_group=False, complex_entries=False):
    """The first k columns of uniform orthogonal or unitary matrices."""
    A = rng.normal(size=(size, n, k or n))
    Q, R = np.linalg.qr(A + 1j * rng.normal(size=A.shape) if complex_entries else A)
    diagonal = np.diagonal(R, axis1=1, axis2=2)
    Q = Q * (diagonal / np.abs(diagonal))[:, None]
    if special_group:
        Q[:, :, 0] /= np.linalg.det(Q)[:, None]
    return Q


def rejection(rng, size, propose, log_ratio, bound):
    """Exact draws: `propose(count)`, kept with probability exp(log_ratio − bound)."""
    kept, total = [], 0
    while total < size:
        x = propose(50_000)
        ratio = log_ratio(x) - bound
        assert ratio.max() <= 1e-9
        kept.append(x[np.log(rng.random(len(x))) < ratio])
        total += len(kept[-1])
    return np.concatenate(kept)[:size]


def bingham(rng, size, A):
    """exp(−xᵀAx), by Kent, Ganeiber and Mardia's angular central Gaussian envelope."""
    values, axes = np.linalg.eigh(A)
    values, q = values - values[0], len(values)
    precision = 1 + 2 * values

    def propose(count):
        y = rng.normal(size=(count, q)) / np.sqrt(precision)
        return y / np.linalg.norm(y, axis=1, keepdims=True)

    def log_ratio(y):
        return -(y**2 @ values) + q / 2 * np.log(y**2 @ precision)

    return rejection(rng, size, propose, log_ratio, -(q - 1) / 2 + q / 2 * np.log(q)) @ axes.T


def von_mises_fisher(rng, size, mean, kappa):
    return stats.vonmises_fisher(mean, kappa).rvs(size, random_state=rng)


def matrix_fisher(rng, size, F, **group):
    """exp(Re tr F†X) on frames or on a group; for mild F only."""
    return rejection(
        rng,
        size,
        lambda count: haar(rng, count, *F.shape, **group),
        lambda X: np.sum(F.conj() * X, axis=(1, 2)).real,
        np.linalg.svd(F, compute_uv=False).sum(),
    )
