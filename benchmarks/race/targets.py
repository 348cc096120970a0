"""The targets. Every sampler in Python runs this density code.

    target = TARGETS["pca"]()
    result = hj.sample(key, target.logdensity, target.space(hj))
    scored = scored_functions(target, result.draws)        # (chain, draw, function)

`space` takes the library that supplies the spaces: homjax, or a peer's stand-in for it. A target
holds NumPy arrays only, so a timed process can unpickle it without importing a data set's library.
A target with a `start` has every chain of every sampler begin there.
"""

from collections.abc import Callable
from functools import cache, partial
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from benchmarks.race import costly
from benchmarks.race.field import Field
from benchmarks.race.pose_graph import PoseGraph

Point = Any


class Target(Protocol):
    def space(self, hj: Any) -> Any: ...

    def logdensity(self, point: Point) -> Array: ...

    def functions(self, point: Point) -> Array:
        """The scored quantities, which the model's symmetries leave alone, as one vector."""


@cache
def _compiled_functions(target: Target) -> Callable:
    return jax.jit(partial(jax.lax.map, target.functions, batch_size=500))


def scored_functions(target: Target, draws: Point) -> np.ndarray:
    """`target.functions` of draws with leading axes (chain, draw)."""
    flat = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), draws)
    values = _compiled_functions(target)(flat)
    return np.asarray(values).reshape(*jax.tree.leaves(draws)[0].shape[:2], -1)


def _rotation(rng: np.random.Generator, n: int) -> np.ndarray:
    Q, R = np.linalg.qr(rng.normal(size=(n, n)))
    Q = Q * np.sign(np.diag(R))
    Q[:, 0] *= np.sign(np.linalg.det(Q))
    return Q


def _standardised(data: np.ndarray) -> np.ndarray:
    return (data - data.mean(0)) / data.std(0)


class Bingham:
    """exp(−xᵀAx) on a sphere, where A has the given eigenvalues and random axes."""

    def __init__(self, eigenvalues: np.ndarray) -> None:
        self.eigenvalues = eigenvalues
        self.axes = _rotation(np.random.default_rng(0), len(eigenvalues))
        self.A = (self.axes * eigenvalues) @ self.axes.T

    def space(self, hj: Any) -> Any:
        return hj.Sphere(len(self.A) - 1)

    def logdensity(self, x: Array) -> Array:
        return -(x @ self.A @ x)

    def functions(self, x: Array) -> Array:
        y = x @ self.axes
        return jnp.hstack([y**2, y[0] * y[1:], self.logdensity(x)])


class Pose:
    """y = R x + t + noise, for 40 points x on a rod 20 times as long as it is thick."""

    count, noise, prior_sd = 40, 0.02, 10.0

    def __init__(self) -> None:
        rng = np.random.default_rng(0)
        rod = rng.uniform([0.0, -0.05, -0.05], [2.0, 0.05, 0.05], size=(self.count, 3))
        x = rod @ _rotation(rng, 3)
        y = x @ _rotation(rng, 3).T + rng.normal(size=3) + self.noise * rng.normal(size=x.shape)
        self.x_mean, self.y_mean = x.mean(0), y.mean(0)
        self.cross = (y - self.y_mean).T @ (x - self.x_mean)
        self.spread = np.sum((x - self.x_mean) ** 2) + np.sum((y - self.y_mean) ** 2)

    def space(self, hj: Any) -> Any:
        return {"rotation": hj.SO(3), "translation": hj.Euclidean(3)}

    def logdensity(self, point: Point) -> Array:
        R, t = point["rotation"], point["translation"]
        offset = R @ self.x_mean + t - self.y_mean
        squares = self.spread - 2 * jnp.sum(R * self.cross) + self.count * jnp.sum(offset**2)
        return -0.5 * squares / self.noise**2 - 0.5 * jnp.sum(t**2) / self.prior_sd**2

    def functions(self, point: Point) -> Array:
        return jnp.hstack([point["rotation"].ravel(), point["translation"], self.logdensity(point)])


