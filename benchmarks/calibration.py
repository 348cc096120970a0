"""Simulation-based calibration of whole `sample` calls (Talts and others, 2018).

    python -m benchmarks.calibration

A parameter drawn from the prior is a draw from the posterior of the data that it generates, so its
rank among independent posterior draws is uniform. Some data give the Stiefel model a second mode,
so the ranks are also tested without the runs whose chains disagree.
"""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import stats

import homjax as hj
from benchmarks.race.results import setting
from benchmarks.tables import markdown, replace_table
from homjax.diagnostics.convergence import r_hat

ROOT = Path(__file__).parent.parent
CHAINS, DRAWS, THIN, BINS = 3, 33, 5, 10  # 99 draws give 100 ranks
MIXED = 1.3  # Chains this short that have mixed stay below this R-hat.


class Model(NamedTuple):
    space: hj.Space
    simulate: Callable[[np.random.Generator], tuple[np.ndarray, np.ndarray]]  # parameter, data
    log_prior: Callable[[Array], Any]
    log_likelihood: Callable[[Array, Array], Array]


def noisy_copy(space: hj.Space, noise: np.ndarray) -> Model:
    """A uniform point, seen once through normal noise of a different size in each entry."""

    def simulate(rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        Q, R = np.linalg.qr(rng.normal(size=noise.shape).reshape(len(noise), -1))
        x = (Q * np.sign(np.diag(R))).reshape(noise.shape)
        return x, x + noise * rng.normal(size=noise.shape)

    return Model(space, simulate, lambda x: 0.0, lambda x, y: -jnp.sum(((y - x) / noise) ** 2) / 2)


def covariance(n: int = 3, freedom: int = 6, count: int = 8) -> Model:
    """A Wishart covariance, seen through a few normal vectors."""

    def simulate(rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        Sigma = stats.wishart(freedom, np.eye(n)).rvs(random_state=rng)
        return Sigma, rng.multivariate_normal(np.zeros(n), Sigma, count)

    return Model(
        hj.SPD(n, measure="lebesgue"),
        simulate,
        lambda S: ((freedom - n - 1) * jnp.linalg.slogdet(S)[1] - jnp.trace(S)) / 2,
        lambda S, y: jax.scipy.stats.multivariate_normal.logpdf(y, jnp.zeros(n), S).sum(),
    )


MODELS = {
    "sphere": lambda: noisy_copy(hj.Sphere(3), np.array([0.02, 0.05, 0.1, 0.15])),
    "stiefel": lambda: noisy_copy(hj.Stiefel(4, 2), np.geomspace(0.03, 0.2, 8).reshape(4, 2)),
    "spd": covariance,
}


def calibrator(model: Model, **options: Any) -> Callable[..., tuple[np.ndarray, np.ndarray]]:
    """A function that gives each run's ranks, of the entries and the likelihood, and its R-hat.

    Its `power` raises the likelihood to that power, to show that a wrong posterior is caught.
    """

    def ranks(key: Array, truth: Array, data: Array, power: Array) -> tuple[Array, Array]:
        def logdensity(x: Array) -> Array:
            return model.log_prior(x) + power * model.log_likelihood(x, data)

        def watched(x: Array) -> Array:
            return jnp.append(x, model.log_likelihood(x, data))

        sizes = {"num_chains": CHAINS, "num_samples": DRAWS, "thin": THIN}
        draws = hj.sample(key, logdensity, model.space, keep=watched, **sizes, **options).draws
        return jnp.sum(draws < watched(truth), axis=(0, 1)), jnp.moveaxis(draws, -1, 0)

    program = jax.jit(ranks)

    def replicate(replications: int, power: float = 1.0) -> tuple[np.ndarray, np.ndarray]:
        rng, keys = np.random.default_rng(0), jax.random.split(jax.random.key(0), replications)
        found, draws = zip(
            *(program(key, *model.simulate(rng), power) for key in keys), strict=True
        )
        return np.array(found), np.max(r_hat(np.array(draws)), axis=-1)

    return replicate


def p_values(ranks: np.ndarray) -> np.ndarray:
    """Of a χ² test that each column is uniform."""
    bins = ranks * BINS // (CHAINS * DRAWS + 1)
    return stats.chisquare([np.sum(bins == i, axis=0) for i in range(BINS)]).pvalue


def main(replications: int = 1000) -> None:
    results, rows = {"setting": setting(["jax"])}, []
    for name, make in MODELS.items():
        model = make()
        replicate = calibrator(model)
        ranks, r_hats = replicate(replications)
        right, mixed = p_values(ranks), p_values(ranks[r_hats <= MIXED])
        wrong, unmixed = p_values(replicate(replications // 10, 3.0)[0]), int(sum(r_hats > MIXED))
        results[name] = {
            "p_values": right.tolist(),
            "unmixed_runs": unmixed,
            "mixed_runs_alone": mixed.tolist(),
            "likelihood_cubed": wrong.tolist(),
        }
        least = [f"{values.min():.1g}" for values in (right, mixed, wrong)]
        rows.append([f"`{model.space!r}`", len(right), least[0], unmixed, *least[1:]])
    (ROOT / "benchmarks/results/calibration.json").write_text(json.dumps(results, indent=1) + "\n")
    header = ["Space", "Quantities", "Smallest p-value", f"Runs with R-hat above {MIXED}"]
    header += ["Smallest without those", "Smallest with the likelihood cubed"]
    note = f"{replications:,} data sets for each space. Measured on {results['setting']}."
    print(table := f"{markdown(header, rows)}\n\n{note}")
    replace_table(ROOT / "docs/benchmarks.md", "calibration", table)


if __name__ == "__main__":
    main()
