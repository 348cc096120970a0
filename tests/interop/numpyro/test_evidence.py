"""A NumPyro model's marginal likelihood, against closed forms."""

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.infer import MCMC
from scipy import special, stats

import homjax as hj
from homjax.interop.numpyro import HMC, Uniform, log_normalizer
from tests.truths import Z_LIMIT

KEY, KAPPA, COUNTS = jax.random.key(0), 3.0, np.array([3, 5, 4])
ANGLES = np.array([0.3, -0.4, 0.1, 0.9])


def model(counts):
    """It has sites on spaces, a transformed one, and one whose support depends on another."""
    numpyro.sample("rotation", Uniform(hj.SO(3)))  # NumPyro has no transform for either
    numpyro.sample("direction", dist.ProjectedNormal(np.array([0.0, 1.0, 2.0])))
    angle = numpyro.sample("angle", Uniform(hj.Torus(1)))
    rate = numpyro.sample("rate", dist.Exponential(1.0))
    numpyro.deterministic("twice", 2 * numpyro.sample("below", dist.Uniform(0, rate)))
    numpyro.sample("angles", dist.VonMises(angle, KAPPA), obs=ANGLES)
    numpyro.sample("counts", dist.Poisson(rate), obs=counts)


def test_the_marginal_likelihood_is_in_numpyros_measures():
    lengths = {"num_warmup": 200, "num_samples": 3000, "num_chains": 4}
    mcmc = MCMC(HMC(model), **lengths, chain_method="vectorized", progress_bar=False)
    with pytest.raises(ValueError, match="no draws"):
        log_normalizer(KEY, mcmc)
    mcmc.run(KEY, COUNTS)
    found = log_normalizer(KEY, mcmc, details=True)

    resultant = KAPPA * abs(np.exp(1j * ANGLES).sum())
    of_angles = np.log(special.i0(resultant)) - len(ANGLES) * np.log(2 * np.pi * special.i0(KAPPA))
    posterior = stats.gamma(1 + COUNTS.sum(), scale=1 / (1 + len(COUNTS)))
    of_counts = stats.poisson.logpmf(COUNTS, 1).sum() - 1 - posterior.logpdf(1)
    assert abs(found.value - of_angles - of_counts) < Z_LIMIT * found.standard_error < 0.05
    assert found.particles["twice"].shape == found.weights.shape
    assert log_normalizer(KEY, mcmc) == found.value
