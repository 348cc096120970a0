"""`exp`, `log` and `distance` against SciPy and closed forms. Their laws are in `test_laws.py`."""

import dataclasses
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from scipy.spatial.transform import Rotation
from scipy.stats import special_ortho_group, unitary_group

import homjax as hj
from tests.cases import sample_of
from tests.catalogue import SPACES, assert_close
from tests.spaces.test_subclasses import OwnSphere

ANGLES = np.array([0, 1e-7, 1e-3, 0.0101, 1.0, 2.0, np.pi - 1e-2, np.pi - 1e-5, np.pi])


def roundings(precision, number=30):
    return number * np.finfo(precision).eps


def directions(number, size, seed=0):
    v = np.random.default_rng(seed).standard_normal((number, size))
    return v / np.linalg.norm(v, axis=1, keepdims=True)


def test_log_of_a_rotation_is_scipys_rotation_vector(precision):
    base, v = Rotation.random(len(ANGLES), 0), ANGLES[:, None] * directions(len(ANGLES), 3)
    base, x = base.as_matrix(), (base * Rotation.from_rotvec(v)).as_matrix()
    found = np.array(hj.SO(3).log(base, x))
    found[-1] *= np.sign(found[-1] @ v[-1])
    assert_close((found, hj.SO(3).exp(base, v)), (v, x), roundings(precision))


@pytest.mark.parametrize("n", [2, 3, 4])
def test_log_of_a_pose_is_the_body_twist(n, precision):
    space, angles = hj.SE(n), ANGLES[:-1]
    w, t = angles[:, None] * directions(len(angles), space.dim - n), 3 * directions(len(angles), n)
    A = np.zeros((len(angles), n + 1, n + 1))
    rows, columns = ([2, 0, 1], [1, 2, 0]) if n == 3 else np.tril_indices(n, -1)
    A[:, rows, columns], A[:, columns, rows], A[:, :n, n] = w, -w, t
    base = scipy.linalg.expm(A[4])
    x = base @ scipy.linalg.expm(A)
    assert_close(space.log(base, x), np.hstack([w, t]), roundings(precision, 100))


def test_a_pose_is_built_inverted_and_taken_apart():
    space, R, t = hj.SE(3), Rotation.random(4, 0).as_matrix(), np.array([1.0, 2, 3])
    g = space.pose(R, t)
    assert space.contains(g).all()
    assert_close((space.rotation(g), space.translation(g[0])), (R, t), 0)
    assert_close(space.inverse(g), np.linalg.inv(g), 1e-14)
    with pytest.raises(ValueError, match="rotation has shape"):
        space.pose(t, R)


@pytest.mark.parametrize("space", [hj.Sphere(2), hj.RealProjective(2)], ids=repr)
def test_distance_between_directions_is_their_angle(space, precision):
    angles = ANGLES if isinstance(space, hj.Sphere) else ANGLES / 2
    bases = np.vstack([np.eye(3), -np.eye(3), [-1, 1e-9, 0], [-1, 0, 1e-3], directions(2, 3)])
    bases /= np.linalg.norm(bases, axis=1, keepdims=True)
    across = np.cross(bases, [1, 2, 3])
    across /= np.linalg.norm(across, axis=1, keepdims=True)
    x = np.cos(angles)[:, None, None] * bases + np.sin(angles)[:, None, None] * across
    v = space.log(bases, x)
    assert_close(np.linalg.norm(v, axis=-1) - angles[:, None], 0, roundings(precision))
    assert_close(space.exp(bases, v)[:-1], x[:-1], roundings(precision))


def test_rotations_are_accurate_where_planes_turn_half_way(precision):
    angles = np.array(list(itertools.product(ANGLES, repeat=3)))
    basis, A = special_ortho_group.rvs(7, len(angles), 0), np.zeros((len(angles), 7, 7))
    A[:, [1, 3, 5], [0, 2, 4]], A[:, [0, 2, 4], [1, 3, 5]] = angles, -angles
    x = np.concatenate([basis @ scipy.linalg.expm(A) @ basis.mT, [np.diag([1.0] + [-1] * 6)]])
    v = hj.SO(7).log(np.eye(7), x)
    wanted = np.append(np.linalg.norm(angles, axis=1), np.pi * 3**0.5)
    assert_close(np.linalg.norm(v, axis=1), wanted, roundings(precision, 100))
    assert_close(hj.SO(7).exp(np.eye(7), v), x, roundings(precision, 100))


