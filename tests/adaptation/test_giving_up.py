"""A hopeless run says so early, costs little, and harms no other problem of its batch."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import homjax as hj
from tests.families import SPHERE, on_sphere, said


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


def test_bad_problems_cost_little_and_leave_the_others_as_they_were():
    def run(key, kappa, jump):
        def logdensity(x):
            return kappa * (x[0] + x[1] + x[2]) + jump * jnp.sin(jnp.floor(1e5 * x[1]))

        result = hj.sample(key, logdensity, SPHERE, num_samples=400)
        return result, result.converged

    with jax.enable_x64(False):
        keys, batch = jax.random.split(jax.random.key(0), 5), jax.jit(jax.vmap(run))
        clean, converged = batch(keys, np.full(5, 10.0), np.zeros(5))
        assert converged.all()
        result, converged = batch(keys, np.array([10, np.nan, 1e8, 10, 10]), 30 * np.eye(5)[3])
    assert converged.tolist() == [True, False, False, False, True]
    assert not result.ok[1] and result._health["gave_up"][3]
    np.testing.assert_array_equal(result.draws[::4], clean.draws[::4])
    assert result.num_gradients["sampling"][1].sum() == 0
    assert np.all(gradients(result) < 3 * gradients(clean))
