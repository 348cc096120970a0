"""`exp`, `log` and `distance` name a point that is off the space, and forgive rounding."""

import warnings

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from jax.scipy.stats import norm
from scipy.spatial.transform import Rotation

import homjax as hj
from homjax.distributions import WrappedNormal
from homjax.runtime.jaxprs import equations
from homjax.runtime.tracing import trace
from homjax.spaces.product import as_space
from tests.cases import exhaustive, sample_of
from tests.catalogue import SPACES, assert_close

SPHERE, MIRROR = hj.Sphere(2), np.diag([1.0, 1, -1])
DIRECTIONS = np.array([[1.0, 0, 0], [0, 1, 0], [0, 0, 31]])  # The last is no unit vector.


@pytest.mark.parametrize(
    ("space", "x", "message"),
    [
        (hj.SO(3), MIRROR, "reflection"),
        (hj.SE(2), np.array([[1.0, 0, 0], [0, 1, 0], [3, 4, 1]]), "last row"),
        (hj.SU(2), 1j * np.eye(2), "determinant"),
        (hj.Grassmann(3, 2), np.ones((3, 2)), "orthonormal"),
        (hj.Hyperbolic(2), [0.0, 0.3, 0.1], r"x\[0\]"),
        (hj.SPD(2, "invariant"), np.diag([1.0, -1]), "not positive definite"),
        (hj.Correlation(2), 4 * np.eye(2), "diagonal"),
        (hj.Simplex(2), [30, 70], "sum"),
        (hj.Euclidean(2), [0, np.inf], "infinite"),
        (hj.Power(SPHERE, 3), DIRECTIONS, r"\[2\] is not on Sphere\(2\): its length is 30"),
        ({"a": hj.Positive()}, {"a": -1.0}, r"\['a'\] is not on Positive"),
    ],
)
def test_a_point_off_the_space_is_named(space, x, message):
    space = as_space(space)
    with pytest.raises(ValueError, match=f"^y.*{message}"):
        space.distance(space.origin, x)
    with pytest.raises(ValueError, match=f"^base.*{message}"):
        space.exp(x, np.zeros(space.dim))
    with pytest.raises(ValueError, match=f"^x.*{message}"):
        jax.eval_shape(lambda base: space.log(base, x), space.template)


def test_rounding_is_undone():
    R = Rotation.random(5, 0).as_matrix().round(3)
    assert hj.SO(3).contains(hj.SO(3).exp(R, np.ones(3))).all()
    assert_close(hj.SO(3).distance(hj.SO(3).project(R), R), 0, 1e-14)


def test_a_missing_point_is_at_a_missing_distance():
    found = SPHERE.distance(DIRECTIONS[0], [DIRECTIONS[1], [np.nan] * 3])
    np.testing.assert_allclose(found, [np.pi / 2, np.nan])


@jax.jit
def in_a_jit(x, data):
    return SPHERE.distance(x, data)


HIDDEN = {
    "as they are": lambda x, data: SPHERE.distance(x, data),
    "indexed": lambda x, data: SPHERE.distance(x, data[::-1] * 1.0),
    "vmap": lambda x, data: jax.vmap(SPHERE.distance, (None, 1))(x, data.T),
    "scan": lambda x, data: jax.lax.map(lambda row: SPHERE.distance(row, x), data),
    "jit": in_a_jit,
    "grad": lambda x, data: jax.grad(lambda x: SPHERE.distance(x, data[:, :]).sum())(x),
}


@pytest.mark.parametrize("name", HIDDEN)
def test_constant_data_are_checked_wherever_a_density_hides_them(name):
    bad, good = jnp.asarray(DIRECTIONS), jnp.eye(3)
    with pytest.raises(ValueError, match="its length is 30 from 1"):
        hj.sample(jax.random.key(0), lambda x: HIDDEN[name](x, bad).sum(), SPHERE)
    traced = trace(lambda x: HIDDEN[name](x, good), SPHERE, "f")
    assert not [e for e in equations(traced.code.jaxpr) if "check" in e.primitive.name]
    x = np.array([0.6, 0, 0.8])
    assert_close(traced(x), HIDDEN[name](x, good), 1e-14)


