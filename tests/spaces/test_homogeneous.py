import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from jax.test_util import check_grads

import homjax as hj
from homjax.spaces.homogeneous import Homogeneous
from tests.catalogue import (
    SPACES,
    assert_close,
    congruence,
    euclidean_motions,
    flag,
    lorentz,
    so,
    su,
    u,
    unit,
)

E0 = np.eye(3)[0]
SHEAR = np.eye(3) + np.triu(np.ones((3, 3)))
GL2 = np.eye(4).reshape(4, 2, 2)
MIXED = np.tensordot(np.random.default_rng(0).normal(size=(5, 3)), so(3), 1)


def side_by_side(first, second):
    m, n = first.shape[-1], second.shape[-1]
    pads = ((0, 0), (0, n), (0, n)), ((0, 0), (m, 0), (m, 0))
    return np.concatenate([np.pad(first, pads[0]), np.pad(second, pads[1])])


def realified(T):
    return np.block([[T.real, -T.imag], [T.imag, T.real]])


# Generators, base point, the dimensions of G/K and K, and whether G is compact.
EXAMPLES = {
    "redundant generators": (MIXED * np.geomspace(1e-4, 1e4, 5)[:, None, None], E0, 2, 1, True),
    "float32 generators": (MIXED.astype(np.float32), E0, 2, 1, True),
    "ellipsoid": (SHEAR @ so(3) @ np.linalg.inv(SHEAR), SHEAR[:, 0], 2, 1, True),
    "Stiefel": (so(5), np.eye(5, 2), 7, 3, True),
    "SU(3)": (su(3), np.eye(3), 8, 0, True),
    "SU(3) in real matrices": (realified(su(3)), np.eye(6), 8, 0, True),
    "U(2)": (u(2), np.eye(2), 4, 0, True),
    "winding circle": ([np.diag([2j, 3j])], [1, 1], 1, 0, True),
    "partial flag": (congruence(so(4)), np.diag([1.0, 1, 2, 3]).ravel(), 5, 1, True),
    "complex flag": (congruence(u(3)), np.diag([1.0, 2, 4]).ravel(), 6, 2, True),
    "hyperboloid": (lorentz(3), np.eye(4)[0], 3, 3, False),
    "plane": (euclidean_motions(2), np.eye(3)[2], 2, 1, False),
    "SPD": (congruence(GL2), np.eye(2).ravel(), 3, 1, False),
    "sphere × hyperboloid": (side_by_side(so(3), lorentz(2)), np.r_[E0, E0], 4, 2, False),
}


def element(generators, size, seed=0):
    weights = np.random.default_rng(seed).normal(size=len(generators))
    return scipy.linalg.expm(size * np.tensordot(weights, generators, 1))


@pytest.mark.parametrize("name", EXAMPLES)
def test_split_is_derived_and_restore_returns_to_the_group(name):
    generators, base, dim, stabiliser, compact = EXAMPLES[name]
    space = Homogeneous(generators, base)
    assert (space.dim, len(space.k), space.compact) == (dim, stabiliser, compact)
    assert_close(space.k @ np.asarray(base), 0, 1e-6)

    g = np.concatenate([space.p, space.k])
    Q, noise = element(g, 3 if compact else 0.5), np.random.default_rng(1).normal(size=g[:2].shape)
    noise = noise[0] + 1j * noise[-1].T if np.iscomplexobj(Q) else noise[0]
    error = np.linalg.solve(Q, jax.jit(space.restore)(Q + 1e-6 * noise)) - np.eye(len(Q))
    g, error = (np.hstack([A.real, A.imag]) for A in (g.reshape(len(g), -1), error.reshape(1, -1)))
    assert_close(error @ np.linalg.pinv(g) @ g, error, 1e-9)


def test_orthonormal_generators_are_kept_as_given():
    space = Homogeneous(so(4), np.eye(4)[0])
    assert_close(space.p, so(4)[[0, 1, 3]], 1e-14)
    assert_close(space.least_mass, hj.Sphere(3).least_mass[0], 1e-14)


@pytest.mark.parametrize(
    ("generators", "base", "error", "message"),
    [
        (so(3)[:2], E0, ValueError, "not closed under the bracket"),
        (lorentz(2), np.eye(3)[1], ValueError, "Re tr AB, the metric on p is not positive"),
        (lorentz(2), np.eye(3), ValueError, "Re tr A†B, the split is not naturally reductive"),
        (lorentz(2), [1, 1, 0], ValueError, "not reductive"),
        ([np.diag([1j, 2**0.5 * 1j])], [1, 1], ValueError, "without closing"),
        ([unit(3, 1, 2)], E0, ValueError, "single point"),
        (np.zeros((1, 3, 3)), E0, ValueError, "single point"),
        (so(3), np.zeros(3), ValueError, "single point"),
        (so(3)[0], E0, ValueError, r"generators has shape \(3, 3\)"),
        (so(3), np.ones(4), ValueError, r"base_point has shape \(4,\)"),
        ([np.eye(2), np.eye(3)], E0, ValueError, "different shapes"),
        (so(3), [np.nan, 0, 0], ValueError, "base_point has entries that are NaN"),
        ("so(3)", E0, TypeError, "generators is not an array"),
    ],
)
def test_constructor_says_what_fails(generators, base, error, message):
    with pytest.raises(error, match=message):
        Homogeneous(generators, base)


def test_traced_generators_are_refused():
    with pytest.raises(TypeError, match="generators is traced"):
        jax.jit(lambda T: Homogeneous(T, E0).dim)(so(3))


