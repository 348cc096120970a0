"""A density that solves an ODE is sampled, though the solver never returns from some points."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.ode import odeint

import homjax as hj
from homjax.runtime.solvers import over_points
from tests import truths

TIMES = np.linspace(0, 2, 5)
READINGS, NOISE = np.exp(-1.3 * TIMES), 0.02


def decay(rate):
    return odeint(lambda y, t: -rate * y, 1.0, TIMES)


def test_a_solver_that_would_never_return_gives_nan_and_others_are_unchanged():
    function = jax.value_and_grad(lambda rate: decay(rate)[1])
    values, slopes = jax.jit(over_points(function, unbounded=True))(jnp.array([1.0, 1e30]))
    np.testing.assert_allclose([values[0], -2 * slopes[0]], np.exp(-0.5), rtol=1e-6)
    assert np.isnan(values[1]) and np.isnan(slopes[1])


@pytest.mark.optimised
def test_the_posterior_of_a_rate_is_found_with_no_visit_to_an_extreme_one():
    def of_path(path, rate, xp):
        return -xp.sum(((path - READINGS) / NOISE) ** 2, axis=-1) / 2 - rate

    def logdensity(rate):
        jax.debug.callback(lambda value: visited.append(np.max(value)), rate)
        return of_path(decay(rate), rate, jnp)

    visited, grid = [], np.linspace(1, 1.6, 201)
    mean = np.average(grid, weights=np.exp(of_path(np.exp(-grid[:, None] * TIMES), grid, np)))
    result = hj.sample(jax.random.key(0), logdensity, hj.Positive(), target_ess=400)
    assert result.converged
    assert truths.z_score(result.draws, mean) < truths.Z_LIMIT < truths.z_score(result.draws, 1.32)
    assert max(visited) < 1e4
