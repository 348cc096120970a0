"""`log_normalizer` against closed forms."""

import dataclasses
import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import stats as jstats
from scipy import special

import homjax as hj
from homjax.estimators.normalizer import log_normalizer
from homjax.runtime.tracing import trace
from tests.cases import as_users, exhaustive, sample_of
from tests.closed_forms import (
    bingham_log_z,
    frame_fisher_log_z,
    rotation_fisher_log_z,
    von_mises_fisher_log_z,
)
from tests.truths import Z_LIMIT, haar

pytestmark = pytest.mark.optimised

KEY = jax.random.key(0)
SPHERE = hj.Sphere(2)


def mixture(kappa, log_weights=(0.0, -np.inf), floor=-2.0, outside=-np.inf):
    """Two von Mises-Fisher bumps, cut off below a height. All of them share one program."""
    arrays = [np.broadcast_to(kappa, 2), log_weights, [floor], [outside]]
    return dataclasses.replace(_MIXTURE, data=[jnp.asarray(np.concatenate(arrays), float)])


def _mixture(numbers, x):
    value = jax.nn.logsumexp(numbers[2:4] + numbers[:2] * x[:2])
    return jnp.where(x[0] > numbers[4], value, numbers[5])


_MIXTURE = trace(functools.partial(_mixture, jnp.zeros(6)), SPHERE, "logdensity")


def on_sphere(logdensity, seed=0, **options):
    key = jax.random.key(seed)
    return log_normalizer(key, logdensity, SPHERE, num_particles=1024, details=True, **options)


def assert_near(result, truth):
    assert abs(result.value - truth) < min(0.05, Z_LIMIT * result.standard_error)


def test_closed_forms_match_plain_monte_carlo():
    rng, s = np.random.default_rng(0), np.array([1.5, 1.0, -0.5])
    R, X = haar(rng, 100_000, 3, special_group=True), haar(rng, 100_000, 4, 2)
    for exponent, truth in [
        (2 * X[:, 0, 0], von_mises_fisher_log_z(2.0, 3)),
        (-(X[:, :, 0] ** 2) @ np.arange(4.0), bingham_log_z(np.arange(4.0))),
        (np.einsum("nii,i->n", R, s), rotation_fisher_log_z(s)),
        (np.einsum("nii,i->n", X[:, :2], s[:2]), frame_fisher_log_z(s[:2], 4)),
    ]:
        ratio = np.exp(exponent - truth)
        assert abs(ratio.mean() - 1) < Z_LIMIT * ratio.std() / np.sqrt(len(ratio))


@exhaustive
def test_defaults_reach_von_mises_fisher_in_twenty_dimensions_in_float32():
    with jax.enable_x64(False):
        run = jax.jit(
            lambda k: log_normalizer(KEY, lambda x: k * x[0], hj.Sphere(20), details=True)
        )
        for kappa in (1.0, 1000.0):
            result = run(kappa)
            assert result.value.dtype == result.weights.dtype == jnp.float32
            assert_near(result, von_mises_fisher_log_z(kappa, 20))
            assert result.standard_error < 0.02


@exhaustive
def test_defaults_reach_an_anisotropic_bingham():
    values = np.array([0.0, 1, 10, 100, 1000])
    result = log_normalizer(KEY, lambda x: -jnp.sum(values * x**2), hj.Sphere(4), details=True)
    assert_near(result, bingham_log_z(values))
    assert result.standard_error < 0.02


@exhaustive
def test_standard_error_is_honest_and_the_estimate_unbiased_over_seeds():
    runs = [on_sphere(mixture(200.0), seed, spacing=0.3) for seed in range(150)]
    errors = np.array([run.value for run in runs]) - von_mises_fisher_log_z(200.0, 2)
    z = errors / np.array([run.standard_error for run in runs])
    assert abs(z.mean()) < Z_LIMIT / np.sqrt(len(z))
    assert 0.8 < z.std() < 1.3


@pytest.mark.filterwarnings("ignore::homjax.SamplingWarning")
@as_users
def test_error_covers_the_truth_at_coarse_and_at_default_spacing():
    space = hj.Sphere(20)

    def errors(kappa, spacing, runs):
        options = {"num_particles": 256, "spacing": spacing, "details": True}
        density = trace(lambda x: kappa * x[0], space, "logdensity")
        found = [log_normalizer(jax.random.key(i), density, space, **options) for i in range(runs)]
        values, bars = np.array([(run.value, run.standard_error) for run in found]).T
        return values - von_mises_fisher_log_z(kappa, 20), bars

    for spacing in (3.0, 10.0):
        error, bar = errors(1000.0, spacing, 20)
        assert np.mean(np.abs(error) < 2 * bar) >= 0.85
        assert np.median(bar) < 4 * np.sqrt(np.mean(error**2))
    # The spread of the islands' weights, which is at most 1, would cover none of these.
    assert np.median(error) < -4
    error, bar = errors(10.0, 0.03, 20)
    assert np.mean(np.abs(error) < 2 * bar) >= 0.85 and 0.6 < np.std(error / bar) < 1.5


