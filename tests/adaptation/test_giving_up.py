"""A hopeless run says so early, costs little, and harms no other problem of its batch."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import homjax as hj
from tests import truths
from tests.cases import sample_of
from tests.families import SPHERE, on_sphere, said
from tests.truths import Z_LIMIT


def gradients(result):
    return sum(np.sum(count, axis=-1) for count in result.num_gradients.values())


@pytest.mark.parametrize("kernel", ["hmc", "nuts"])
def test_a_run_whose_step_size_collapses_gives_up(kernel):
    healthy, _ = said(on_sphere(linear=10), SPHERE, kernel=kernel)
    result, text = said(on_sphere(linear=10, jump=30), SPHERE, kernel=kernel)
    assert text.startswith("The step size collapsed after") and not result.converged
    assert result.draws.shape == healthy.draws.shape
    assert gradients(result) < 3 * gradients(healthy)


def test_a_run_that_rounding_rules_gives_up_early():
    F = 1e8 * np.random.default_rng(0).normal(size=(3, 3))
    with jax.enable_x64(False):
        for seed in range(3):
            result, text = said(lambda R: jnp.sum(R * F), hj.SO(3), seed=seed)
            assert "float64" in text and gradients(result) < 200_000


@sample_of("precision", ["float64"], "float32", indirect=True)
def test_each_problem_of_a_batch_is_right_or_fails_visibly_cheaply_and_alone(precision):
    @jax.jit
    @jax.vmap
    def batch(key, kappa, jump, init):
        def logdensity(x):
            return kappa * (x[0] + x[1] + x[2]) / 3**0.5 + jump * jnp.sin(jnp.floor(1e5 * x[1]))

        result = hj.sample(key, logdensity, SPHERE, init=init, num_samples=400)
        return result, result.converged

    keys, east = jax.random.split(jax.random.key(0), 6), np.tile([1.0, 0, 0], (6, 1))
    clean, converged = jax.device_get(batch(keys, np.array([2.0, *[50] * 5]), np.zeros(6), east))
    assert converged.all() and clean.draws.dtype == precision
    for draws, kappa in zip(clean.draws, [2, 50], strict=False):
        assert truths.z_score(draws.sum(-1) / 3**0.5, truths.mean_resultant(kappa, 2)) < Z_LIMIT

    too_sharp = 10 / np.finfo(precision).eps
    kappas, off = np.array([2, np.nan, too_sharp, 50, 50, 50]), 1 + 4 * np.eye(6)[4, :, None]
    result, converged = jax.device_get(batch(keys, kappas, 30 * np.eye(6)[3], off * east))
    assert converged.tolist() == [True, False, False, False, False, True]
    np.testing.assert_array_equal(result.draws[::5], clean.draws[::5])
    usual = gradients(said(on_sphere(linear=10), SPHERE, num_samples=400)[0])
    assert result._health.gave_up[3] and np.all(gradients(result) < 3 * usual)
    for i, cause in (1, "logdensity is NaN"), (4, "init is not on"):
        failed = jax.tree.map(lambda leaf, i=i: leaf[i], result)
        assert not failed.ok and cause in failed.warnings[0]
        assert np.isnan(failed.draws).all() and failed.stats["diverging"].all()
        assert failed.num_gradients["sampling"].sum() == 0
