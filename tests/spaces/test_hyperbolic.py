import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

import homjax as hj
from tests.catalogue import assert_close

ETA = np.diag([-1.0, 1, 1])


def free(space, Q, P, step_size, num_steps, mass=None):
    """A path with no force, not even that of the volume term."""

    def logdensity(x):
        return -space.log_volume(None if mass is None else (), x)

    return hj.trajectory(logdensity, space, (Q, P), step_size, num_steps, path=True, mass=mass)


de_sitter_path = jax.jit(lambda x, P: free(hj.DeSitter(2), x, P, 0.25, 8))


@pytest.mark.parametrize(
    ("velocity", "sign"),
    [((1.0, 0, 0.4), -1), ((0.4, 0, 1.0), 1), ((0.8, 0, 0.8), 0)],
    ids=["time-like", "space-like", "null"],
)
def test_de_sitter_geodesic_is_a_one_parameter_subgroup(velocity, sign):
    boost = scipy.linalg.expm(ETA @ np.array([[0, 0.3, -0.5], [-0.3, 0, 0.2], [0.5, -0.2, 0]]))
    x, v = boost[:, 1], boost @ velocity
    A = (np.outer(v, x) - np.outer(x, v)) @ ETA
    flows = scipy.linalg.expm(0.25 * np.arange(9)[:, None, None] * A)
    path = de_sitter_path(x, ETA @ v)
    assert_close((path.Q, path.P), (flows @ x, flows @ v @ ETA), 1e-10)
    assert np.all(np.sign(np.round(path.kinetic, 10)) == sign)


@pytest.mark.parametrize(("x64", "reach"), [(False, 7.3), (True, 17.3)])
@pytest.mark.parametrize("mass", [None, np.ones(2)], ids=["paper", "half-space"])
def test_hyperbolic_is_accurate_within_its_reach_and_nan_beyond(x64, reach, mass):
    direction = np.array([0.6, 0.8] if mass is None else [1.0, 0])
    r = 0.125 * np.arange(201)
    with jax.enable_x64(x64):
        Q = np.asarray(free(hj.Hyperbolic(2), np.eye(3)[0], direction, 0.125, 200, mass=mass).Q)
    finite = np.all(np.isfinite(Q), axis=1)
    assert np.all(finite[r < reach - 0.1]) and np.all(np.isnan(Q[r > reach + 0.1]))
    x, r = Q[finite, 1:].astype(float), r[finite]
    radial, across = np.arcsinh(x @ direction) - r, x @ [direction[1], -direction[0]]
    assert np.hypot(radial, across).max() < (1e-7 if x64 else 1e-3)


@pytest.mark.parametrize(("x64", "r", "tolerance"), [(False, 7.0, 1e-2), (True, 17.0, 1e-6)])
def test_hyperbolic_finds_its_way_back_from_the_edge_of_its_reach(x64, r, tolerance):
    direction = np.array([0.6, 0.8])
    with jax.enable_x64(x64):
        x = jnp.asarray(np.r_[np.cosh(r), np.sinh(r) * direction])
        end = free(hj.Hyperbolic(2), x, -direction, r / 50, 50).Q[-1]
    assert_close(end, np.eye(3)[0], tolerance)


def test_de_sitter_is_nan_beyond_its_reach():
    with jax.enable_x64(False):
        Q = np.asarray(free(hj.DeSitter(2), np.eye(3)[1], -np.eye(3)[0], 0.25, 40).Q)
    t = 0.25 * np.arange(41)
    finite = np.all(np.isfinite(Q), axis=1)
    assert np.all(finite[t < 7]) and not np.any(finite[t > 7.5])
    np.testing.assert_allclose(Q[finite, 0], np.sinh(t[finite]), rtol=0.1)