@as_users
def test_particles_weigh_modes_that_hmc_cannot_cross():
    kappa, weights = np.array([100.0, 1000.0]), np.array([0.3, 0.7])
    # They are a quarter turn apart, where a frame fixed at one cannot move the other.
    target = mixture(kappa, np.log(weights) - von_mises_fisher_log_z(kappa, 2))
    runs = [on_sphere(target, seed) for seed in range(12)]
    shares = np.array([run.weights @ (run.particles[:, 0] > 0.7) for run in runs])
    assert abs(shares.mean() - 0.3) < Z_LIMIT * shares.std(ddof=1) / np.sqrt(len(runs)) < 0.1
    assert all(abs(run.value) < Z_LIMIT * run.standard_error for run in runs)
    assert SPHERE.contains(runs[0].particles).all()


@sample_of(
    ("floor", "outside"),
    itertools.product([0.0, 0.9], [-np.inf, np.nan, -1e30]),
    *[(0.9, -np.inf), (0.0, np.nan), (0.0, -1e30)],
)
def test_density_that_is_zero_on_part_of_the_space(floor, outside):
    result = on_sphere(mixture(3.0, floor=floor, outside=outside))
    truth = np.log((np.exp(3) - np.exp(3 * floor)) / 6)
    assert abs(result.value - truth) < Z_LIMIT * result.standard_error < 0.8
    assert result.weights @ (result.particles[:, 0] > floor) == pytest.approx(1)


def test_flat_density_is_exact():
    result = on_sphere(mixture(0.0, (2.5, -np.inf)))
    assert result.value == pytest.approx(2.5) and result.standard_error < 1e-12


def test_failures_are_errors_and_doubts_are_warnings():
    with pytest.raises(RuntimeError, match=r"reached only β.*max_temperatures"):
        on_sphere(mixture(1000.0), max_temperatures=5)
    with pytest.raises(ValueError, match="-inf or NaN at nearly every particle"):
        on_sphere(mixture(1.0, floor=2.0))
    with pytest.raises(ValueError, match=r"\+inf at one"):
        on_sphere(mixture(1.0, floor=0.0, outside=np.inf))
    with pytest.warns(hj.SamplingWarning, match="num_particles"):
        on_sphere(mixture(1e5), spacing=1e4)


def test_rounding_of_the_density_is_part_of_the_error_and_warns():
    # At this size float64 numbers are 2 apart, so the bump is lost in the constant.
    with pytest.warns(hj.SamplingWarning, match="float64 is too coarse"):
        result = on_sphere(mixture(1.0, (1e16, -np.inf)))
    assert 1 < result.standard_error < 10
    with pytest.warns(hj.SamplingWarning, match="float64 is too coarse"):
        result = on_sphere(mixture(2e15, (-2e15, -np.inf)), spacing=0.3)
    assert abs(result.value + np.log(4e15)) < Z_LIMIT * result.standard_error


def test_reference_serves_a_product_with_volume_terms_and_far_apart_scales():
    space = {"rate": hj.Positive(), "shift": hj.Euclidean(2)}
    scale = np.array([0.01, 30.0])

    def logdensity(x):
        return 4 * jnp.log(x["rate"]) - 3 * x["rate"] - jnp.sum((x["shift"] / scale - 1) ** 2) / 2

    def draw(key):
        a, b = jax.random.split(key)
        return {"rate": jax.random.exponential(a), "shift": 100 * jax.random.normal(b, (2,))}

    def reference(x):
        return jnp.sum(jstats.norm.logpdf(x["shift"], scale=100)) - x["rate"]

    result = log_normalizer(KEY, logdensity, space, reference=(draw, reference), details=True)
    assert_near(result, special.gammaln(5) - 5 * np.log(3) + np.log(2 * np.pi * scale.prod()))


@exhaustive
def test_density_with_no_finite_integral_is_an_error():
    reference = jax.random.normal, jstats.norm.logpdf
    with pytest.raises(RuntimeError, match="finite integral"):
        log_normalizer(KEY, lambda x: 0.0, hj.Euclidean(), reference=reference, num_particles=256)


@pytest.mark.parametrize(
    ("space", "options", "error", "message"),
    [
        (hj.Hyperbolic(2), {}, ValueError, "reference is missing"),
        (hj.DeSitter(2), {}, ValueError, "cannot be sampled"),
        (SPHERE, {"num_particles": 10}, ValueError, "num_particles must be at least 64"),
        (SPHERE, {"spacing": 0}, ValueError, "spacing"),
        (SPHERE, {"max_temperatures": 1.5}, TypeError, "max_temperatures"),
        (SPHERE, {"reference": jnp.sum}, TypeError, "pair of functions"),
        (SPHERE, {"reference": (SPHERE.random, jnp.sin)}, TypeError, "one real number"),
        (SPHERE, {"reference": (lambda key: jnp.ones(2), jnp.sum)}, ValueError, "has shape"),
        (SPHERE, {"reference": (lambda key: jnp.eye(3), jnp.sum)}, ValueError, "leading axes"),
        (SPHERE, {"reference": (lambda key: jnp.ones(3), jnp.sum)}, ValueError, "is not on"),
        (SPHERE, {"reference": (SPHERE.random, lambda x: jnp.log(x[0]))}, ValueError, "own draws"),
    ],
)
def test_bad_arguments_are_named(space, options, error, message):
    with pytest.raises(error, match=message):
        log_normalizer(KEY, lambda x: x[0], space, **options)
