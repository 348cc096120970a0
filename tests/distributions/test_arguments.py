"""Shapes, pytrees, and parameters that are off their domains."""

import re

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, stats

import homjax as hj
from homjax import distributions as hd
from tests.cases import exhaustive

KEY, EYE = jax.random.key(0), np.eye(3)
POLE, MIRROR, GAPS = EYE[0], np.diag([1, 1, -1]), np.ma.masked_equal(EYE, 1)


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: hd.VonMisesFisher(POLE, -1), "concentration must be a number of 0 or more"),
        (lambda: hd.VonMisesFisher(POLE, [1, np.nan]), "concentration[1] must"),
        (lambda: hd.VonMisesFisher([POLE, 2 * POLE], 1), "mean[1] must be a unit vector"),
        (lambda: hd.VonMisesFisher([1.0], 1), "mean has shape (1,)"),
        (lambda: hd.VonMisesFisher(EYE, [1, 2]), "mean has (3,), concentration has (2,)"),
        (lambda: hd.VonMisesFisher(POLE, "3"), "concentration is not an array of real numbers"),
        (lambda: hd.Watson(0 * POLE, 1), "axis must be a unit vector"),
        (lambda: hd.Watson(POLE, np.inf), "concentration must be a real number"),
        (lambda: hd.Bingham(POLE), "A has shape (3,)"),
        (lambda: hd.Bingham(EYE[:2]), "A has shape (2, 3)"),
        (lambda: hd.Bingham(1j * EYE), "A is not an array of real numbers"),
        (lambda: hd.Bingham([EYE, EYE * np.nan]), "A[1] must"),
        (lambda: hd.FisherBingham([1, 2], EYE), "b has shape (2,) and A has shape (3, 3)"),
        (lambda: hd.Kent(EYE + 0.1, 1, 1), "frame must be a 3 × 3 matrix with orthonormal"),
        (lambda: hd.Kent(EYE, 1, -1), "ovalness must"),
        (lambda: hd.MatrixFisher(np.eye(4)), "F has shape (4, 4)"),
        (lambda: hd.IsotropicGaussian(MIRROR, 1), "mean must be a 3 × 3 rotation"),
        (lambda: hd.IsotropicGaussian(EYE, 0), "scale must be a positive number"),
        (lambda: hd.WrappedNormal(0.0, [1, -1]), "scale[1] must"),
        (lambda: hd.VonMises(0.0, -1), "concentration must be a number of 0 or more"),
        (lambda: hd.SineVonMises(POLE, 1, 0), "mean has shape (3,)"),
        (lambda: hd.SineVonMises([0, 0], [1, -1], 0), "concentration must"),
        (lambda: hd.SineVonMises([0, 0], 1, 0).log_prob(EYE), "x has shape (3, 3)"),
        (lambda: hd.Wishart(2, EYE), "df must be a number above 2"),
        (lambda: hd.InverseWishart(5, MIRROR), "scale must be a positive definite"),
        (lambda: hd.Wishart(5, EYE).log_prob(np.eye(2)), "x has shape (2, 2)"),
        (lambda: hd.Wishart(4, EYE).mode, "only if df is above 4"),
        (lambda: hd.LKJ(1, 1), "n must be at least 2"),
        (lambda: hd.LKJ(3, 0.5).mode, "only if concentration is 1 or more"),
        (lambda: hd.LKJ(3, 1).log_prob(2 * EYE), "x must be a correlation matrix"),
        (lambda: hd.AngularGaussian(EYE, 3), "Pass a k below 3"),
        (lambda: hd.AngularGaussian(EYE, 2).log_prob(np.ones((3, 2))), "orthonormal columns"),
        (lambda: hd.WrappedNormal(POLE, [1, -1, 1]), "scale must"),
        (lambda: hd.HyperbolicWrappedNormal(POLE, [1, 1, 1]), "scale has shape (3,)"),
        (lambda: hd.HyperbolicWrappedNormal(-POLE, 1), "mean must"),
        (lambda: hd.Bingham(EYE).log_prob([1, 1, 0]), "x must be a unit vector"),
        (lambda: hd.Bingham(EYE).log_prob([1, 0]), "x has shape (2,)"),
        (lambda: hd.Bingham([EYE, EYE]).log_prob(EYE), "A has (2,), x has (3,)"),
        (lambda: hd.MatrixFisher(EYE).log_prob(MIRROR), "x must be a 3 × 3 rotation"),
        (lambda: hd.Bingham(EYE).log_prob(GAPS), "x has masked entries"),
        (lambda: hd.WrappedNormal([GAPS[0], GAPS[1]], 1), "mean has masked entries"),
        (lambda: hd.WrappedNormal(POLE, np.ma.masked), "scale has masked entries"),
        (lambda: hd.Bingham(EYE).sample(0), "key must be"),
        (lambda: hd.Bingham(EYE).sample(KEY, (-1,)), "sample_shape"),
        (lambda: jax.jit(lambda: hd.VonMisesFisher(POLE, -1))(), "concentration must"),
        (lambda: jax.grad(lambda k: hd.Watson(POLE, k).sample(KEY)[0])(1.0), "no derivative"),
    ],
)
def test_a_mistake_is_named(mistake, message):
    with pytest.raises((TypeError, ValueError), match=re.escape(message)):
        mistake()


