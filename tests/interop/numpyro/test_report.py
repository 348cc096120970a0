"""What is reported of a NumPyro run."""

import warnings

import arviz as az
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.infer import MCMC, Predictive
from scipy import special, stats

import homjax as hj
from homjax.interop.numpyro import HMC, Uniform, summary, to_arviz

KAPPA, KEY = 10.0, jax.random.key(0)
Y = stats.vonmises.rvs(KAPPA, size=20, random_state=0)


def model(y):
    """The data see only twice the angle, so it has two modes. The factor is a flat prior."""
    doubled = numpyro.deterministic("doubled", 2 * numpyro.sample("angle", Uniform(hj.Torus(1)))[0])
    numpyro.factor("prior", 0.0 * doubled)
    numpyro.sample("data/y", dist.VonMises(doubled, KAPPA), obs=y)


@pytest.fixture(scope="module")
def run():
    lengths = {"num_warmup": 200, "num_samples": 500, "num_chains": 4}
    mcmc = MCMC(HMC(model), **lengths, chain_method="vectorized", progress_bar=False)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        mcmc.run(KEY, Y)
    return mcmc, [str(w.message) for w in caught if w.category is hj.SamplingWarning]


def test_the_cure_for_a_symmetry_exists_and_works(run):
    mcmc, (warning,) = run
    assert "summary(mcmc, function)" in warning and "keep" not in warning
    cured = summary(mcmc, lambda sites: jnp.sin(sites["doubled"]))
    total = KAPPA * np.exp(1j * Y).sum()
    exact = special.ive(1, abs(total)) / special.ive(0, abs(total)) * np.sin(np.angle(total))
    assert cured.warnings == [] and abs(cured.mean - exact) < 4 * cured["mcse"]


def test_leave_one_out_from_the_model_matches_the_conjugate_formula(run):
    def log_z(total):
        return np.log(special.i0(KAPPA * np.abs(total)))

    points = np.exp(1j * Y)
    exact = np.sum(
        log_z(points.sum()) - log_z(points.sum() - points) - log_z(1) - np.log(2 * np.pi)
    )
    data = to_arviz(run[0], log_likelihood=True, dims={"data/y": ["case"]})
    (terms,), loo = data["log_likelihood"].data_vars.values(), az.loo(data)
    assert terms.dims == ("chain", "draw", "case")
    assert (loo.elpd if hasattr(loo, "elpd") else loo.elpd_loo) == pytest.approx(exact, abs=0.15)


def test_predictions_come_from_the_model_or_from_predictive(run):
    mcmc, data = run[0], to_arviz(run[0], posterior_predictive=KEY)
    ((name, y),) = data["posterior_predictive"].data_vars.items()
    np.testing.assert_array_equal(data["observed_data"][name], Y)
    noise = np.angle(np.exp(1j * (y - data["posterior"]["doubled"]).values))
    assert (
        y.shape == (4, 500, 20) and stats.kstest(noise.ravel(), stats.vonmises(KAPPA).cdf)[1] > 1e-3
    )
    pooled = Predictive(model, mcmc.get_samples(), return_sites=["doubled"])(KEY, Y)
    data = to_arviz(mcmc, posterior_predictive=pooled)
    np.testing.assert_allclose(
        data["posterior_predictive"]["doubled"], data["posterior"]["doubled"]
    )
