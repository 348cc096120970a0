"""The laws of covariances, angles and frames, against SciPy, NumPyro and quadrature."""

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import homjax as hj
from homjax import distributions as hd
from homjax.distributions.special import gamma_gap, log_i0_less
from homjax.runtime.tracing import trace_logdensity
from homjax.spaces.product import as_space
from tests.cases import exhaustive
from tests.truths import Z_LIMIT, haar, z_against_sample, z_score

KEY, DRAWS = jax.random.key(0), 5000
SCALE = np.array([[2, 0.5, 0.1], [0.5, 1, -0.3], [0.1, -0.3, 3]])
WISHARTS = [(hd.Wishart, stats.wishart), (hd.InverseWishart, stats.invwishart)]


@jax.jit
def everything(law):
    x = law.sample(KEY, DRAWS)
    return x, law.log_prob(x), law.entropy(), law.log_normalizer(), law.mode


def logs_of(x):
    """Statistics of covariances that have all their moments."""
    scales = np.sqrt(np.diagonal(x, 0, 1, 2))
    return np.c_[np.log(scales), x[:, 1, 0] / scales[:, 0] / scales[:, 1], np.linalg.slogdet(x)[1]]


@pytest.mark.parametrize(("ours", "scipys"), WISHARTS)
def test_wisharts_are_scipys_in_float32_at_few_and_many_degrees_of_freedom(ours, scipys):
    dfs = np.array([2.3, 7, 1e5])
    with jax.enable_x64(False):
        found = everything(ours(dfs, SCALE))
    x, log_prob, entropy, log_z, mode = (np.asarray(part, float) for part in found)
    assert np.isfinite(log_prob).all()  # also at draws that are singular but for rounding
    for i in 1, 2:
        law, some = scipys(dfs[i], SCALE), x[:20, i]
        assert_allclose(log_prob[:20, i], law.logpdf(some.transpose(1, 2, 0)), atol=2e-3)
        assert_allclose(mode[i], law.mode(), rtol=1e-5)
        exact, wrong = (logs_of(scipys(df, SCALE).rvs(DRAWS, 0)) for df in dfs[i] * np.r_[1, 1.15])
        draws = logs_of(x[:, i])[None]
        assert z_against_sample(draws, exact) < Z_LIMIT < z_against_sample(draws, wrong)
        # Against the draws, since SciPy 1.18 has the inverse's entropy wrong by a constant.
        assert z_score(-log_prob[None, :, i], entropy[i]) < Z_LIMIT
    trace = np.trace(np.linalg.inv(SCALE) if ours is hd.Wishart else SCALE)
    assert log_z[1] == pytest.approx(-trace / 2 - scipys(7, SCALE).logpdf(np.eye(3)), rel=1e-5)


def test_lkj_has_numpyros_density_and_beta_marginals():
    etas = np.array([1, 3.5, 1e4])
    x, log_prob, entropy, _, mode = map(np.asarray, everything(hd.LKJ(4, etas)))
    assert_allclose(log_prob[:9], jax.jit(dist.LKJ(4, etas).log_prob)(x[:9]), atol=1e-8)
    squares = x[None, ..., *np.tril_indices(4, -1)] ** 2
    assert z_score(squares, 1 / (2 * etas[:, None] + 3)) < Z_LIMIT
    assert z_score(squares, 1 / (2 * etas[:, None] + 4)) > Z_LIMIT
    assert z_score(-log_prob[None], entropy) < Z_LIMIT and np.all(mode == np.eye(4))