def test_exponential_must_stay_on_the_group():
    space, W = Homogeneous(so(3), E0, expm="cayley"), np.array([0.3, 1.2])
    A = np.tensordot(W, space.p, 1) / 2
    wanted = np.linalg.solve(np.eye(3) - A, np.eye(3) + A)
    assert_close(space.drift(None, np.eye(3), W, W)[0], wanted, 1e-14)
    for arguments in (congruence(so(3)), np.diag([1.0, 2, 4]).ravel()), (lorentz(2), E0):
        with pytest.raises(ValueError, match="leave the group"):
            Homogeneous(*arguments, expm="cayley")


def test_equal_arguments_make_equal_spaces():
    base = E0.copy()
    space = Homogeneous(so(3), base)
    base[0] = 2
    twin = Homogeneous(jnp.asarray(so(3)), [1, -0.0, 0])
    assert (space, hash(space), repr(space)) == (twin, hash(twin), repr(twin))
    others = Homogeneous(so(3), base), Homogeneous(so(3), E0, expm="pade"), space.group
    assert len({repr(one) for one in (space, *others)}) == len({space, *others}) == 4
    with pytest.raises(ValueError, match="read-only"):
        space.base_point[0] = 2


def lifts(space, points):
    return np.array([space.lift(np.asarray(x, space.template.dtype)) for x in points])


def test_lift_reaches_cut_points():
    Q = lifts(SPACES["lifted sphere"], [E0, -E0])
    assert_close(Q[0], np.eye(3), 1e-14)
    assert_close((Q[1] @ E0, Q[1].T @ Q[1], np.linalg.det(Q[1])), (-E0, np.eye(3), 1), 1e-12)
    orders = (4, 2, 1), (2, 1, 4), (1, 4, 2), (4, 1, 2)
    points = np.array([np.diag(order).ravel() for order in orders])
    assert_close(lifts(SPACES["flag"], points) @ SPACES["flag"].base_point, points, 1e-12)


def test_lift_escapes_local_minima():
    # The distance along this curve has many, as has that on SU(5), at its centre.
    curve, group = Homogeneous([np.diag([1j, 7j])], [1, 1]), Homogeneous(su(5), np.eye(5))
    points = np.exp(np.linspace(0, 6, 40)[:, None] * np.array([1j, 7j]))
    assert_close(lifts(curve, points) @ curve.base_point, points, 1e-12)
    centre = np.exp(2j * np.pi * np.arange(5) / 5)[:, None, None] * np.eye(5)
    assert_close(lifts(group, centre), centre, 1e-12)


def test_lift_reaches_far_points_or_is_nan():
    r = np.array([1.0, 5, 10, 14, 25, 60])
    points = np.stack([np.cosh(r), 0.6 * np.sinh(r), 0.8 * np.sinh(r)], axis=1)
    error = np.abs(lifts(SPACES["lifted hyperboloid"], points) @ E0 / points - 1).max(axis=1)
    assert np.all(error[:4] < 1e-14 * np.cosh(r[:4]) ** 2)
    assert np.all(np.isnan(error[4:]))


def test_lift_in_float32():
    space = flag(1.0, 1.1, 30.0)
    points = np.array([element(space.p, 9, seed) @ space.base_point for seed in range(50)])
    with jax.enable_x64(False):
        assert_close(lifts(space, points) @ space.base_point, points, 1e-4)


def test_project_finds_the_nearest_flag():
    A = np.random.default_rng(0).normal(size=(3, 3))
    V = np.linalg.eigh(A + A.T)[1]
    assert_close(SPACES["flag"].project(A.ravel()), ((V * [1, 2, 4]) @ V.T).ravel(), 1e-10)


def test_lift_has_derivatives():
    lift = SPACES["lifted sphere"].lift
    check_grads(lift, (np.array([-0.6, 0.48, 0.64]),), order=1, eps=1e-6, atol=1e-6, rtol=1e-6)
    # Through the lift and back, a point is normalised: also at the base point and opposite it.
    for x in E0, -E0:
        assert_close(jax.jvp(lift, (x,), (np.ones(3),))[1][:, 0], np.array([0, 1, 1]), 1e-10)


def test_random_is_haar():
    # Every non-trivial character has mean 0 and variance 1 under Haar measure.
    def z_scores(Q):
        trace = np.trace(Q, axis1=1, axis2=2)
        return np.abs([trace.mean(), (trace**2 - trace - 1).mean()]) * np.sqrt(len(Q))

    space = Homogeneous(so(3), np.eye(3))
    Q = jax.jit(jax.vmap(space.random))(jax.random.split(jax.random.key(0), 2000))
    assert np.all(z_scores(np.asarray(Q)) < 4)
    assert np.all(z_scores(np.array([element(so(3), 30, seed) for seed in range(2000)])) > 4)


def test_momentum_map_stays_zero_just_when_the_potential_is_invariant():
    space = Homogeneous(so(4), np.eye(4)[0])
    start = hj.PhasePoint(element(so(4), 1), np.r_[0.3, -0.8, 0.5, np.zeros(3)])

    def on_sphere(x):
        return x[1] * x[2] ** 2 * jnp.exp(x[0] ** 2)

    @jax.jit
    def path(asymmetry):
        logdensity = lambda Q: on_sphere(Q[:, 0]) + asymmetry * Q[0, 1]  # noqa: E731
        return hj.trajectory(logdensity, space.group, start, 0.1, 50, path=True)

    assert_close(space.momentum_map(path(0.0).P), 0, 1e-13)
    assert np.abs(space.momentum_map(path(0.5).P)).max() > 0.1
    reduced = hj.trajectory(on_sphere, space, hj.PhasePoint(start.Q, start.P[:3]), 0.1, 50)
    assert_close(path(0.0).Q[-1], reduced.Q, 1e-12)
    with pytest.raises(ValueError, match=r"space\.group"):
        space.momentum_map(reduced.P)