@pytest.mark.parametrize(
    "make",
    [
        lambda k: hd.VonMisesFisher([0.6, 0.8], k),
        pytest.param(lambda k: hd.Kent(EYE, k, 1.0), marks=exhaustive),
        pytest.param(lambda k: hd.VonMises(0.0, k), marks=exhaustive),
        pytest.param(lambda k: hd.SineVonMises([0, 0], k, 1.0), marks=exhaustive),
        pytest.param(lambda k: hd.Wishart(2 + k, EYE), marks=exhaustive),
        pytest.param(lambda k: hd.InverseWishart(2 + k, EYE), marks=exhaustive),
        pytest.param(lambda k: hd.LKJ(3, k), marks=exhaustive),
        pytest.param(lambda k: hd.AngularGaussian(k * EYE, 2), marks=exhaustive),
        pytest.param(lambda k: hd.Watson(POLE, jnp.sqrt(k)), marks=exhaustive),
        pytest.param(lambda k: hd.Bingham(EYE * jnp.sqrt(k)), marks=exhaustive),
        pytest.param(lambda k: hd.IsotropicGaussian(EYE, k), marks=exhaustive),
        pytest.param(lambda k: hd.WrappedNormal(POLE, k), marks=exhaustive),
    ],
)
def test_a_traced_mistake_gives_nan_and_spares_the_rest_of_the_batch(make):
    @jax.jit
    @jax.vmap
    def use(k):
        law = make(k)
        return jnp.append(law.sample(KEY), law.log_prob(law.space.origin))

    values = np.asarray(use(np.array([1, -1, np.nan, np.inf])))
    assert np.isfinite(values[0]).all() and np.isnan(values[1:]).all()


@pytest.mark.parametrize("p", [3, 20])
def test_a_traced_point_is_forgiven_its_rounding_and_no_more(p):
    mean, x = stats.uniform_direction(p).rvs(2, random_state=0)
    values = jax.jit(hd.VonMisesFisher(mean, 50).log_prob)(np.outer([1, 1.005, 1.1, 0], x))
    assert_allclose(values, stats.vonmises_fisher(mean, 50).logpdf(x) * np.r_[1, 1, np.nan, np.nan])


def test_parameters_and_points_broadcast():
    kappas, x = np.array([[1.0], [5.0]]), stats.uniform_direction(3).rvs((4, 1, 1), random_state=0)
    law = hd.VonMisesFisher(EYE, kappas)
    assert law.batch_shape == (2, 3) and law.event_shape == (3,)
    truth = [[stats.vonmises_fisher(m, k).logpdf(x[:, 0, 0]) for m in EYE] for k in kappas[:, 0]]
    assert_allclose(law.log_prob(x), np.moveaxis(truth, -1, 0))
    for shape in [(), (5, 1), (0,)]:
        assert jax.eval_shape(lambda s=shape: law.sample(KEY, s)).shape == (*shape, 2, 3, 3)
    assert jax.eval_shape(law.log_prob, x[:0]).shape == (0, 2, 3)
    assert jax.eval_shape(lambda: law.mode).shape == (2, 3, 3)