def test_von_mises_is_scipys_on_a_flat_vector():
    kappas = np.array([1e-9, 0.7, 50, 1e5])
    x, log_prob, entropy, log_z, mode = map(np.asarray, everything(hd.VonMises(3.0, kappas)))
    assert x.shape == log_prob.shape == (DRAWS, 4) and np.all(mode == 3) and np.abs(x).max() < np.pi
    assert_allclose(log_prob, stats.vonmises(kappas, 3).logpdf(x), atol=1e-9)
    assert_allclose(entropy, stats.vonmises(kappas).entropy(), atol=1e-9)
    assert_allclose(log_z, np.log(2 * np.pi * special.i0e(kappas)) + kappas)
    turns, resultant = np.exp(1j * (x[None] - 3)), special.i1e(kappas) / special.i0e(kappas)
    assert z_score(turns.real, resultant) < Z_LIMIT < z_score(turns.real, resultant**1.2)
    assert z_score(turns.imag, 0) < Z_LIMIT


def test_a_wrapped_normal_of_one_angle_takes_a_flat_vector():
    law, x = hd.WrappedNormal(3.0, 0.3), np.array([2.5, 3.0, -3.0])
    assert law.space == hd.VonMises(0, 1).space == hj.Torus()
    assert_allclose(law.log_prob(x), stats.norm(3, 0.3).logpdf(x % (2 * np.pi)))
    shapes = jax.eval_shape(lambda: (law.sample(KEY, 5), law.entropy(), law.mode))
    assert [like.shape for like in shapes] == [(5,), (), ()]


def test_the_sine_model_is_normalised_at_any_concentration_with_one_mode_or_two(precision):
    rng, a = np.random.default_rng(0), (np.arange(40_000) + 0.5) * np.pi / 40_000
    sizes = 10 ** rng.uniform(-2, 6, (60, 3)) * (rng.random((60, 3)) > 0.1)
    # A third are near where one mode becomes two, and the peak is flat.
    sizes[:20, 2] = np.sqrt(sizes[:20, :2].prod(1)) * (1 + 0.01 * rng.normal(size=20))
    sizes[-1] = 0
    first, second, coupling = sizes.astype(precision).astype(float).T[..., None]
    r = np.hypot(second, coupling * np.sin(a))
    logs = first * np.cos(a) + r + np.log(special.i0e(r))
    truth = special.logsumexp(logs, 1) + np.log(4 * np.pi**2 / len(a))
    mean_cos = special.softmax(logs, 1) @ np.cos(a)

    def total(law):
        return law.log_normalizer().sum(), law.log_normalizer()

    law = hd.SineVonMises(np.zeros(2), sizes[:, :2], sizes[:, 2])
    gradient, log_z = jax.jit(jax.grad(total, has_aux=True))(law)
    is_fine = precision == "float64"
    assert_allclose(log_z, truth, rtol=1e-12 if is_fine else 1e-6)
    assert_allclose(gradient.concentration[:, 0], mean_cos, atol=1e-9 if is_fine else 1e-4)


def test_special_functions_and_their_slopes_hold_on_both_sides_of_each_seam():
    x = np.array([0, 0.999, 1.001, 19.4, 19.6, 299, 301, 1e7])
    with mp.workdps(40):
        for ours, exact in [
            (log_i0_less, lambda k: mp.log(mp.besseli(0, k)) - k),
            (
                lambda a: gamma_gap(a + 2, 1.5),
                lambda a: (a + 2) * (mp.log(a + 2) - 1) - mp.loggamma(a + 0.5),
            ),
        ]:
            found = jax.jit(jax.vmap(jax.value_and_grad(ours)))(x)
            truth = [[float(mp.diff(exact, mp.mpf(at), order)) for at in x] for order in (0, 1)]
            assert_allclose(found, truth, rtol=1e-11, atol=1e-14)


