"""Other units, a rigid motion of the data and another copy of the start change no answer.

Each model keeps its formula while its numbers change, so it is compiled once. All is in float32.
"""

import itertools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

import homjax as hj
from tests.cases import as_users, sample_of
from tests.truths import Z_LIMIT, standard_error

pytestmark = as_users

ORDERS = np.array(list(itertools.permutations(range(3))))
CUBE = Rotation.create_group("O")


@pytest.fixture(autouse=True)
def _in_float32_and_with_no_warning():
    with jax.enable_x64(False), warnings.catch_warnings():
        warnings.simplefilter("error", hj.SamplingWarning)
        yield


def key(seed):
    return jax.random.key(seed)


def assert_same_means(first, second):
    """Of draws (chain, draw, ...), within their Monte Carlo errors."""
    gap = np.abs(np.mean(first, (0, 1), float) - np.mean(second, (0, 1), float))
    assert np.all(gap < Z_LIMIT * np.hypot(standard_error(first), standard_error(second)))


# The labels of a mixture, whose equal weights say nothing of which component is which


def labels(**options):
    def act(order, x):
        return jax.tree.map(lambda part: part[order], x)

    return hj.Quotient({"a": hj.Simplex(3), "m": hj.Euclidean(3)}, act, ORDERS, **options)


def mixture(unit):
    unit = np.full(1, unit, np.float32)
    y = unit * np.random.default_rng(0).normal(np.repeat([-4.0, 0, 4], 100)).astype(np.float32)

    def logdensity(x):
        terms = jnp.log(x["a"]) + norm.logpdf((y[:, None] - x["m"]) / unit)
        return jax.nn.logsumexp(terms, axis=1).sum() + norm.logpdf(x["m"], 0, 5 * unit).sum()

    return logdensity


def test_units_and_keys_change_nothing_on_a_quotient():
    space, units = labels(), [1, 1e-5, 1e5]
    runs = [hj.sample(key(i), mixture(unit), space) for i, unit in enumerate(units)]
    fits = [hj.laplace(key(i), mixture(unit), space) for i, unit in enumerate(units)]
    first = runs[0].summary()
    assert_allclose(np.sort(first.mean["m"]), [-4, 0, 4], atol=0.4)
    for unit, run, fit in zip(units, runs, fits, strict=True):
        assert_same_means(run.draws["m"] / unit, runs[0].draws["m"])
        assert_allclose(run.summary().radius["m"] / unit, first.radius["m"], rtol=0.1)
        assert_allclose(fit.mode["m"] / unit, first.mean["m"], atol=0.03)
        assert_allclose(fit.covariance["m"] / unit**2, fits[0].covariance["m"], atol=1e-5)
        assert_allclose(fit.log_normalizer, fits[0].log_normalizer, atol=0.01)
        shuffled = run.map(lambda x: space.relabel(key(0), x), space)
        assert_allclose(np.sort(shuffled.summary().mean["m"]) / unit, np.sort(first.mean["m"]), 0.5)
        assert np.all(np.std(shuffled.draws["m"], (0, 1)) / unit < 0.15)


def test_the_start_picks_the_copy_unless_near_does():
    centres, unit = np.array([-4.0, 0, 4]), 1e-5
    starts = [{"a": np.full(3, 1 / 3), "m": unit * centres[order]} for order in ORDERS[[0, 3, 5]]]
    plain, pinned = labels(), labels(near=starts[1])
    for seed, init in enumerate(starts):
        for space, wanted in (plain, init), (pinned, starts[1]):
            run = hj.sample(key(seed), mixture(unit), space, init=init)
            assert_allclose(run.summary().mean["m"], wanted["m"], atol=0.4 * unit)
        fit = hj.laplace(key(seed), mixture(unit), pinned, init)
        assert_allclose(fit.mode["m"], starts[1]["m"], atol=0.4 * unit)


