"""What is reported of a NumPyro run."""

import warnings

import arviz as az
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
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
    assert "kernel's `symmetry`" in warning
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
    lone = to_arviz(mcmc, posterior_predictive=y.values.reshape(2000, 20))
    np.testing.assert_array_equal(lone["posterior_predictive"][name], y)


SEEN = np.arange(20) % 4 != 0
FILLED = np.where(SEEN, Y, 3.0)


def by_handler(law):
    with numpyro.plate("cases", 20), numpyro.handlers.mask(mask=SEEN):
        numpyro.sample("y", law, obs=FILLED)


def by_method(law):
    numpyro.sample("y", law.mask(SEEN), obs=FILLED)


def in_a_table(law):
    numpyro.sample("y", law.mask(SEEN.reshape(5, 4)), obs=FILLED.reshape(5, 4))


def within_an_event(law):
    numpyro.sample("y", law.mask(SEEN.reshape(10, 2)).to_event(1), obs=FILLED.reshape(10, 2))


def reread(mcmc, monkeypatch, observe):
    """The run's draws, as if its model had observed the data in another way."""

    def other(y):
        observe(dist.VonMises(2 * numpyro.sample("angle", Uniform(hj.Torus(1)))[0], KAPPA))

    monkeypatch.setattr(mcmc.sampler, "model", other)
    options = {"dims": {"y": ["case"]}, "log_likelihood": True, "posterior_predictive": KEY}
    return to_arviz(mcmc, **options)


@pytest.mark.parametrize("observe", [by_handler, by_method, in_a_table, within_an_event])
def test_masked_entries_are_no_observations(run, monkeypatch, observe):
    data = reread(run[0], monkeypatch, observe)
    terms, observed = data["log_likelihood"]["y"], data["observed_data"]["y"].values
    np.testing.assert_array_equal(observed[np.isfinite(observed)], Y[SEEN])
    assert data["posterior_predictive"]["y"].shape == (4, 500, *observed.shape)
    doubled = data["posterior"]["doubled"].values[0, 0]
    assert terms[0, 0].sum() == pytest.approx(stats.vonmises.logpdf(Y[SEEN], KAPPA, doubled).sum())
    assert np.all(terms != 0)
    if observe is by_handler:
        np.testing.assert_array_equal(terms["case"], np.flatnonzero(SEEN))


def test_a_mask_that_depends_on_the_parameters_is_refused(run, monkeypatch):
    def observe(law):
        numpyro.sample("y", law.mask(jnp.sin(law.loc - Y) > 0), obs=Y)

    with pytest.raises(ValueError, match="mask of site 'y' depends on the parameters"):
        reread(run[0], monkeypatch, observe)


def test_a_pandas_column_is_named():
    def regression(dose):
        numpyro.sample("y", dist.Normal(numpyro.sample("slope", dist.Normal()) * dose), obs=Y)

    with pytest.raises(TypeError, match=r"model combines .* pandas .*to_numpy"):
        MCMC(HMC(regression), num_warmup=1, num_samples=1).run(KEY, pd.Series(Y))
