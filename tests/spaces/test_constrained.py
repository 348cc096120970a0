"""Poses, correlations, bounds and orderings: what the laws of every space leave out."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from scipy import special

import homjax as hj
from homjax.spaces.statistics import mean, quantities
from tests import targets as t
from tests.catalogue import assert_close
from tests.truths import Z_LIMIT


@pytest.mark.filterwarnings("ignore::homjax.SamplingWarning")
def test_float32_draws_match_exact_samplers():
    target = t.product(
        correlation=t.lkj(4, 2),
        bounded=t.beta([0, -1e6, 1e-6, -3], [1e6, 2e6, 3e-6, 0], 2, 5),
        ordered=t.order_statistics(3),
        pose=t.pose([10.0, -5.0, 2.0], 0.1, 6, 3, 1),
    )
    with jax.enable_x64(False):
        result = hj.sample(jax.random.key(0), target.logdensity, target.space, num_samples=2000)
        assert np.all(jax.jit(result.space.contains)(result.draws))
    draws = jax.tree.map(lambda x: np.asarray(x, float), result.draws)
    assert t.z_of(target, draws) < Z_LIMIT
    assert t.z_of(t.lkj(4, 3), draws["correlation"]) > Z_LIMIT


@pytest.mark.parametrize("n", [2, 3, 4])
def test_a_drift_of_a_pose_is_the_exponential_in_any_units(n):
    space, rng = hj.SE(n), np.random.default_rng(0)
    drift = jax.jit(lambda W: space.drift((), space.origin, W, W)[0])
    for angle, length in [(1, 1), (1e-3, 1), (0.06, 1e9), (4, 1e-9)]:
        w, v = angle * rng.normal(size=space.dim - n), rng.normal(size=n)
        A = np.zeros((n + 1, n + 1))
        A[np.tril_indices(n, -1)] = w[::-1] * [1, -1, 1] if n == 3 else w
        A -= A.T
        A[:n, n] = v
        moved = np.array(drift(np.concatenate([w, length * v])))
        moved[:n, n] /= length
        assert_close(moved, scipy.linalg.expm(A), 1e-13)


def test_large_correlations_are_well_conditioned_at_the_start_and_definite_everywhere():
    space, rng = hj.Correlation(50), np.random.default_rng(0)
    u = rng.normal(size=(200, space.dim)) * np.geomspace(0.1, 30, 200)[:, None]
    u[::2] = np.abs(u[::2])
    with jax.enable_x64(False):
        assert np.linalg.cond(jax.jit(space.random)(jax.random.key(0))) < 10
        C = jax.jit(jax.vmap(lambda u: space.from_coordinates(None, u)))(u.astype(np.float32))
        assert C.dtype == np.float32 and np.all(jax.jit(space.contains)(C))


def test_intervals_keep_the_digits_of_float32():
    low, high = np.array([[-1e6, 0, -1e6, 1e6, 1e-6, -1e-6], [3e6, 1e6, 0, 1e6 + 9, 2e-6, 1e6]])
    space = hj.Interval(low, high)
    x = np.float32([1.234e-3, 1.234e-3, -1.234e-3, 1e6 + 1, 1.5e-6, 1.234e-9])
    with jax.enable_x64(False):
        there_and_back = jax.jit(lambda x: space.point(space.lift(x)))
        np.testing.assert_allclose(there_and_back(x), x, rtol=3e-6)
        for bound in space.project(low - 1), space.project(high + 1), low, high:
            assert np.all((low <= there_and_back(bound)) & (there_and_back(bound) <= high))
        for far in -200, -17, 17, 200:
            x = np.asarray(jax.jit(space.point)(np.full(6, far, np.float32)), float)
            assert np.all((low <= x) & (x <= high))
        with pytest.raises(ValueError, match="too narrow or too wide for float32"):
            hj.Interval(1e9, 1e9 + 1).random(jax.random.key(0))


def test_an_interval_takes_its_shape_from_its_bounds_unless_told():
    assert hj.Interval(0, 1).template.shape == () and hj.Interval(0, [1, 2]).template.shape == (2,)
    wide = hj.Interval(np.zeros(9), 2, 4, 9)
    assert wide.dim == 36 and wide == hj.Interval(jnp.zeros(9), 2.0, (4, 9))
    assert wide != hj.Interval(np.eye(9)[4], 2, 4, 9)
    assert wide.coordinates(wide.origin)[1] == pytest.approx(36 * np.log(2 * special.expit(0) ** 2))


@pytest.mark.parametrize(
    ("build", "error", "message"),
    [
        (lambda: hj.Interval(1, 1), ValueError, "low must be below high"),
        (lambda: hj.Interval(0, [1, -1]), ValueError, "low must be below high"),
        (lambda: hj.Interval(0, np.inf), ValueError, "high is not finite"),
        (lambda: hj.Interval(None, 1), TypeError, "low must be a real number"),
        (lambda: hj.Interval([0, 0], 1, 3), ValueError, r"do not broadcast to \(3,\)"),
        (lambda: jax.jit(lambda high: hj.Interval(0, high).dim)(1.0), TypeError, "high is traced"),
        (lambda: hj.Correlation(1), ValueError, "at least 2"),
        (lambda: hj.SE(1), ValueError, "at least 2"),
        (lambda: hj.Ordered(2.0), TypeError, "must be an integer"),
    ],
)
def test_bad_arguments_are_named(build, error, message):
    with pytest.raises(error, match=message):
        build()


def test_ties_are_not_ordered_and_have_no_volume():
    space = hj.Ordered(3)
    assert not space.contains([1.0, 1.0, 2.0]) and space.contains(space.project([1.0, 1.0, 2.0]))
    assert np.isnan(space.log_volume((), jnp.array([1.0, -50.0, 0.0])))


@pytest.mark.parametrize(
    ("target", "rows"),
    [
        (t.lkj(4, 1), 6),
        (t.pose([1.0, 2.0], 1, 1, 1), 6),
        (t.order_statistics(3), 3),
        (t.beta([0, 1], [1, 3], 1, 1), 2),
    ],
    ids=["Correlation", "SE", "Ordered", "Interval"],
)
def test_the_mean_is_on_the_space_and_no_summarised_entry_is_constant(target, rows):
    draws = target.exact(np.random.default_rng(0), 50)
    assert jax.jit(target.space.contains)(mean(target.space, draws))
    (found,) = quantities(target.space, draws)
    assert found.values[0].size == rows and np.all(found.values.std(axis=0) > 0.01)
