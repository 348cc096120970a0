"""`laplace` says when its fit is no use, and why."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from numpy.testing import assert_allclose

import homjax as hj
from homjax.estimators import laplace as module
from homjax.estimators.fit_checks import excess_widths
from homjax.spaces.product import as_space
from tests.cases import as_users, exhaustive, sample_of

KEY = jax.random.key(0)
LINE = hj.Quotient(hj.Euclidean(), jnp.multiply, [1.0, -1.0])


def fit(*arguments):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = hj.laplace(KEY, *arguments)
    assert found.warnings == [str(w.message) for w in caught if w.category is hj.SamplingWarning]
    return found


def pair(centre, sd=0.9, tilt=0.0):
    """Two normals, with a mass of 1 in all. One formula serves every test."""
    numbers = np.array([centre, -centre]), np.array([sd, sd]), np.array([0.5 + tilt, 0.5 - tilt])
    return lambda x: jax.nn.logsumexp(norm.logpdf(x, *numbers[:2]) + jnp.log(numbers[2]))


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
@pytest.mark.parametrize("centre", [0, 6])
def test_copies_are_counted_in_standard_deviations(centre, unit):
    found = fit(pair(centre * unit, 0.9 * unit), LINE)
    assert found.converged and not found.warnings
    assert_allclose([found.log_normalizer, found.mode / unit], [0, centre], atol=1e-6)


def test_a_mode_that_overlaps_its_copy_is_no_use():
    found = fit(pair(1.0), LINE)
    assert not found.converged and "overlaps" in found.warnings[0]
    assert found.log_normalizer > 0.2


def test_a_density_that_differs_between_copies_is_refused():
    with pytest.raises(ValueError, match="depends on which copy"):
        fit(pair(6.0, tilt=0.01), LINE)


def test_other_modes_are_named_with_their_share():
    found = fit(pair(6.0, tilt=0.2), hj.Euclidean())
    assert found.converged and "roughly 30% of the mass" in found.warnings[0]
    assert not fit(pair(6.0, tilt=0.49), hj.Euclidean()).warnings


@pytest.mark.parametrize(
    ("space", "narrow", "wide"),
    [
        (hj.Sphere(2), 0.7, 1.0),
        (hj.Sphere(100), 0.1, 0.2),
        (hj.RealProjective(2), 0.35, 0.5),
        (hj.Torus(5), 1.0, 1.1),
        (hj.SE(2), [1.0, 1e9, 1e9], [1.1, 1e-9, 1e-9]),
        (hj.Stiefel(30, 3), 0.1, np.r_[np.zeros(83), 1.1]),
        ({"a": hj.Positive(), "b": hj.Power(hj.SO(3), 2)}, [9] + [0.7] * 6, [0] * 6 + [1.1]),
    ],
)
def test_a_law_is_too_wide_once_it_reaches_round_a_factor(space, narrow, wide):
    space = as_space(space)
    narrow, wide = (np.broadcast_to(np.square(sd), space.dim) for sd in (narrow, wide))
    excess = jax.jit(excess_widths, static_argnums=0)
    assert excess(space, narrow).max() < 1 < excess(space, wide).max()


@as_users
def test_a_batch_marks_each_fit_that_is_no_use():
    def one(slope, tilt):
        def logdensity(x):
            return slope * x["axis"][2] ** 2 + tilt * x["axis"][2]

        return hj.laplace(KEY, logdensity, {"axis": hj.RealProjective(2)})

    found = jax.jit(jax.vmap(one))(np.array([50, 0.01, 50]), np.array([0, 0, 0.1]))
    assert found.converged.tolist() == [True, False, False]
    assert np.isnan(found.log_normalizer).tolist() == [False, False, True]
    wide, odd = found.warnings
    assert wide.startswith("Problem 1: ") and "so wide in axis" in wide
    assert odd.startswith("Problem 2: ") and "depends on the sign" in odd


@as_users
@pytest.mark.parametrize(
    ("stiffness", "message"),
    [([1, 1, 0], r"does not curve downwards along x\[2\]"), ([1e18, 1, 1], "ill-conditioned")],
)
def test_the_reason_for_no_mode_is_named(stiffness, message):
    def logdensity(x):
        return -np.array(stiffness, float) @ jnp.array([x[0] - x[1], x[0] + x[1], x[2]]) ** 2

    with pytest.raises(ValueError, match=message):
        hj.laplace(KEY, logdensity, hj.Euclidean(3), np.zeros(3))


def test_the_derivative_of_a_fit_is_refused_by_its_own_name():
    def mode(centre):
        return hj.laplace(KEY, lambda x: norm.logpdf(x, centre), hj.Euclidean(), 0.0).mode

    with pytest.raises(TypeError, match=r"homjax\.laplace cannot be differentiated"):
        jax.eval_shape(jax.grad(mode), 1.0)


@exhaustive
def test_a_riemannian_normal_is_exact_from_its_own_mean(precision):
    space, mean = hj.SO(3), np.eye(3)
    found = fit(lambda x: norm.logpdf(space.distance(mean, x), 0, 0.1), space, mean)
    assert_allclose(found.covariance, 0.01 * np.eye(3), atol=1e-6)
    with pytest.raises(ValueError, match="no proper mode"):
        fit(lambda x: -space.distance(mean, x) / 0.1, space, mean)


N = 300
FIXES = 50.0 * np.arange(N)
DIFFERENCES = np.diff(np.eye(N), axis=0)


@as_users
@sample_of("traced", [False, True], False)
def test_a_robust_track_has_every_link_of_its_mode(traced):
    def covariance(steps):
        def logdensity(x):
            links = jnp.logaddexp(-((jnp.diff(x) - steps) ** 2) / 2, -40.0)
            return links.sum() - jnp.sum((x - FIXES) ** 2) / 2

        found = hj.laplace(KEY, logdensity, hj.Euclidean(N), FIXES)
        assert not found._factor.is_dense
        return found.covariance

    found = (jax.jit(covariance) if traced else covariance)(np.diff(FIXES))
    assert_allclose(found, np.linalg.inv(np.eye(N) + DIFFERENCES.T @ DIFFERENCES), atol=1e-9)


@as_users
def test_weak_links_that_no_pattern_showed_are_noticed(monkeypatch):
    def logdensity(x):
        r = x - x[:, None] - 50
        links = jnp.exp(np.where(np.eye(N, k=1) > 0, 0, -np.inf) - r**2 / 2)
        return 0.02 * links.sum() - jnp.sum((x - FIXES) ** 2) / 2

    monkeypatch.setattr(module, "_LARGEST_DENSE", N - 1)
    with pytest.raises(ValueError, match="links at the mode that it lacks elsewhere"):
        hj.laplace(KEY, logdensity, hj.Euclidean(N), FIXES)