@pytest.mark.parametrize(
    "make",
    [
        lambda k: hd.VonMisesFisher(EYE, k),
        lambda k: hd.Kent(EYE, np.ones((3, 3)), k),
        lambda k: hd.WrappedNormal(EYE, k),
        lambda k: hd.WrappedNormal(k, np.ones(2)),
        lambda k: hd.Wishart(5 + k, np.stack([EYE, EYE])),
        lambda k: hd.TangentNormal(hj.Sphere(2), EYE, k * np.eye(2)),
    ],
)
def test_axis_that_a_transformation_adds_comes_first_in_the_batch(make):
    ks = np.array([0.2, 0.5, 0.9])
    one, stacked = make(ks[1]), jax.jit(jax.vmap(make))(ks)
    assert stacked.batch_shape == (3, *one.batch_shape)
    passed = jax.tree.map(np.asarray, one)
    for name in one._parameters:
        assert getattr(passed, name).shape == getattr(one, name).shape
        shape = one.batch_shape + np.shape(getattr(one, name))[len(one._batch_shapes()[name]) :]
        row = np.broadcast_to(getattr(stacked, name), (3, *shape))[1]
        assert_allclose(row, np.broadcast_to(getattr(one, name), shape))


def test_laws_from_vmap_pair_each_concentration_with_every_mean():
    kappas, x = np.array([2.0, 10.0, 50.0]), np.array([0.6, 0, 0.8])
    laws = jax.vmap(lambda kappa: hd.VonMisesFisher(EYE, kappa))(kappas)
    truth = [[stats.vonmises_fisher(mean, kappa).logpdf(x) for mean in EYE] for kappa in kappas]
    assert_allclose(laws.log_prob(x), truth)


def test_the_cure_for_a_frame_works():
    with pytest.raises(ValueError, match=r"scipy\.linalg\.polar\(matrix\)\[0\]"):
        hd.Kent(1.2 * MIRROR, 1, 1)
    assert_allclose(hd.Kent(linalg.polar(1.2 * MIRROR)[0], 1, 1).frame, MIRROR)


@pytest.mark.parametrize(
    ("x64", "radius"), [(False, 10.0), pytest.param(True, 30.0, marks=exhaustive)]
)
def test_hyperbolic_density_is_right_far_out_and_refused_further(x64, radius):
    def point(spatial):
        return np.r_[np.sqrt(1 + spatial @ spatial), spatial].astype(float if x64 else "float32")

    def exact(x, scale):
        a, b = ([mp.mpf(float(c)) for c in y[1:]] for y in (x, mean))
        d = mp.acosh(mp.sqrt((1 + mp.fdot(a, a)) * (1 + mp.fdot(b, b))) - mp.fdot(a, b))
        return float(-((d / scale) ** 2) / 2 - mp.log(2 * mp.pi * scale**2 * mp.sinh(d) / d))

    mean, scales = point(np.sinh(radius) * np.array([0.6, 0.8])), np.array([0.02, 0.3, 2.0])
    with jax.enable_x64(x64), mp.workdps(80):
        law = hd.HyperbolicWrappedNormal(mean, scales[:, None])
        x = np.asarray(law.sample(KEY, 50))
        truth = [list(map(exact, row, scales)) for row in x]
        assert_allclose(law.log_prob(x), truth, atol=0.05)
        with pytest.raises(ValueError, match=f"float{64 if x64 else 32} is too coarse"):
            hd.HyperbolicWrappedNormal(point(3.0 * mean[1:]), 1.0)


def test_the_mode_has_a_derivative_where_eigenvalues_repeat():
    b = np.array([3.0, 0, 4])
    jacobian = jax.jit(jax.jacrev(lambda b: hd.FisherBingham(b, 0 * EYE).mode))(b)
    assert_allclose(jacobian, (EYE - np.outer(b, b) / 25) / 5, atol=1e-12)
