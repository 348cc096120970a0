import jax
import jax.numpy as jnp
import numpy as np
import pytest

import homjax as hj
from homjax.dynamics.hamiltonian import Hamiltonian
from homjax.dynamics.mass import Diagonal
from tests.cases import sample_of
from tests.catalogue import COMPACT, bumpy

FEW = 50_000
# Every other compact space drifts and restores by the code of one of these, or of SO(3).
ONE_OF_EACH_KIND = (
    "Sphere(3)",
    "ComplexProjective(2)",
    "Torus(2)",
    "SO(2)",
    "SO(6)",
    "U(2)",
    "SU(2)",
    "SU(3)",
    "Stiefel(3, 2)",
    "flag",
)


def after(steps, space):
    """The end of a float32 trajectory in the frame that `sample` starts with."""

    def run(Q, P):
        H = Hamiltonian(bumpy(space), space, Diagonal(jnp.ones(P.shape)), space.frame(Q, False))
        site, _ = hj.leapfrog.integrate(H, (H.evaluate(Q), P), 0.05, steps)
        return space.point(site.Q)

    if hasattr(space, "base_point"):
        Q = np.eye(len(space.base_point), dtype=space.template.dtype)
    else:
        Q = jax.jit(space.random)(jax.random.key(0))
    single = {"float64": np.float32, "complex128": np.complex64}
    Q = jax.tree.map(lambda leaf: np.asarray(leaf, single[leaf.dtype.name]), Q)
    P = np.random.default_rng(0).standard_normal(space.num_generators) / np.sqrt(space.dim)
    with jax.enable_x64(False):
        x = jax.jit(run)(Q, P.astype(np.float32))
    assert all(leaf.dtype in single.values() for leaf in jax.tree.leaves(x))
    return jax.tree.map(lambda leaf, like: np.asarray(leaf, like.dtype), x, space.template)


@sample_of(
    ("name", "steps"),
    [(name, 1_000_000) for name in COMPACT],
    *((name, FEW) for name in ONE_OF_EACH_KIND),
    ("SO(3)", 1_000_000),
)
def test_many_float32_steps_stay_on_the_space(name, steps):
    space = COMPACT[name]
    assert jax.jit(space.distance_off)(after(steps, space)) < 1e-5


def test_they_would_not_without_restore():
    class Unrestored(hj.SO):
        def restore(self, Q):
            return Q

    assert not hj.SO(3).distance_off(after(FEW, Unrestored(3))) < 1e-5


@pytest.mark.parametrize("frame", [None, ()])
@pytest.mark.parametrize(
    "space",
    [
        hj.SPD(3, "invariant"),
        hj.SPD(8, "lebesgue"),
        hj.Correlation(8),
        hj.Ordered(2),
        hj.Simplex(3),
        hj.Positive(),
    ],
    ids=repr,
)
def test_a_position_with_a_volume_has_a_point_of_the_space(space, frame):
    rng, shape = np.random.default_rng(0), (20_000, *space.template.shape)
    sizes = np.geomspace(0.1, 100, shape[0]).reshape(-1, *[1] * len(shape[1:]))
    Q = sizes * rng.standard_normal(shape)
    if isinstance(space, hj.SPD):
        Q = np.tril(Q, -1) + np.exp(np.clip(Q, -80, 80)) * np.eye(space.n)

    def judge(Q):
        return space.log_volume(frame, Q), space.contains(space.point(Q))

    with jax.enable_x64(False):
        volume, inside = map(np.asarray, jax.jit(jax.vmap(judge))(Q.astype(np.float32)))
    assert np.isfinite(volume[:2000]).all() and inside[np.isfinite(volume)].all()


def test_a_covariance_is_not_refused_for_its_units():
    L = np.diag([1e-15, 1, 1e15]) @ np.linalg.cholesky(0.9999 + 0.0001 * np.eye(3))
    with jax.enable_x64(False):
        assert np.isfinite(hj.SPD(3, "lebesgue").log_volume((), jnp.asarray(L)))
