"""Probabilistic PCA of 30 measurements on 569 breast tumours, with loadings on Stiefel(30, 3).

Each standardised row is N(0, W diag(s²) Wᵀ + σ² I). The loadings W are uniform a priori, the scales
s are half-normal with scale 5, and the noise σ is half-normal with scale 1.
"""

from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from scipy.linalg import subspace_angles
from sklearn.datasets import load_breast_cancer

import homjax as hj

tumours = load_breast_cancer()
count, n = tumours.data.shape
k = 3
S = np.corrcoef(tumours.data.T)
classical = np.linalg.eigh(S).eigenvectors[:, ::-1][:, :k]
classical = classical * np.sign(classical.max(axis=0) + classical.min(axis=0))

# The model ignores the order and the signs of the columns, so count its 48 equal modes as one.
parts = {"loadings": hj.Stiefel(n, k), "scales": hj.Positive(k), "noise": hj.Positive()}
space = hj.symmetries.columns(parts, "loadings", ["scales"])


def logdensity(point):
    W, signal, noise = point["loadings"], point["scales"] ** 2, point["noise"] ** 2
    # As W is orthonormal, the covariance has eigenvalues s² + σ² on its columns and σ² elsewhere.
    along = jnp.sum(W * (S @ W), axis=0)
    logdet = jnp.sum(jnp.log(signal + noise)) + (n - k) * jnp.log(noise)
    trace = jnp.sum(along / (signal + noise)) + (n - jnp.sum(along)) / noise
    return -0.5 * (count * (logdet + trace) + jnp.sum(signal) / 5**2 + noise)


def run(**options):
    return hj.sample(jax.random.key(0), logdensity, space, **options)


def angle_to_classical(W):
    """The largest principal angle between the spans of W and of classical PCA, in degrees."""
    return np.degrees(subspace_angles(W, classical).max())


def draw(result):
    low, middle, high = np.percentile(result.draws["loadings"], [2.5, 50, 97.5], axis=(0, 1))
    figure, axes = plt.subplots(1, k, sharex=True, sharey=True, figsize=(10, 7), layout="tight")
    for j, ax in enumerate(axes):
        ax.axvline(0, color="0.8", linewidth=0.8)
        ax.hlines(range(n), low[:, j], high[:, j], linewidth=5, alpha=0.4, label="95% interval")
        ax.plot(middle[:, j], range(n), "|", label="posterior median")
        ax.plot(classical[:, j], range(n), "k.", markersize=3, label="classical PCA")
        ax.set(title=f"Component {j + 1}, scale {result.draws['scales'][..., j].mean():.2f}")
        ax.set(xlabel="loading")
    axes[0].set_yticks(range(n), tumours.feature_names)
    axes[0].invert_yaxis()
    axes[0].legend(loc="upper left", fontsize="x-small", frameon=False)
    return figure


if __name__ == "__main__":
    result = run()
    print(result.summary(max_rows=6))
    W = np.asarray(result.draws["loadings"]).reshape(-1, n, k)
    typical = np.median([angle_to_classical(draw) for draw in W[::10]])
    print(f"\nAngle to classical PCA: {angle_to_classical(W.mean(axis=0)):.1f}° from the", end=" ")
    print(f"posterior mean, and {typical:.1f}° from a typical draw.")
    draw(result).savefig(picture := Path(__file__).with_suffix(".png"))
    print(f"Saved {picture}")
