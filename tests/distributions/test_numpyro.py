"""homjax's distributions as NumPyro priors and likelihoods."""

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from numpyro import handlers
from numpyro.contrib.control_flow import scan
from numpyro.infer import MCMC, NUTS, Predictive
from numpyro.infer.reparam import CircularReparam
from numpyro.infer.util import log_density
from scipy import special, stats

import homjax as hj
from homjax import distributions as hd
from homjax.interop.numpyro import HMC, Uniform, support, to_numpyro
from tests.cases import exhaustive
from tests.truths import Z_LIMIT, mean_resultant, z_score

KEY, EYE = jax.random.key(0), np.eye(3)
DATA = np.stack([stats.vonmises_fisher(EYE[i], 5 + 20 * i).rvs(6, i) for i in range(2)], axis=1)
GRID = np.exp(np.linspace(-5, 8, 2000))[:, None]


def run(kernel):
    mcmc = MCMC(kernel, num_warmup=300, num_samples=2000, progress_bar=False)
    mcmc.run(KEY)
    return mcmc.get_samples(group_by_chain=True)


def log_z(kappa):
    return kappa + np.log(-np.expm1(-2 * kappa) / kappa)


def posterior_mean(log_likelihood):
    """Of log κ, under the prior of the models below."""
    weights = special.softmax(log_likelihood + stats.norm(2, 1).logpdf(np.log(GRID)), axis=0)
    return np.sum(weights * np.log(GRID), axis=0)


@exhaustive
def test_priors_and_likelihoods_in_plates_under_our_kernel():
    def model():
        with numpyro.plate("groups", 2):
            mean = numpyro.sample("mean", to_numpyro(hd.VonMisesFisher(EYE[2], 2.0)))
            kappa = numpyro.sample("kappa", dist.LogNormal(2, 1))
            with numpyro.plate("data", 6):
                numpyro.sample("x", to_numpyro(hd.VonMisesFisher(mean, kappa)), obs=DATA)

    draws = run(HMC(model))
    resultant = np.linalg.norm(GRID[..., None] * DATA.sum(0) + 2 * EYE[2], axis=-1)
    truth = posterior_mean(log_z(resultant) - 6 * log_z(GRID))
    logs = np.log(draws["kappa"])
    assert z_score(logs, truth) < Z_LIMIT < z_score(logs, truth + 0.15)


@exhaustive
def test_priors_on_rotations_hyperboloids_and_tori():
    def model():
        numpyro.sample("R", to_numpyro(hd.IsotropicGaussian(EYE, 0.5)))
        numpyro.sample("h", to_numpyro(hd.HyperbolicWrappedNormal([1.0, 0], 0.5)))
        with numpyro.plate("groups", 2):
            numpyro.sample("angle", to_numpyro(hd.WrappedNormal([3.0], 0.5)))

    draws = run(HMC(model))
    assert z_score(draws["R"], np.exp(-0.25) * EYE) < Z_LIMIT
    assert z_score(draws["h"], [np.exp(0.125), 0]) < Z_LIMIT
    assert z_score(np.cos(draws["angle"] - 3), np.exp(-0.125)) < Z_LIMIT


@exhaustive
def test_a_bingham_likelihood_under_numpyros_nuts():
    def model():
        kappa = numpyro.sample("kappa", dist.LogNormal(2, 1))
        with numpyro.plate("data", 6):
            numpyro.sample("x", to_numpyro(hd.Bingham(kappa * np.diag(EYE[1]))), obs=DATA[:, 1])

    watson = GRID + np.log(special.dawsn(GRID**0.5) / GRID**0.5)
    truth = posterior_mean(GRID * np.sum(DATA[:, 1, 1] ** 2) - 6 * watson)
    logs = np.log(run(NUTS(model))["kappa"])
    assert z_score(logs, truth) < Z_LIMIT < z_score(logs, truth + 0.15)