def test_special_unitary_logarithm_is_the_shortest_traceless_one(precision):
    phases = [[np.pi, -np.pi, 0], [2.5, 2.0, 2 * np.pi - 4.5], [-2 * np.pi / 3] * 3, [0, 0, 0]]
    shortest = [[np.pi, -np.pi, 0], [2.5 - 2 * np.pi, 2.0, 2 * np.pi - 4.5]]
    shortest += [np.array([2, -1, -1]) * 2 * np.pi / 3, [0, 0, 0]]
    V = unitary_group.rvs(3, random_state=0)
    x = V * np.exp(1j * np.array(phases))[:, None] @ V.conj().T
    v = hj.SU(3).log(np.eye(3), x)
    wanted = np.linalg.norm(shortest, axis=1) / 2**0.5
    assert_close((np.linalg.norm(v, axis=1), hj.SU(3).exp(np.eye(3), v)), (wanted, x), 1e-5)


def test_distance_between_subspaces_is_in_principal_angles(precision):
    angles = np.array([(a, b) for a in ANGLES / 2 for b in ANGLES / 2])[:, None]
    basis = special_ortho_group.rvs(4, random_state=0)
    x = basis[:, :2] * np.cos(angles) + basis[:, 2:] * np.sin(angles)
    found = hj.Grassmann(4, 2).distance(basis[:, :2], x @ [[0.6, 0.8], [0.8, -0.6]])
    assert_close(found, np.linalg.norm(angles[:, 0], axis=1), roundings(precision))


def test_distance_between_covariances_is_in_log_eigenvalues(precision):
    logs = np.array([[0, 0, 0], [1e-4, 0, 0], [1, 1, -2], [20, 0, -20]])
    L = np.array([[1, 0, 0], [0.5, 2, 0], [-1, 0.3, 10]])
    found = hj.SPD(3, "lebesgue").distance(L @ L.T, (L * np.exp(np.sort(logs))[:, None]) @ L.T)
    np.testing.assert_allclose(found, np.linalg.norm(logs, axis=1), 1e-5, roundings(precision))


def test_hyperbolic_distance_is_accurate_far_from_the_origin():
    radius, steps = 6.0, np.array([0, 1e-2, 1.0, -6.0, -9.0])
    x = np.stack([np.cosh(radius + steps), *np.outer([0.6, 0.8], np.sinh(radius + steps))], axis=1)
    with jax.enable_x64(False):
        assert_close(hj.Hyperbolic(2).distance(x[0], x), np.abs(steps), 3e-4)


@sample_of(
    "name",
    [name for name in SPACES if name != "DeSitter(2)"],
    *("Sphere(3)", "SO(3)"),
)
def test_derivatives_of_log_invert_those_of_exp_at_zero_too(name):
    """|log(exp v)|²/2 has gradient v and Hessian I, whatever the base."""
    space = SPACES[name]
    u = directions(2, space.dim)

    @jax.jit
    def derivatives(v, w):
        def energy(v, w):
            base = space.exp(space.origin, w)
            return jnp.sum(space.log(base, space.exp(base, v)) ** 2) / 2

        return jax.jvp(jax.grad(energy, (0, 1)), (v, w), (u[1], u[0]))

    for v, w in (0 * u[0], 0 * u[1]), (0.7 * u[0], u[1]):
        assert_close(derivatives(v, w), ((v, 0 * w), (u[1], 0 * w)), 1e-9)


def test_distance_has_a_finite_gradient_at_zero():
    x = np.array([-1.0, 0, 0])
    assert_close(jax.grad(hj.Sphere(2).distance, (0, 1))(x, x), (0 * x, 0 * x), 0)


def test_own_space_gets_them_from_its_drift():
    angles = ANGLES[:-2]
    base, x = (
        np.eye(3)[2],
        np.stack([0.6 * np.sin(angles), 0.8 * np.sin(angles), np.cos(angles)], 1),
    )
    assert_close(OwnSphere().distance(base, np.vstack([x, -base])), np.append(angles, np.pi), 1e-7)


def test_own_space_may_use_the_public_names_for_something_else():
    @dataclasses.dataclass(frozen=True)
    class Older(hj.Torus):
        distance: float
        log: bool
        size: int
        exp = align = None

    space = hj.Power({"a": Older(1, 2.0, True, 3)}, 2)
    x, y = {"a": np.array([[3.0], [0.0]])}, {"a": np.array([[-3.0], [0.0]])}
    assert_close(space.distance(x, y), 2 * np.pi - 6, 1e-12)
    assert space.align(x, y) is x


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: hj.Sphere(2).exp(np.eye(3)[0], np.zeros(3)), "has dimension 2"),
        (lambda: hj.Sphere(2).log(np.eye(3)[:2], np.eye(3)), "do not broadcast"),
        (lambda: hj.Sphere(2).distance(np.eye(3), np.ones(2)), "y has shape"),
        (lambda: hj.DeSitter(2).log(np.eye(3)[1], np.eye(3)[2]), "metric is not positive"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
