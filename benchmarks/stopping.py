"""Whether stopping at a `target_ess` biases the means or their errors.

    python -m benchmarks.stopping

A rule that looks at the draws may end a run just when they look calm, as before a chain has met a
tail. So the models are skewed, and each stopped run has a twin with another key, which takes as
many draws whatever they show.
"""

import json
import warnings
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import stats

import homjax as hj
from benchmarks.race.results import FOLDER, setting
from benchmarks.tables import markdown, replace_table
from homjax.diagnostics.convergence import mcse

TARGET = 400
COVERED = stats.norm.ppf(0.975)  # standard errors, within which 95% of means should lie


class Model(NamedTuple):
    space: hj.Space
    logdensity: Callable[[Array], Array]
    quantity: Callable[[Array], Array]
    mean: float
    sd: float


def _banana(x: Array) -> Array:
    return -(x[0] ** 2 + ((x[1] - 0.5 * x[0] ** 2) / 0.5) ** 2) / 2


MODELS = {
    # One less the last coordinate is exponential, but for a mass of e⁻⁴⁰.
    "von Mises–Fisher": Model(hj.Sphere(2), lambda x: 20 * x[2], lambda x: 1 - x[2], 0.05, 0.05),
    "Gamma, of shape ½": Model(
        hj.Positive(), lambda x: -jnp.log(x) / 2 - x, lambda x: x, 0.5, 0.5**0.5
    ),
    "A banana": Model(hj.Euclidean(2), _banana, lambda x: x[1], 0.5, 0.75**0.5),
}


class Runs(NamedTuple):
    """An entry for each run."""

    errors: np.ndarray  # of the mean, in the posterior's standard deviations
    z: np.ndarray  # the same, in the run's own standard errors
    lengths: np.ndarray  # draws a chain

    @property
    def bias(self) -> tuple[float, float]:
        """With its standard error."""
        return float(self.errors.mean()), float(stats.sem(self.errors))

    @property
    def coverage(self) -> float:
        return float(np.mean(np.abs(self.z) < COVERED))


def _scored(model: Model, values: list[np.ndarray]) -> Runs:
    errors = np.array([x.mean() - model.mean for x in values])
    claimed = np.array([float(mcse(x)) for x in values])
    return Runs(errors / model.sd, errors / claimed, np.array([x.shape[1] for x in values]))


def _values(model: Model, seed: int, **options: int) -> np.ndarray:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", hj.SamplingWarning)  # Every run counts.
        result = hj.sample(
            jax.random.key(seed),
            model.logdensity,
            model.space,
            keep=model.quantity,
            search="quick",
            **options,
        )
    return np.asarray(result.draws, float)


def stopped(model: Model, count: int) -> Runs:
    return _scored(model, [_values(model, seed, target_ess=TARGET) for seed in range(count)])


def twins(model: Model, runs: Runs) -> Runs:
    """Runs of the same lengths, fixed beforehand."""
    seeds = enumerate(runs.lengths, start=len(runs.lengths))
    return _scored(model, [_values(model, seed, num_samples=int(n)) for seed, n in seeds])


def main(count: int = 400) -> None:
    results: dict = {"setting": setting(["jax"])}
    rows = []
    for name, model in MODELS.items():
        runs = stopped(model, count)
        pair = {"stopped": runs, "fixed": twins(model, runs)}
        results[name] = {way: {"bias": r.bias, "coverage": r.coverage} for way, r in pair.items()}
        biases = ["{:.4f} ± {:.4f}".format(*each.bias) for each in pair.values()]
        coverages = [f"{each.coverage:.1%}" for each in pair.values()]
        rows.append([name, f"{np.median(runs.lengths):.0f}", *biases, *coverages])
    (FOLDER / "stopping.json").write_text(json.dumps(results, indent=1) + "\n")
    header = ["Model", "Median draws a chain", "Bias, stopped", "Bias, fixed"]
    header += ["Coverage, stopped", "Coverage, fixed"]
    note = f"{count} runs of each kind. Measured on {results['setting']}."
    print(table := f"{markdown(header, rows)}\n\n{note}")
    replace_table(FOLDER.parents[1] / "docs/benchmarks.md", "stopping", table)


if __name__ == "__main__":
    main()