def test_a_plate_draws_independently_for_each_member_of_a_batch():
    def model():
        with numpyro.plate("groups", 2), numpyro.plate("data", 4000):
            return numpyro.sample("x", to_numpyro(hd.VonMisesFisher(EYE[:2], 3.0)))

    x = handlers.seed(model, 0)()
    assert x.shape == (4000, 2, 3) and z_score(x[None], mean_resultant(3, 2) * EYE[:2]) < Z_LIMIT


@pytest.mark.parametrize(
    "law", [hd.VonMisesFisher(EYE[0], 0), hd.IsotropicGaussian(EYE, 9), hd.WrappedNormal([0], 9)]
)
def test_flat_laws_mix_with_uniform_and_with_each_other(law):
    ours, uniform, coin = to_numpyro(law), Uniform(law.space), dist.Categorical(np.full(2, 0.5))

    @jax.jit
    def densities(ours, x):
        mixtures = dist.MixtureGeneral(coin, [ours, uniform])
        return mixtures.log_prob(x), dist.MixtureSameFamily(coin, ours.expand([2])).log_prob(x)

    # A point that is rounded, or an angle that is a turn too large, is still a point.
    x = np.asarray(law.mean) * 1.001 + 2 * np.pi * isinstance(law, hd.WrappedNormal)
    assert ours.support == uniform.support
    level = uniform.log_prob(x)
    assert np.isfinite(level)
    assert_allclose(densities(ours, x), level, atol=1e-12)


@pytest.mark.parametrize("means", [EYE, EYE[:2], EYE[0]], ids=["as many", "fewer", "shared"])
def test_each_step_of_a_scan_keeps_its_own_law_over_a_plate(means):
    kappas, each = (
        np.array([2.0, 10.0, 50.0]),
        np.atleast_2d(means if means.ndim > 1 else [means] * 3),
    )
    seen = stats.uniform_direction(3).rvs((3, len(each)), random_state=0)

    def step(_, now):
        with numpyro.plate("sensors", len(each)):
            numpyro.sample("x", to_numpyro(hd.VonMisesFisher(means, now[0])), obs=now[1])
        return None, None

    total = jax.jit(lambda *rows: log_density(scan, (step, None, rows), {}, {})[0])(kappas, seen)
    laws = [[stats.vonmises_fisher(mean, kappa) for mean in each] for kappa in kappas]
    assert total == pytest.approx(
        sum(laws[t][i].logpdf(seen[t, i]) for t, i in np.ndindex(3, len(each)))
    )


def test_poses_are_predicted_from_a_proper_prior_and_a_flat_one_says_why_not():
    space = hj.SE(2)

    def model(prior):
        pose = numpyro.sample("pose", prior)
        with numpyro.plate("data", 2):
            numpyro.sample("seen", to_numpyro(hd.TangentNormal(space, pose, 0.04 * EYE)))

    prior = to_numpyro(hd.TangentNormal(space, EYE, 0.25 * EYE))
    seen = jax.jit(lambda: Predictive(model, num_samples=2000)(KEY, prior))()["seen"]
    cosines = np.asarray(seen)[None, :, :, 0, 0]
    assert z_score(cosines, np.exp(-0.29 / 2)) < Z_LIMIT < z_score(cosines, np.exp(-0.2 / 2))
    with pytest.raises(NotImplementedError, match=r"improper prior on SE\(2\).*TangentNormal"):
        Predictive(model, num_samples=1)(KEY, dist.ImproperUniform(support(space), (), (3, 3)))


def test_only_a_distribution_converts():
    with pytest.raises(TypeError, match="law must be one of"):
        to_numpyro(hj.Sphere(2))


def test_circular_reparam_takes_a_law_on_the_torus():
    law = hd.WrappedNormal(np.zeros(2), 0.5)

    @handlers.reparam(config={"a": CircularReparam()})
    def model():
        with numpyro.plate("copies", 3):
            numpyro.sample("a", to_numpyro(law))

    found = log_density(model, (), {}, {"a_unwrapped": np.full((3, 2), 7.0)})[0]
    assert found == pytest.approx(6 * stats.norm.logpdf(7 - 2 * np.pi, scale=0.5))
