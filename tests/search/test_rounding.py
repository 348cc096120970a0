"""A point that is high only by rounding is no mode."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import gammaln

import homjax as hj
from homjax.runtime.rounding import NUM_FACTORS, perturbed
from homjax.runtime.tracing import trace_logdensity
from homjax.search import optimum
from homjax.spaces.product import as_space
from tests import truths
from tests.cases import exhaustive, sample_of
from tests.families import said
from tests.search import textbook
from tests.search.searching import searched
from tests.truths import Z_LIMIT

NAMES = [model.__name__ for model in textbook.MODELS]
ALIKE = "overdispersed_trials", "beta_regression", "scales_and_correlations", "gaussian_process"
ALIKE += "gamma_shape", "covariance_by_inverse", "one_factor", "lifetimes"


def excesses(name):
    """How far each mode that was found lies above the point that made the data, over its limit."""
    logdensity, space, truth = getattr(textbook, name)(np.random.default_rng(0))
    found, limit = searched(logdensity, space, 4), as_space(space).dim + 10
    heights = np.concatenate([each.modes.place.value[: each.num_modes] for each in found])
    return (heights - logdensity(jax.tree.map(jnp.asarray, truth))) / limit, found


@sample_of(
    ("name", "precision"),
    [(name, precision) for name in NAMES for precision in ("float32", "float64")],
    *((name, "float32") for name in NAMES if name not in ALIKE),
    ("one_factor", "float64"),  # Its false peaks are over 1e100 high.
    indirect=["precision"],
)
def test_the_search_finds_the_true_mode_of_a_textbook_model(name, precision):
    excess, found = excesses(name)
    assert np.abs(excess).max() < 1
    assert all(
        each.hessian.agreement.hessian > 0.3 and not each.findings.unsure_search for each in found
    )


@pytest.mark.parametrize("name", ["dirichlet_counts", "counts"])
def test_a_search_that_trusts_rounding_finds_false_modes(name, monkeypatch):
    monkeypatch.setattr(optimum, "_ULPS", 0)
    with jax.enable_x64(False):
        assert excesses(name)[0].max() > 10


@pytest.mark.parametrize("wrap", [lambda function: function, jax.jit])
def test_a_term_that_a_sum_absorbs_is_noticed(wrap):
    with jax.enable_x64(False):
        rising = trace_logdensity(wrap(lambda a: gammaln(a + 3) - gammaln(a)), hj.Positive())
        exact, rounded = jnp.ones(NUM_FACTORS), jnp.full(NUM_FACTORS, 1 + 1e-6)
        assert perturbed(rising, exact, 1e12) == rising(1e12) == 0
        assert abs(perturbed(rising, rounded, 1e12)) > 3 * np.log(1e12)
        assert perturbed(rising, rounded, 2.0) == pytest.approx(np.log(24), abs=1e-4)


def by_inverse(scatter):
    """An inverse Wishart with 30 degrees of freedom, whose mean is the scatter over 26."""
    return lambda S: -17 * jnp.linalg.slogdet(S)[1] - jnp.trace(jnp.linalg.inv(S) @ scatter) / 2


COVARIANCES, SCATTER = hj.SPD(3, measure="lebesgue"), 30 * (np.diag([4, 1, 0.5]) + 0.3)


@pytest.mark.parametrize("tempering", [False, pytest.param(True, marks=exhaustive)])
def test_a_covariance_written_with_its_inverse_is_sampled(tempering):
    with jax.enable_x64(False):
        for seed in range(3):
            result, text = said(by_inverse(SCATTER), COVARIANCES, seed=seed, tempering=tempering)
            assert not text and truths.z_score(result.draws, SCATTER / 26) < Z_LIMIT


@exhaustive
def test_rounding_spoils_no_problem_of_a_batch():
    scatters = SCATTER * np.arange(1, 9)[:, None, None]
    with jax.enable_x64(False):
        run = jax.vmap(lambda key, scatter: hj.sample(key, by_inverse(scatter), COVARIANCES))
        result = jax.jit(run)(jax.random.split(jax.random.key(0), 8), scatters)
        assert np.all(result.converged)
    for draws, scatter in zip(result.draws, scatters, strict=True):
        assert truths.z_score(draws, scatter / 26) < Z_LIMIT
