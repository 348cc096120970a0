"""Motions of many coordinates together, which the Hessian's mass or a longer trajectory mends."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import homjax as hj
from homjax.diagnostics.convergence import ess_bulk
from tests import truths
from tests.cases import exhaustive, sample_of
from tests.sampling.long_runs import assert_identical, assert_resumes
from tests.truths import Z_LIMIT

KEY, SIZE = jax.random.key(0), 136
FLAT = hj.Euclidean(SIZE)


def ess_per_1000_gradients(values, result):
    gradients = sum(int(count.sum()) for count in result.num_gradients.values())
    return 1000 * np.min(ess_bulk(np.moveaxis(values, -1, 0))) / gradients


def random_walk(x):
    return -(x[0] ** 2 + jnp.sum(jnp.diff(x) ** 2)) / 2


walk = functools.partial(hj.sample, KEY, random_walk, FLAT, num_warmup=200, num_samples=800)
unbroken = functools.cache(walk)


def test_the_hessian_makes_a_random_walk_easy():
    result = unbroken()
    assert result.state.hessian.in_use and result.state.hessian.metric.mass.factor.is_dense
    assert result._health.graph
    assert not result.warnings
    x = np.asarray(result.draws)
    assert truths.z_score(x**2, np.arange(1, SIZE + 1)) < Z_LIMIT
    assert truths.z_score(np.diff(x) ** 2, 1) < Z_LIMIT
    assert ess_per_1000_gradients(x, result) > 20


@pytest.mark.filterwarnings("ignore::homjax.SamplingWarning")
def test_a_run_with_the_hessians_mass_resumes(tmp_path, monkeypatch):
    call = functools.partial(walk, num_warmup=40, num_samples=60)
    cuts = assert_resumes(call, tmp_path, monkeypatch, 12)
    assert min(cuts) < 40 < max(cuts) and hj.load(tmp_path / "live").state.hessian.in_use
    with pytest.raises(ValueError, match="checkpoint"):
        call(checkpoint=tmp_path / "live", mass="low_rank")


def test_a_saved_state_carries_on_with_the_hessians_mass(tmp_path):
    unbroken().save(tmp_path / "run")
    assert_identical(loaded := hj.load(tmp_path / "run"), unbroken())
    more = walk(init=loaded.state, num_warmup=0)
    assert_identical(more.state.hessian, loaded.state.hessian)
    assert ess_per_1000_gradients(np.asarray(more.draws), more) > 20


def rotation_graph(size=176, kappa=2000.0):
    """A path with loop closures, whose first rotation is pinned. The measurements are exact.

    About the truth, each component of the rotation vectors has 2κ times the Laplacian as precision.
    """
    truth = Rotation.random(size, 0).as_matrix()
    closures = np.arange(0, size - 16, 4)
    i, j = np.r_[: size - 1, closures], np.r_[1:size, closures + 16]
    measured = truth[i].mT @ truth[j]

    def logdensity(R):
        misfit = jnp.sum(R[i][..., None] * measured[:, None], axis=2) - R[j]
        return -kappa / 2 * (jnp.sum(misfit**2) + jnp.sum((R[0] - truth[0]) ** 2))

    incidence = np.vstack([np.eye(size)[i] - np.eye(size)[j], np.eye(size)[:1]])
    variances = np.diag(np.linalg.inv(2 * kappa * incidence.T @ incidence))
    return hj.Power(hj.SO(3), size), logdensity, truth, variances


@exhaustive
@sample_of("precision", ["float64"], "float32", indirect=True)
def test_a_sparse_graph_of_rotations_matches_its_laplace_deviations(precision, tmp_path):
    space, logdensity, truth, variances = rotation_graph()
    # As from odometry, the start has drifted by tens of standard deviations.
    drift = np.random.default_rng(0).normal(0, 0.03, (len(truth), 3)).cumsum(axis=0)
    init = Rotation.from_rotvec(drift).as_matrix() @ truth
    call = functools.partial(hj.sample, KEY, logdensity, space, num_warmup=200, init=init)
    result = call(num_samples=300, checkpoint=tmp_path)
    assert result.state.hessian.in_use and not result.state.hessian.metric.mass.factor.is_dense
    errors = np.asarray(result.draws, float) @ truth.mT
    z = (errors - errors.mT)[..., [2, 0, 1], [1, 2, 0]] / (2 * np.sqrt(variances)[:, None])
    assert truths.z_score(z.mean(axis=-1), 0) < Z_LIMIT
    assert truths.z_score(np.mean(z**2, axis=-1), 1) < Z_LIMIT
    assert truths.z_score(np.mean(z**2, axis=-1), 1.2) > Z_LIMIT
    assert ess_per_1000_gradients(z.reshape(4, 300, -1), result) > 20

    for path in tmp_path.glob("*.homjax"):
        if path.name != "state-000000000200.homjax":
            path.unlink()
    assert (tmp_path / "state-000000000200.homjax").exists()
    assert_identical(call(num_samples=300, checkpoint=tmp_path), result)
    assert_identical(hj.load(tmp_path), result)


def test_a_slow_direction_that_no_coordinate_shows_lengthens_the_trajectory():
    def run(spread):
        """The mean of the coordinates has `spread` times the deviation that it would alone."""
        slack = np.array([1 - spread**-2.0])

        def logdensity(x):
            return -(jnp.sum(x**2) - jnp.sum(slack) * jnp.sum(x) ** 2 / SIZE) / 2

        return hj.sample(KEY, logdensity, FLAT, mass="diagonal")

    plain, slow = run(1), run(6)
    assert slow.state.length > 1.5 * plain.state.length
    direction = np.asarray(slow.draws).sum(axis=-1) / np.sqrt(SIZE)
    unheeded = np.cos(plain.state.length / 6)  # its autocorrelation at the ordinary length
    assert ess_bulk(direction) > 2 * direction.size * (1 - unheeded) / (1 + unheeded)
    assert truths.z_score(direction**2, 36) < Z_LIMIT
