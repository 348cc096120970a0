import functools

import chex
import hypothesis
import jax
import numpy as np
import pytest
from hypothesis import strategies as st

import homjax as hj
from homjax.dynamics.mass import LowRank, mass_and_frame
from homjax.spaces.product import as_space
from tests.cases import exhaustive
from tests.catalogue import assert_close, bumpy, dense_mass


def oscillator(start, step_size, num_steps, **options):
    return hj.trajectory(
        lambda x: -(x @ x) / 2, hj.Euclidean(2), start, step_size, num_steps, **options
    )


START = hj.PhasePoint(np.array([1.0, -0.5]), np.array([0.3, 0.8]))


def leapfrog_by_matrices(mass, step_size, num_steps):
    one, zero = np.eye(2), np.zeros((2, 2))
    kick = np.block([[one, zero], [-step_size / 2 * one, one]])
    drift = np.block([[one, step_size * np.linalg.inv(mass)], [zero, one]])
    end = np.linalg.matrix_power(kick @ drift @ kick, num_steps) @ np.concatenate(START)
    return hj.PhasePoint(end[:2], end[2:])


class TestWithAndWithoutJit(chex.TestCase):
    @chex.variants(with_jit=True, without_jit=True)
    def test_oscillator_matches_its_transfer_matrix(self):
        run = self.variant(lambda start, size, mass: oscillator(start, size, 9, mass=mass))
        mass = np.array([[2.0, 0.5], [0.5, 1.0]])
        end, (Q, P) = run(START, 0.3, mass), leapfrog_by_matrices(mass, 0.3, 9)
        assert_close(end.phase, hj.PhasePoint(Q, P), 1e-13)
        energies = Q @ Q / 2, P @ np.linalg.solve(mass, P) / 2
        before = (START.Q @ START.Q + START.P @ np.linalg.solve(mass, START.P)) / 2
        assert_close(end[2:], (*energies, sum(energies) - before), 1e-13)


@pytest.mark.parametrize(("mass", "num_steps"), [(2.0, 289), (np.array([2.0, 0.5]), 300)])
def test_long_trajectory_takes_every_step(mass, num_steps):
    wanted = leapfrog_by_matrices(mass * np.eye(2), 0.1, num_steps)
    assert_close(oscillator(START, 0.1, num_steps, mass=mass).phase, wanted, 1e-12)


def test_path_lists_every_step():
    path = oscillator(START, 0.1, 5, path=True)
    assert_close(
        path.Q, np.array([leapfrog_by_matrices(np.eye(2), 0.1, n).Q for n in range(6)]), 1e-14
    )


def test_momenta_have_the_mass_as_their_covariance():
    rng = np.random.default_rng(0)
    scale, U, stretch = rng.uniform(1, 2, 4), np.linalg.qr(rng.normal(size=(4, 2)))[0], [0.1, 5]
    low_rank = LowRank(scale, U, np.array(stretch))
    inverse = np.outer(scale, scale) * (np.eye(4) + U @ np.diag(np.array(stretch) - 1) @ U.T)
    given = [mass_and_frame(hj.Euclidean(4), M, None)[0] for M in (np.linalg.inv(inverse), scale)]
    inverses = inverse, np.diag(1 / scale), inverse
    for mass, wanted in zip([*given, low_rank], inverses, strict=True):
        root = np.asarray(jax.vmap(mass.momentum)(np.eye(4)))
        assert_close(jax.vmap(mass.velocity)(np.eye(4)), wanted, 1e-12)
        assert_close(root.T @ root, np.linalg.inv(wanted), 1e-12)


sizes = st.integers(1, 7)
factors = st.one_of(
    *(
        st.builds(kind, sizes)
        for kind in (hj.Sphere, hj.ComplexProjective, hj.Hyperbolic, hj.Torus)
    ),
    *(st.builds(kind, st.integers(2, 4)) for kind in (hj.SO, hj.SU, hj.U, hj.Simplex)),
    st.builds(
        lambda kind, k, more: kind(k + more, k),
        st.sampled_from([hj.Stiefel, hj.Grassmann]),
        sizes,
        sizes,
    ),
    st.builds(hj.SPD, st.integers(1, 4), st.just("invariant")),
)
parts = factors | st.builds(hj.Power, factors, st.integers(1, 3))
spaces = st.tuples(parts, parts) | st.fixed_dictionaries(
    {"a": st.lists(parts, min_size=1, max_size=1)}
)


@exhaustive
@hypothesis.settings(
    max_examples=6, derandomize=True, deadline=None, database=None, phases=["generate"]
)
@hypothesis.given(spaces, st.booleans(), st.lists(st.floats(-0.3, 0.3), min_size=5, max_size=5))
def test_any_trajectory_is_reversible_and_stays_on_its_space(tree, framed, step_sizes):
    space = as_space(tree)
    start = jax.jit(lambda key: hj.PhasePoint.random(key, space))(jax.random.key(0))

    @jax.jit
    def run(phase, step_size):
        options = {"mass": dense_mass(space), "reference": space.point(start.Q)} if framed else {}
        end = hj.trajectory(bumpy(space), tree, phase, step_size, 4, **options)
        return end.phase, space.contains(space.point(end.Q)), end.energy_error

    for step_size in [*step_sizes, 0.2]:
        end, inside, error = run(start, step_size)
        assert inside and abs(error) < space.dim * 2 * step_size**2 + 1e-12
        assert_close(run(end, -step_size)[0], start, 1e-10)


ON_SPHERE = hj.PhasePoint(np.eye(3)[0], np.zeros(3))


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"num_steps": 0}, ValueError, "num_steps must be at least 1"),
        ({"num_steps": 2.5}, TypeError, "num_steps must be an integer"),
        ({"step_size": np.nan}, ValueError, "step_size"),
        ({"integrator": "leapfrog"}, TypeError, "integrator must be an Integrator"),
        ({"start": START}, ValueError, "start does not fit"),
        ({"mass": np.ones(2)}, ValueError, "mass has shape"),
        ({"mass": -1.0}, ValueError, "positive definite"),
        ({"mass": np.ones(3)}, ValueError, "reference"),
        ({"mass": np.tri(3), "reference": ON_SPHERE.Q}, ValueError, "symmetric"),
        ({"mass": np.ones(3), "space": hj.DeSitter(2)}, ValueError, "indefinite"),
    ],
)
def test_bad_argument_is_refused(changes, error, message):
    run = functools.partial(
        hj.trajectory,
        lambda x: x[0],
        space=hj.Sphere(2),
        start=ON_SPHERE,
        step_size=0.1,
        num_steps=2,
    )
    with pytest.raises(error, match=message):
        run(**changes)
