"""Targets on which the wait is for the density, and not the compiler. The data are simulated."""

import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.integrate
from jax import Array
from jax.experimental.ode import odeint
from jax.scipy.special import i0e
from scipy.special import expit

Point = dict[str, Array]


class SingleIndex:
    """Logistic regression whose coefficients are a direction times an exponential length."""

    rows, columns, mean_length = 50_000, 40, 10.0

    def __init__(self) -> None:
        rng = np.random.default_rng(0)
        noise = rng.normal(size=(self.rows, self.columns + 1))
        self.X = noise[:, 1:] + 0.8 * noise[:, :-1]
        coefficients = rng.normal(scale=0.2, size=self.columns)
        self.y = rng.binomial(1, expit(self.X @ coefficients)).astype(float)

    def space(self, hj: Any) -> Any:
        return {"direction": hj.Sphere(self.columns - 1), "length": hj.Positive()}

    def logdensity(self, point: Point) -> Array:
        logits = point["length"] * (self.X @ point["direction"])
        likelihood = jnp.sum(self.y * logits - jax.nn.softplus(logits))
        return likelihood - point["length"] / self.mean_length

    def functions(self, point: Point) -> Array:
        return jnp.hstack([point["direction"], point["length"]])


class LargeNetwork:
    """Edge ij of a sparse graph has log-odds c + (U diag(λ) Uᵀ)ᵢⱼ, with normal priors."""

    nodes, weight_sd, intercept_sd = 270, 200.0, 10.0

    def __init__(self) -> None:
        rng = np.random.default_rng(0)
        U, _ = np.linalg.qr(rng.normal(size=(self.nodes, 3)))
        self.pairs = np.triu(np.ones((self.nodes, self.nodes)), 1)
        self.edges = self.pairs * rng.binomial(1, expit(U @ np.diag([330, 220, -260]) @ U.T - 4))

    def spectral_coordinates(self) -> tuple[np.ndarray, np.ndarray]:
        """An origin and units for the peers' coordinates: columns, intercept and weights."""
        adjacency = self.edges + self.edges.T
        columns = np.linalg.eigh(adjacency - adjacency.mean())[1].T[[-1, -2, 0]]
        centre = np.hstack([np.sqrt(self.nodes) * columns.ravel(), -4, 200, 200, -200])
        return centre, np.hstack([np.ones(columns.size), 0.2, 20, 20, 20])

    def space(self, hj: Any) -> Any:
        frame = hj.Stiefel(self.nodes, 3)
        return {"frame": frame, "weights": hj.Euclidean(3), "intercept": hj.Euclidean()}

    def logdensity(self, point: Point) -> Array:
        U, weights, c = point["frame"], point["weights"], point["intercept"]
        logits = c + (U * weights) @ U.T
        likelihood = jnp.sum(self.edges * logits - self.pairs * jax.nn.softplus(logits))
        prior = jnp.sum((weights / self.weight_sd) ** 2) + (c / self.intercept_sd) ** 2
        return likelihood - prior / 2

    def functions(self, point: Point) -> Array:
        return jnp.hstack([jnp.sort(point["weights"]), point["intercept"]])


class Voxel:
    """A diffusion tensor D ~ Wishart(8, I/4), from one plain reading and 64 along directions.

    The noise is Rician. The signal's height and the noise's level have exponential priors.
    """

    mean_height, mean_noise = 500.0, 50.0

    def __init__(self, seed: int = 0) -> None:
        directions = np.random.default_rng(0).normal(size=(64, 3))
        directions /= np.linalg.norm(directions, axis=1, keepdims=True)
        self.directions = np.vstack([np.zeros(3), directions])
        signal = 150 * np.exp(-(self.directions**2) @ [1.4, 0.5, 0.3])
        noise = np.random.default_rng([1, seed]).normal(scale=23, size=(len(signal), 2))
        self.readings = np.abs(signal + noise @ [1, 1j])

    def space(self, hj: Any) -> Any:
        tensor = hj.SPD(3, measure="lebesgue")
        return {"tensor": tensor, "height": hj.Positive(), "noise": hj.Positive()}

    def logdensity(self, point: Point, readings: Array | None = None) -> Array:
        D, height, noise = point["tensor"], point["height"], point["noise"]
        y = (self.readings if readings is None else readings) / noise
        signal = height / noise * jnp.exp(-jnp.sum(self.directions @ D * self.directions, axis=1))
        rice = jnp.sum(jnp.log(i0e(y * signal)) - (y - signal) ** 2 / 2)
        wishart = 2 * jnp.linalg.slogdet(D)[1] - 2 * jnp.trace(D)
        scales = height / self.mean_height + noise / self.mean_noise
        return rice - 2 * len(y) * jnp.log(noise) + wishart - scales

    def functions(self, point: Point) -> Array:
        return jnp.hstack([point["tensor"][np.triu_indices(3)], point["height"], point["noise"]])


class Epidemic:
    """Poisson counts of the ill in an SIR model, whose two rates have half-normal priors."""

    people, start_state = 763, np.array([760.0, 3.0])
    days, prior_sd, tolerance = np.arange(15.0), np.array([2.0, 1.0]), 1e-8

    def __init__(self) -> None:
        path = scipy.integrate.odeint(self.flow, self.start_state, self.days, ([1.7, 0.45],))
        self.counts = np.random.default_rng(0).poisson(path[1:, 1])

    def flow(self, state: Any, _: Any, rates: Any) -> list:
        infections = rates[0] * state[0] * state[1] / self.people
        return [-infections, infections - rates[1] * state[1]]

    def space(self, hj: Any) -> Any:
        return hj.Positive(2)

    def logdensity(self, rates: Array) -> Array:
        def flow(*arguments: Any) -> Array:
            return jnp.stack(self.flow(*arguments))

        # Without a limit on the solver's steps, a peer's warm-up may never return.
        options = {"rtol": self.tolerance, "atol": self.tolerance, "mxstep": 2000}
        ill = odeint(flow, jnp.asarray(self.start_state), self.days, rates, **options)[1:, 1]
        likelihood = jnp.sum(self.counts * jnp.log(ill) - ill)
        return likelihood - jnp.sum((rates / self.prior_sd) ** 2) / 2

    def functions(self, rates: Array) -> Array:
        return rates


def _times(A: Array, B: Array) -> Array:
    # Written out for the peers' sake. To homjax a batched `@` is the same.
    return jnp.sum(A[..., None] * B[..., None, :, :], axis=-2)


class Lattice:
    """exp(β Σ ⅓ Re tr U_plaquette) for SU(3) links on a periodic lattice in four dimensions."""

    side, beta = 4, 6.0

    def space(self, hj: Any) -> Any:
        return hj.Power(hj.SU(3), 4, *[self.side] * 4)

    def plaquette(self, U: Array) -> Array:
        total = jnp.zeros(())
        for mu, nu in itertools.combinations(range(4), 2):
            lower = _times(U[mu], jnp.roll(U[nu], -1, mu))
            upper = _times(U[nu], jnp.roll(U[mu], -1, nu))
            total += jnp.sum(jnp.real(lower * jnp.conj(upper)))
        return total / (3 * 6 * self.side**4)

    def logdensity(self, U: Array) -> Array:
        return self.beta * 6 * self.side**4 * self.plaquette(U)

    def functions(self, U: Array) -> Array:
        return self.plaquette(U)[None]