def test_the_matrix_angular_gaussian_is_the_polar_factor_of_a_normal_matrix():
    rng, law = np.random.default_rng(0), hd.AngularGaussian(SCALE, 2)
    normal = np.linalg.cholesky(SCALE) @ rng.normal(size=(DRAWS, 3, 2))
    U, _, Vt = np.linalg.svd(normal, full_matrices=False)
    uniform = haar(rng, DRAWS, 3, 2)
    x, log_prob = jax.jit(lambda law: (law.sample(KEY, DRAWS), law.log_prob(uniform)))(law)

    def moments(X):
        return np.einsum("nia,nja->nija", X, X).reshape(DRAWS, -1)

    draws, exact = moments(x)[None], moments(U @ Vt)
    assert z_against_sample(draws, exact) < Z_LIMIT < z_against_sample(draws, moments(uniform))
    weights = np.exp(np.asarray(log_prob))[None]
    assert z_score(weights, 1) < Z_LIMIT
    assert z_against_sample(weights[..., None] * moments(uniform), exact) < Z_LIMIT


@exhaustive
@pytest.mark.parametrize(
    ("statistic", "at", "slope"),
    [
        (lambda df: hd.Wishart(df, SCALE).sample(KEY, DRAWS)[:, 0, 0], 5.0, 2),
        (lambda df: hd.InverseWishart(df, SCALE).sample(KEY, DRAWS)[:, 0, 0], 14.0, -2 / 100),
        (lambda eta: hd.LKJ(3, eta).sample(KEY, DRAWS)[:, 2, 1] ** 2, 1.5, -2 / 25),
        (lambda kappa: jnp.cos(hd.VonMises(0, kappa).sample(KEY, DRAWS)), 0.0, 1 / 2),
        (
            lambda s: hd.AngularGaussian(jnp.diag(jnp.r_[s**2, 1])).sample(KEY, DRAWS)[:, 0] ** 2,
            2.0,
            1 / 9,
        ),
    ],
)
def test_derivatives_of_draws_are_unbiased(statistic, at, slope):
    slopes = np.asarray(jax.jit(jax.jacfwd(statistic))(at))[None]
    assert z_score(slopes, slope) < Z_LIMIT < z_score(slopes, 1.2 * slope)


@exhaustive
@pytest.mark.parametrize(
    "build",
    [
        lambda: hd.Wishart(5, SCALE),
        lambda: hd.InverseWishart(5, SCALE),
        lambda: hd.LKJ(3, 2),
        lambda: hd.VonMises(3, 2),
        lambda: hd.AngularGaussian(SCALE, 2),
    ],
)
def test_a_run_on_a_laws_own_space_has_its_entropy(build):
    law = build()
    draws = hj.sample(KEY, law.log_prob, law.space).draws
    exact = np.asarray(law.log_prob(law.sample(KEY, 20_000)))
    assert z_against_sample(law.log_prob(draws), exact) < Z_LIMIT


PRIOR = hd.Wishart(5, SCALE)
KEPT = jax.jit(PRIOR.log_prob)


@pytest.mark.parametrize(
    "prior",
    [
        lambda S: PRIOR.log_prob(S).sum(),
        lambda S: KEPT(S).sum(),
        lambda S: jax.vmap(hd.InverseWishart(5, SCALE).log_prob)(2 * S).sum(),
        lambda S: jax.lax.map(PRIOR.log_prob, S).sum(),
        lambda S: jax.lax.cond(S[0, 0, 0] > 1, PRIOR.log_prob, lambda _: 0.0, S[1]),
    ],
)
def test_a_wishart_refuses_a_point_of_the_invariant_measure_and_nothing_else(prior):
    KEPT.trace(np.stack([SCALE, SCALE]))  # JAX keeps this trace, which no sampler made.
    space = as_space({name: hj.Power(hj.SPD(3, name), 2) for name in ("invariant", "lebesgue")})
    with pytest.raises(ValueError, match=r"Wishart\.log_prob a point .*\"lebesgue\""):
        hj.sample(KEY, lambda x: prior(x["invariant"]), space)

    def sound(x):
        return prior(x["lebesgue"]) + hd.Wishart(5, x["invariant"]).log_prob(SCALE).sum()

    assert trace_logdensity(sound, space).code.output.shape == ()
