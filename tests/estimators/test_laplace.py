"""`laplace` is exact on normal laws, matches closed forms on curved ones, and refuses the rest."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import homjax as hj
from tests.cases import as_users, exhaustive
from tests.graphs import Ring

KEY = jax.random.key(0)
SPACE = {"s": hj.Positive(), "x": hj.Euclidean(2)}
MEAN = np.array([0.5, -300.0, 2.0])
COVARIANCE = np.array([[0.3, 0.5, 0], [0.5, 4, -0.1], [0, -0.1, 0.01]])
RIDGE = np.array([[1.0, 0, 0], [0, 1, 1], [0, 1, 1]])


def normal(precision):
    """The law in which (log s, x) is normal."""

    def logdensity(p):
        z = jnp.append(jnp.log(p["s"]), p["x"]) - MEAN
        return -z @ precision @ z / 2 - jnp.log(p["s"])

    return logdensity


def log_mass(covariance):
    return np.linalg.slogdet(2 * np.pi * covariance)[1] / 2


def test_it_is_exact_where_the_coordinates_are_normal():
    found = hj.laplace(KEY, normal(np.linalg.inv(COVARIANCE)), SPACE)
    assert_allclose(np.append(np.log(found.mode["s"]), found.mode["x"]), MEAN, atol=1e-6)
    assert_allclose(found.covariance["s"], COVARIANCE[:1, :1])
    assert_allclose(found.covariance["x"], COVARIANCE[1:, 1:])
    assert_allclose(found.log_normalizer, log_mass(COVARIANCE))
    draws = found.sample(KEY, (100, 200))
    z = np.column_stack([np.log(draws["s"]).ravel(), draws["x"].reshape(-1, 2)]) - MEAN
    white = np.linalg.solve(np.linalg.cholesky(COVARIANCE), z.T)
    assert_allclose(white @ white.T / len(z), np.eye(3), atol=0.04)


@pytest.mark.parametrize(
    ("precision", "message"),
    [(RIDGE, "no proper mode"), (np.diag([1.0, 1, -1]), "no proper mode"), (RIDGE * np.nan, "NaN")],
    ids=["ridge", "saddle", "nan"],
)
def test_a_density_with_no_proper_mode_is_refused(precision, message):
    with pytest.raises(ValueError, match=message):
        hj.laplace(KEY, normal(precision), SPACE)


def test_a_batch_under_jit_marks_only_the_problem_with_no_mode():
    def fit(precision):
        return hj.laplace(KEY, normal(precision), SPACE, {"s": 1.0, "x": np.zeros(2)})

    found = jax.jit(jax.vmap(fit))(np.stack([np.linalg.inv(COVARIANCE), RIDGE, np.eye(3)]))
    assert found.converged.tolist() == [True, False, True]
    assert_allclose(found.log_normalizer, [log_mass(COVARIANCE), np.nan, log_mass(np.eye(3))])
    expected = COVARIANCE[1:, 1:], np.full((2, 2), np.nan), np.eye(2)
    assert_allclose(found.covariance["x"], expected, atol=1e-9)


def test_the_mass_on_a_quotient_counts_every_copy():
    space = hj.Quotient(hj.Sphere(2), lambda sign, x: sign * x, np.array([1.0, -1.0]))
    found = hj.laplace(KEY, lambda x: -500 * (x[0] ** 2 + 4 * x[1] ** 2), space)
    assert_allclose(np.abs(found.mode), [0, 0, 1], atol=1e-6)
    assert_allclose(np.linalg.eigvalsh(found.covariance), [1 / 4000, 1 / 1000])
    # Two poles, each with the mass of a flat normal law, on an area of 4π.
    assert_allclose(found.log_normalizer, np.log(2 * (2 * np.pi / 2000) / (4 * np.pi)))


@as_users
def test_a_sparse_graph_has_the_marginals_of_its_linearisation():
    ring, space = Ring(180), hj.Power(hj.SE(2), 180)
    found = hj.laplace(KEY, ring.logdensity, space, Ring(180, error=1).odometry)
    assert not found._factor.is_dense
    assert_allclose(found.mode, ring.truth, atol=1e-6)
    assert_allclose(found.covariance, ring.marginals(), atol=1e-7, rtol=1e-5)
    assert_allclose(found.log_normalizer, log_mass(ring.covariance()) - 180 * np.log(2 * np.pi))


def test_the_higher_of_two_modes_is_found_from_anywhere():
    def logdensity(x):
        return jnp.log(jax.scipy.stats.norm.pdf(x, np.array([-1, 6]), np.array([1, 0.3])).sum())

    with pytest.warns(hj.SamplingWarning, match="other modes, with roughly 50%"):
        found = hj.laplace(KEY, logdensity, hj.Euclidean())
    assert_allclose([found.mode, found.covariance[0, 0]], [6, 0.09], rtol=1e-4)


@exhaustive
@pytest.mark.parametrize(
    "logdensity",
    [lambda x: -jnp.abs(x - 1).sum(), lambda x: -jnp.exp(x).sum(), lambda x: 0 * x.sum()],
    ids=["kink", "slope", "flat"],
)
def test_other_densities_with_no_proper_mode_are_refused(logdensity):
    with pytest.raises(ValueError, match="no proper mode"):
        hj.laplace(KEY, logdensity, hj.Euclidean(2))


@exhaustive
def test_a_long_field_under_jit_has_the_covariance_of_a_random_walk():
    def covariance(step):
        def logdensity(x):
            return jax.scipy.stats.norm.logpdf(jnp.diff(x, prepend=0), 0.1, step).sum()

        found = hj.laplace(KEY, logdensity, hj.Euclidean(600), np.zeros(600))
        return found.covariance, found.log_normalizer

    k, (found, log_normalizer) = np.arange(1, 601), jax.jit(covariance)(2.0)
    assert_allclose(found, 4 * np.minimum.outer(k, k), rtol=1e-7)
    assert abs(log_normalizer) < 1e-6
