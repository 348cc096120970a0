"""`expectation` and its derivatives against closed forms."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import homjax as hj
from homjax.backend import select
from homjax.estimators.expectation import expectation
from homjax.estimators.reweighting import standard_error
from homjax.runtime.tracing import trace
from tests.cases import exhaustive
from tests.closed_forms import derivative, rotation_fisher, second_derivative, wishart
from tests.diagnostics.runs import chains
from tests.truths import Z_LIMIT, mean_resultant

KEY = jax.random.key(0)
SPHERE = hj.Sphere(2)
KAPPA = 3.0
resultant = functools.partial(mean_resultant, n=2)


def over_seeds(function, count):
    runs = [function(jax.random.key(seed)) for seed in range(count)]
    return jax.tree.map(lambda *leaves: np.array(leaves), *runs)


def z(estimates, truth):
    error = np.std(estimates, axis=0, ddof=1) / np.sqrt(len(estimates))
    return np.max(np.abs(np.mean(estimates, axis=0) - truth) / error)


def rms(errors):
    return np.sqrt(np.mean(np.square(errors)))


@jax.jit
def derivatives(kappa, key):
    """A pytree of means under von Mises-Fisher, its slope (forward) and one curvature (mixed)."""

    def means(parameters):
        kappa = parameters["kappa"]

        def f(x):
            return {"x": x[0], "both": kappa * x[0], "upper": x[0] > 0, "wave": jnp.exp(1j * x[:1])}

        def logdensity(x):
            return jnp.where(kappa < 100, kappa * x[0], jnp.nan)

        options = {"num_warmup": 200, "num_samples": 250, "details": True}
        estimate = expectation(key, f, logdensity, SPHERE, **options)
        return estimate.value["x"], estimate[:3]

    (reverse, (value, *details)), (curvature, (forward, *_)) = jax.jvp(
        jax.grad(means, has_aux=True), ({"kappa": kappa},), ({"kappa": 1.0},)
    )
    return value, forward, reverse["kappa"], curvature["kappa"], *details


def true_means(kappa):
    wave = np.sinh(kappa + 1j) / (kappa + 1j) * kappa / np.sinh(kappa)
    upper = 1 / (1 + np.exp(-kappa))
    return {"x": resultant(kappa), "both": kappa * resultant(kappa), "upper": upper, "wave": wave}


@pytest.fixture(scope="module")
def runs():
    return over_seeds(functools.partial(derivatives, KAPPA), 100)


@pytest.mark.parametrize("name", ["x", "both", "upper", "wave"])
def test_means_and_slopes_match_closed_forms(runs, name):
    value, forward, *_ = runs
    assert z(value[name], true_means(KAPPA)[name]) < Z_LIMIT
    assert z(forward[name], derivative(lambda k: true_means(k)[name], KAPPA)) < Z_LIMIT


def test_the_standard_error_is_the_scatter_of_the_value_and_the_runs_converge(runs):
    value, *_, error, converged = runs
    for name, truth in true_means(KAPPA).items():
        assert rms(np.abs(value[name] - truth)) / rms(error[name]) == pytest.approx(1, abs=0.25)
    assert converged.sum() >= 98


@pytest.mark.parametrize("shape", [(1, 400), (64, 1), (16, 5), (2, 1031)])
def test_the_standard_error_allows_for_autocorrelation(shape):
    x = chains(np.random.default_rng(0), 5, (*shape, 1000))
    error = jax.jit(standard_error)(trace(lambda x: x, hj.Euclidean(1000), "f"), x)
    assert rms(x.mean((0, 1))) / rms(error) == pytest.approx(1, abs=0.1)


def test_reverse_mode_agrees_with_forward_mode(runs):
    np.testing.assert_allclose(runs[2], runs[1]["x"], rtol=1e-9)


def test_second_derivative_matches_closed_form(runs):
    assert z(runs[3], second_derivative(resultant, KAPPA)) < Z_LIMIT < z(runs[3], 0.0)


def test_failure_under_jit_is_nan_in_value_and_derivatives():
    *numbers, converged = derivatives(200.0, KEY)
    assert all(np.isnan(leaf).all() for leaf in jax.tree.leaves(numbers)) and not converged


def test_naive_gradient_through_accept_reject_fails_the_same_check():
    def naive(kappa, key):
        def step(x, key):
            momentum_key, accept_key = jax.random.split(key)
            start = hj.PhasePoint.random(momentum_key, SPHERE, x)
            end = hj.trajectory(lambda x: kappa * x[0], SPHERE, start, 0.8, 1)
            x = select(jnp.log(jax.random.uniform(accept_key)) < -end.energy_error, end.Q, x)
            return x, x[0]

        return jnp.mean(jax.lax.scan(step, jnp.eye(3)[0], jax.random.split(key, 1200))[1][200:])

    program = jax.jit(lambda key: jax.jvp(lambda kappa: naive(kappa, key), (KAPPA,), (1.0,)))
    values, slopes = over_seeds(program, 100)
    assert z(values, resultant(KAPPA)) < Z_LIMIT < z(slopes, derivative(resultant, KAPPA))


FAMILIES = {"SO": rotation_fisher(4.0, 2.0, 1.0), "SPD": wishart(2, 5.0)}


@exhaustive
@pytest.mark.parametrize("name", FAMILIES)
def test_slope_matches_closed_form_on_matrices(name):
    family = FAMILIES[name]

    def mean(theta, key):
        logdensity = family.logdensity(theta)
        return expectation(key, family.statistic, logdensity, family.space, num_warmup=300)

    slopes = over_seeds(functools.partial(jax.jit(jax.grad(mean)), family.theta), 20)
    truth = second_derivative(family.log_z, family.theta)
    assert z(slopes, truth) < Z_LIMIT and rms(slopes / truth - 1) < 0.15


@exhaustive
def test_error_falls_as_the_square_root_of_the_draws_under_vmap(runs):
    def mean(kappa, key):
        options = {"num_warmup": 200, "num_samples": 4000}
        return expectation(key, lambda x: x[0], lambda x: kappa * x[0], SPHERE, **options)

    slopes = jax.jit(jax.vmap(jax.grad(mean), (None, 0)))(KAPPA, jax.random.split(KEY, 50))
    truth = derivative(resultant, KAPPA)
    assert z(slopes, truth) < Z_LIMIT
    assert 2.6 < rms(runs[2] - truth) / rms(slopes - truth) < 6  # 16 times the draws


@exhaustive
def test_carried_state_follows_a_changing_density_in_float32():
    def mean(kappa, key, state):
        f, logdensity = (lambda x: x[0]), (lambda x: kappa * x[0])
        options = {"init": state, "num_samples": 100, "max_steps": 8, "return_state": True}
        return expectation(key, f, logdensity, SPHERE, **options)

    def step(state, item):
        slope, state = jax.jacfwd(mean, has_aux=True)(*item, state)
        return state, slope

    with jax.enable_x64(False):
        kappas = jnp.geomspace(1.0, 10_000.0, 60)
        first = hj.sample(KEY, lambda x: x[0], SPHERE, num_chains=16, num_samples=500).state
        _, slopes = jax.lax.scan(step, first, (kappas, jax.random.split(KEY, 60)))
    kappas = np.array(kappas, float)
    ratios = np.array(slopes) / (kappas**-2 - 1 / np.sinh(np.minimum(kappas, 300)) ** 2)
    assert slopes.dtype == jnp.float32
    assert z(ratios, 1) < Z_LIMIT and rms(ratios[-20:] - 1) < 0.2


def test_eager_gradient_still_warns_and_raises(monkeypatch):
    def mean(kappa, **options):
        return expectation(KEY, lambda x: x[0], lambda x: kappa * x[0], SPHERE, **options)

    monkeypatch.setattr(hj.Result, "warnings", ["The chains disagree."])
    with pytest.warns(hj.SamplingWarning, match="chains disagree"):
        slope = jax.grad(mean)(KAPPA)
    assert slope == pytest.approx(derivative(resultant, KAPPA), rel=0.25)
    with pytest.raises(ValueError, match="init is not on"):
        jax.grad(mean)(200.0, init=np.ones(3))


def test_an_eager_gradient_warns_of_the_values_of_f(monkeypatch):
    """The entries of the draws mix well, but their product has a sign of its own in each chain."""
    result = hj.sample(KEY, lambda x: KAPPA * x[0], SPHERE)
    x, signs = np.array(result.draws), np.array([[1], [1], [-1], [-1]])
    x[..., 2] = np.copysign(x[..., 2], signs * x[..., 1])
    result = dataclasses.replace(result, draws=x)
    monkeypatch.setattr("homjax.estimators.expectation.sample", lambda *_, **__: result)
    assert not result.warnings

    def mean(kappa):
        f, logdensity = (lambda x: kappa * x[1] * x[2]), (lambda x: kappa * x[0])
        estimate = expectation(KEY, f, logdensity, SPHERE, details=True)
        return estimate.value, estimate.converged

    with pytest.warns(hj.SamplingWarning, match="R-hat reaches .* for f") as caught:
        assert not jax.grad(mean, has_aux=True)(KAPPA)[1]
    assert "keep" not in str(caught[0].message)


@exhaustive
def test_gradient_memory_ignores_steps_and_the_size_of_the_density():
    data = jnp.ones((2000, 3))

    def mean(data):
        def logdensity(x):
            return jnp.mean(jnp.tanh(data @ x))

        options = {"num_warmup": 0, "num_samples": 12_800, "max_steps": 1000, "thin": 10}
        return expectation(KEY, logdensity, logdensity, SPHERE, **options)

    used = jax.jit(jax.grad(mean)).lower(data).compile().memory_analysis().temp_size_in_bytes
    # An intermediate of the density takes 16,000 bytes a draw. It is held for 512 at a time.
    assert (used - 512 * 16_000) / (4 * 12_800) < 400


@pytest.mark.parametrize(
    ("f", "options", "message"),
    [
        (3.0, {}, "f must be a function"),
        (lambda x: None, {}, "f returned None"),
        (lambda x: np.sin(x), {}, "f passes the point to NumPy"),
        (jnp.sin, {"keep": jnp.sin}, "keep is not an option"),
        (jnp.sin, {"num_draws": 5}, "num_draws"),
    ],
)
def test_bad_arguments_are_named(f, options, message):
    with pytest.raises(TypeError, match=message):
        expectation(KEY, f, lambda x: x[0], SPHERE, **options)


@pytest.mark.parametrize("option", ["mass", "reference"])
def test_an_option_that_depends_on_the_parameter_has_no_part_in_the_derivative(option):
    def mean(t):
        options = {"mass": 1 / (1 + t**2)}
        if option == "reference":
            law = jax.scipy.stats.norm
            reference = (
                (lambda key: t + 2 * jax.random.normal(key)),
                (lambda x: law.logpdf(x, t, 2)),
            )
            options = {"tempering": 3, "reference": reference}
        key, space = jax.random.key(0), hj.Euclidean()
        return hj.expectation(key, lambda x: x, lambda x: -((x - t) ** 2) / 2, space, **options)

    assert jax.grad(mean)(0.5) == pytest.approx(1, abs=0.15)
