"""Discrete sites and symmetries across sites, against sums by hand and closed forms."""

import itertools

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpyro.contrib.control_flow import scan
from numpyro.infer import MCMC
from scipy import special, stats
from scipy.spatial.transform import Rotation

import homjax as hj
from homjax import distributions as hd
from homjax.interop.numpyro import HMC, log_normalizer, summary, to_arviz, to_numpyro
from homjax.interop.numpyro.model import BoundModel
from homjax.interop.numpyro.symmetry import Declared
from tests.cases import exhaustive
from tests.truths import Z_LIMIT, z_score

ANGLES = np.array([0.3, 2.5, 2.0, -0.4])
POINT = {"means": np.array([0.0, 2.0]), "P": np.array([[0.8, 0.2], [0.4, 0.6]])}


def chain(angles):
    P = numpyro.sample("P", dist.Dirichlet(np.ones((2, 2))).to_event(1))
    with numpyro.plate("states", 2):
        means = numpyro.sample("means", to_numpyro(hd.VonMises(0.0, 0.0)))
    numpyro.deterministic("stays", P[0, 0])

    def step(state, angle):
        state = numpyro.sample("state", dist.Categorical(P[state]))
        numpyro.sample("angle", to_numpyro(hd.VonMises(means[state], 3.0)), obs=angle)
        return state, None

    scan(step, numpyro.sample("first", dist.Categorical(np.full(2, 0.5))), angles)


def mixture(y):
    weights = numpyro.sample("weights", dist.Dirichlet(np.ones(2)))
    with numpyro.plate("components", 2):
        means = numpyro.sample("means", dist.Normal(0, 5))
    with numpyro.plate("data", len(y)):
        z = numpyro.sample("z", dist.Categorical(weights), infer={"enumerate": "parallel"})
        numpyro.sample("y", dist.Normal(means[z], 1), obs=y)


def test_a_markov_chain_is_summed_over_every_path():
    symmetry = Declared(lambda sites: hj.symmetries.labels(sites, "means", transitions="P"))
    model = BoundModel(chain, (ANGLES,), {}, symmetry)
    paths = np.array(list(itertools.product(range(2), repeat=5)))
    logs = np.log(POINT["P"][paths[:, :-1], paths[:, 1:]])
    logs += stats.vonmises(3, POINT["means"][paths[:, 1:]]).logpdf(ANGLES)
    truth = special.logsumexp(logs.sum(1)) - np.log(2 * (2 * np.pi) ** 2)
    found, values = jax.jit(lambda x: (model.logdensity(x), model.values(x)))(POINT)
    assert found == pytest.approx(truth)
    assert values.keys() == {"P", "means", "stays"} and values["stays"] == 0.8
    assert model.space.factors == (hj.Power(hj.Simplex(2), 2), hj.Torus(2))


def test_a_mixture_is_summed_in_its_plate_and_takes_a_nullable_column():
    model = BoundModel(mixture, (pd.Series(ANGLES, dtype="Float64"),), {})
    found = jax.jit(model.logdensity)({"means": POINT["means"], "weights": np.zeros(1)})
    likelihood = np.log(stats.norm.pdf(ANGLES[:, None], POINT["means"]).mean(1)).sum()
    jacobian = np.log(1 / 4)
    assert found == pytest.approx(likelihood + stats.norm(0, 5).logpdf([0, 2]).sum() + jacobian)


def test_rotations_are_observed_and_started_from_as_they_are():
    turns = Rotation.random(3, 0)

    def attitudes():
        R = numpyro.sample("R", to_numpyro(hd.IsotropicGaussian(np.eye(3), 1.0)))
        numpyro.sample("seen", to_numpyro(hd.IsotropicGaussian(R, 1.0)), obs=turns)

    model = BoundModel(attitudes, (), {})
    start = model.accept({"R": turns[0]}, ())
    assert np.allclose(start["R"], turns[0].as_matrix())
    assert jax.eval_shape(model.logdensity, start).shape == ()


def test_a_symmetry_must_be_a_function_that_gives_a_quotient_of_the_sites():
    with pytest.raises(TypeError, match=r"symmetry is .* not a function"):
        HMC(mixture, symmetry=["means"])
    with pytest.raises(ValueError, match="no quotient of the sites' spaces"):
        HMC(mixture, symmetry=lambda sites: hj.Euclidean(2)).bind((ANGLES,), {})


@exhaustive
@pytest.mark.filterwarnings("error::homjax.SamplingWarning")
def test_a_mixture_with_its_symmetry_has_the_posterior_of_its_true_labels():
    rng, sizes = np.random.default_rng(0), np.array([10, 30])
    groups = [rng.normal(mean, 1, size) for mean, size in zip([8, -8], sizes, strict=True)]
    kernel = HMC(mixture, symmetry=lambda sites: hj.symmetries.labels(sites, ["means", "weights"]))
    lengths = {"num_warmup": 300, "num_samples": 1000, "num_chains": 4}
    mcmc = MCMC(kernel, **lengths, chain_method="vectorized", progress_bar=False)
    mcmc.run(jax.random.key(0), np.concatenate(groups))

    draws = mcmc.get_samples(group_by_chain=True)
    assert draws.keys() == {"means", "weights"} and not summary(mcmc).warnings
    assert z_score(draws["means"], [y.sum() / (len(y) + 1 / 25) for y in groups]) < Z_LIMIT
    assert z_score(draws["weights"][..., 0], 11 / 42) < Z_LIMIT
    assert z_score(draws["weights"][..., 0], 10 / 40) > Z_LIMIT  # as with no Jacobian
    marginals = [stats.multivariate_normal(cov=np.eye(len(y)) + 25).logpdf(y) for y in groups]
    found = log_normalizer(jax.random.key(1), mcmc, details=True)
    truth = sum(marginals) + special.betaln(*sizes + 1) + np.log(2)
    assert abs(found.value - truth) < Z_LIMIT * found.standard_error < 0.1
    with pytest.raises(ValueError, match="'z' was summed out"):
        to_arviz(mcmc, log_likelihood=True)