class PCA:
    """Rows ~ N(0, W diag(s²) Wᵀ + σ² I), with s ~ half-normal(5) and σ ~ half-normal(1)."""

    def __init__(self) -> None:
        from sklearn.datasets import load_breast_cancer

        data = _standardised(load_breast_cancer().data)
        self.count, self.S = len(data), data.T @ data / len(data)

    def space(self, hj: Any) -> Any:
        return {"frame": hj.Stiefel(30, 3), "scales": hj.Positive(3), "noise": hj.Positive()}

    def logdensity(self, point: Point) -> Array:
        W, signal, noise = point["frame"], point["scales"] ** 2, point["noise"] ** 2
        n, k = W.shape
        explained = jnp.sum(W * (self.S @ W), axis=0)
        logdet = jnp.sum(jnp.log(signal + noise)) + (n - k) * jnp.log(noise)
        trace = (np.trace(self.S) - jnp.sum(explained * signal / (signal + noise))) / noise
        return -0.5 * (self.count * (logdet + trace) + jnp.sum(signal) / 5**2 + noise)

    def functions(self, point: Point) -> Array:
        W, s = point["frame"], point["scales"]
        return jnp.hstack([W**2 @ s**2, jnp.sort(s), point["noise"], self.logdensity(point)])


class Network:
    """Edge ij has log-odds c + (U diag(λ) Uᵀ)ᵢⱼ, with λ ~ N(0, 16²) and c ~ N(0, 10²).

    16 is √77 probit units. Under a much wider prior, a chain that starts with a negative λ can stay
    in a mode of negligible mass, and the race would be decided by the luck of the start.
    """

    weight_sd, intercept_sd = 16.0, 10.0

    def __init__(self) -> None:
        import networkx

        self.edges = networkx.to_numpy_array(networkx.les_miserables_graph(), weight=None)
        self.pairs = np.triu(np.ones_like(self.edges), 1)

    def space(self, hj: Any) -> Any:
        return {"frame": hj.Stiefel(77, 3), "weights": hj.Euclidean(3), "intercept": hj.Euclidean()}

    def logdensity(self, point: Point) -> Array:
        U, weights, c = point["frame"], point["weights"], point["intercept"]
        logits = c + (U * weights) @ U.T
        # A third of the cost of `jax.nn.softplus`, and the logits stay far from overflow.
        softplus = jnp.log(1 + jnp.exp(logits))
        likelihood = jnp.sum(self.pairs * (self.edges * logits - softplus))
        prior = jnp.sum(weights**2) / self.weight_sd**2 + c**2 / self.intercept_sd**2
        return likelihood - 0.5 * prior

    def functions(self, point: Point) -> Array:
        U, weights, c = point["frame"], point["weights"], point["intercept"]
        degrees = jnp.sum((self.pairs + self.pairs.T) * jax.nn.sigmoid(c + (U * weights) @ U.T), 1)
        return jnp.hstack([degrees, jnp.sort(weights), c, self.logdensity(point)])


class Covariance:
    """Rows ~ Student-t(4, 0, Σ), with Σ ~ inverse-Wishart(n + 2, I)."""

    freedom = 4.0

    def __init__(self) -> None:
        from sklearn.datasets import load_wine

        self.data = _standardised(load_wine().data)

    def space(self, hj: Any) -> Any:
        return hj.SPD(13, measure="lebesgue")

    def logdensity(self, Sigma: Array) -> Array:
        count, n = self.data.shape
        L = jnp.linalg.cholesky(Sigma)
        whiten = jax.scipy.linalg.solve_triangular(L, jnp.eye(n), lower=True)
        logdet = 2 * jnp.sum(jnp.log(jnp.diag(L)))
        distances = jnp.sum((self.data @ whiten.T) ** 2, axis=1)
        tails = (self.freedom + n) * jnp.sum(jnp.log1p(distances / self.freedom))
        return -0.5 * (count * logdet + tails + (2 * n + 3) * logdet + jnp.sum(whiten**2))

    def functions(self, Sigma: Array) -> Array:
        return jnp.hstack([Sigma[np.triu_indices(len(Sigma))], self.logdensity(Sigma)])


TARGETS: dict[str, Callable[[], Target]] = {
    "bingham": partial(Bingham, np.linspace(0, 100, 50)),
    "pose": Pose,
    "pca": PCA,
    "network": Network,
    "covariance": Covariance,
    "pose-graph": PoseGraph,
    "field": Field,
    "single-index": costly.SingleIndex,
    "large-network": costly.LargeNetwork,
    "voxel": costly.Voxel,
    "epidemic": costly.Epidemic,
    "lattice": costly.Lattice,
}
# On these every sampler starts from dead reckoning.
LARGE = "pose-graph", "field"
# On these every sampler stops at the same ESS.
COSTLY = "single-index", "large-network", "voxel", "epidemic", "lattice"
SMALL = [name for name in TARGETS if name not in (*LARGE, *COSTLY)]