def test_the_check_adds_nothing_to_a_program():
    def operations(function):
        program = jax.make_jaxpr(function)(jnp.eye(3)[0], jnp.eye(3)[1])
        return sorted(e.primitive.name for e in equations(program) if e.primitive.name != "jit")

    assert operations(SPHERE.log) == operations(SPHERE.log_at)


@pytest.mark.parametrize("given", ["float32", "float64"])
def test_a_covariance_that_is_singular_but_for_rounding_is_never_passed(given, precision):
    space, rng = hj.SPD(6, "invariant"), np.random.default_rng(0)
    signals = (rng.normal(size=(30, 6, 6)) @ rng.normal(size=(30, 6, 200))).astype(given)
    referenced = signals - signals.mean(axis=1, keepdims=True)
    units = np.logspace(-6, 6, 6, dtype=given)[:, None]
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        for x in units * referenced:
            with pytest.raises((ValueError, UserWarning), match=r"singular|not positive definite"):
                space.distance(space.origin, x @ x.T)
        x = units * rng.normal(size=(6, 200)).astype(given)
        assert np.isfinite(space.distance(space.origin, x @ x.T))


def test_a_distance_does_not_depend_on_the_order_of_very_different_units():
    space, rng = hj.SPD(6, "invariant"), np.random.default_rng(0)
    x = np.logspace(-6, 6, 6)[:, None] * rng.normal(size=(10, 6, 200))
    covariances = x @ x.mT
    with mpmath.workdps(60):
        values = [mpmath.eigsy(mpmath.matrix(S.tolist()))[0] for S in covariances]
        exact = [float(mpmath.norm(each.apply(mpmath.log))) for each in values]
    with jax.enable_x64(False):
        for S in covariances, covariances[:, ::-1, ::-1]:
            np.testing.assert_allclose(space.distance(space.origin, S), exact, rtol=1e-5)


def test_degrees_are_doubted_and_any_convention_of_radians_is_not():
    bearings, circle = jnp.array([350.0, 10, 5]), hj.Torus(1)
    for function in (
        lambda x: circle.distance(x, np.asarray(bearings)[:, None]),
        lambda x: WrappedNormal(x, 1.0).log_prob(bearings[:, None]),
        lambda x: WrappedNormal(np.array([90.0]), 1.0).log_prob(x),
    ):
        with pytest.warns(UserWarning, match="degrees"):
            trace(function, circle, "f")
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert_close(circle.distance([0.1], [[2 * np.pi], [-2 * np.pi]]), np.full(2, 0.1), 1e-14)


@sample_of("name", [name for name in SPACES if name != "DeSitter(2)"], "Sphere(3)")
def test_a_riemannian_normal_has_its_curvature_at_its_own_mean(name, precision):
    space = SPACES[name]

    def logdensity(v):
        return norm.logpdf(space.distance(space.origin, space.exp(space.origin, v)), 0, 0.1)

    hessian = jax.jit(jax.hessian(logdensity))(jnp.zeros(space.dim))
    assert_close(hessian / 100, -np.eye(space.dim), 1e-4)


def test_a_point_is_at_no_distance_from_itself_however_it_moves(precision):
    def own(v):
        R = hj.SO(3).exp(Rotation.random(None, 0).as_matrix(), v)
        return hj.SO(3).distance(R, R)

    v = jnp.array([0.3, 0.1, -0.2])
    assert own(v) < 1e-6
    assert_close(jax.jit(jax.hessian(own))(v), 0, 1e-2)


@exhaustive
def test_a_batch_of_distances_between_frames_has_a_gradient():
    space = hj.Stiefel(3, 1)
    x = np.array([[1.0, 0, 0], [0.6, 0.8, 0], [0, 0.6, 0.8]])

    def slope(distance):
        def total(x):
            x = x / jnp.linalg.norm(x, axis=1, keepdims=True)
            return distance(x[1:], x[:-1]).sum()

        return jax.jit(jax.grad(total))(x)

    found = slope(lambda a, b: space.distance(a[..., None], b[..., None]))
    assert_close(found, slope(SPHERE.distance), 1e-8)