def test_a_mode_that_is_its_own_copy_is_folded_the_same_way_by_every_key():
    line = hj.Quotient(hj.Euclidean(), jnp.multiply, [1.0, -1.0])
    for seed in range(4):
        run = hj.sample(key(seed), norm.logpdf, line)
        again = hj.sample(key(seed + 9), norm.logpdf, line, init=run.state, num_warmup=0)
        assert run.draws.min() >= 0 and again.draws.min() >= 0


# A crystal


def normals(truth):
    def logdensity(R):
        cosines = truth.as_matrix().T @ R
        return jax.nn.logsumexp(200 * jnp.hstack([cosines, -cosines]), axis=1).sum()

    return logdensity


@sample_of("traced", [False, True], False)
def test_a_crystal_is_followed_as_it_turns(traced, tmp_path):
    crystal = hj.Quotient(hj.SO(3), lambda g, R: R @ g, CUBE.as_matrix())
    run = hj.sample(key(0), normals(Rotation.identity()), crystal)
    radius = run.summary().radius
    run.save(tmp_path / "run.npz")
    state = hj.load(tmp_path / "run.npz").state

    def carry_on(seed, state, matrix):
        def logdensity(R):
            return normals(Rotation.identity())(matrix.T @ R)

        return hj.sample(key(seed), logdensity, crystal, init=state, num_warmup=0, num_samples=500)

    carry_on = jax.jit(carry_on) if traced else carry_on
    for degrees in range(5, 91, 5):
        truth = Rotation.from_euler("z", degrees, degrees=True).as_matrix().astype(np.float32)
        run = carry_on(degrees, state, truth)
        state, summary = run.state, run.summary()
        assert hj.SO(3).distance(summary.mean, truth) < radius / 5
        assert summary.radius == pytest.approx(radius, rel=0.15)


# A pose


def registration(motion, unit):
    """Of a body's points to those that were seen, which a rigid motion has moved."""
    rng = np.random.default_rng(0)
    body = rng.normal(size=(12, 3)) * [3, 1, 0.5]
    seen = (body + 0.2 * rng.normal(size=body.shape)) @ motion[:3, :3].T + motion[:3, 3]
    body, seen, noise = unit * body, unit * seen, np.full(1, 0.2 * unit)

    def logdensity(g):
        return -jnp.sum(((body @ g[:3, :3].T + g[:3, 3] - seen) / noise) ** 2) / 2

    return logdensity


def test_a_rigid_motion_of_the_data_moves_the_posterior_with_it():
    space = hj.SE(3)
    still = hj.sample(key(0), registration(np.eye(4), 1), space)
    still_fit = hj.laplace(key(0), registration(np.eye(4), 1), space)
    for seed, unit in enumerate([1, 1e-3, 1e3], 1):
        rng = np.random.default_rng(seed)
        motion = np.eye(4)
        motion[:3] = np.c_[Rotation.random(None, seed).as_matrix(), 30 * rng.normal(size=3)]
        run = hj.sample(key(seed), registration(motion, unit), space)
        fit = hj.laplace(key(seed), registration(motion, unit), space)

        def undone(g, motion=motion, unit=unit):
            scaling = np.diag([unit, unit, unit, 1.0])
            return (np.linalg.inv(scaling @ motion) @ np.asarray(g, float) @ scaling)[..., :3, :]

        assert_same_means(undone(run.draws), still.draws[..., :3, :])
        assert_allclose(undone(fit.mode), still_fit.mode[:3], atol=1e-3)
        sds = np.sqrt(np.diag(still_fit.covariance))
        scales = np.outer(*2 * [sds * np.repeat([1, unit], 3)])
        wanted = still_fit.covariance / np.outer(sds, sds)
        assert_allclose(fit.covariance / scales, wanted, atol=0.01)
        assert_allclose(run.summary().covariance / scales, wanted, atol=0.15)
        assert_allclose(fit.log_normalizer - 3 * np.log(unit), still_fit.log_normalizer, atol=0.02)
