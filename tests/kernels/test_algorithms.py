import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import homjax as hj
from homjax.kernels.noise import counted_noise, draw_noise, fixed_normal
from tests.cases import sample_of


def chain(kernel, x, steps=200):
    def step(state, key):
        state, info = kernel.step(key, state)
        return state, (state, info)

    keys = jax.random.split(jax.random.key(0), steps)
    return jax.jit(lambda: jax.lax.scan(step, kernel.init(x), keys)[1])()


@sample_of("space", [hj.Torus(2), hj.SU(2), hj.Grassmann(3, 1)], hj.Sphere(2), hj.SO(3), ids=repr)
def test_nuts_turns_on_a_uniform_target(space):
    _, info = chain(hj.nuts(lambda x: 0.0, space, 0.2), space.random(jax.random.key(1)))
    assert 7 <= np.median(info.num_integration_steps) <= 31
    assert np.quantile(info.num_integration_steps, 0.95) <= 127
    # Only a momentum near zero takes so long to go half way round.
    assert np.mean(info.num_integration_steps == 1023) < 0.01


def test_trajectory_lengths_vary_about_the_mean():
    _, info = chain(hj.hmc(lambda x: x[0], hj.Sphere(1), 0.1, 10), [1, 0], 1000)
    assert set(info.num_integration_steps.tolist()) == set(range(5, 16))
    assert abs(info.num_integration_steps.mean() - 10) < 0.4


@pytest.mark.parametrize("kernel", [hj.hmc, hj.nuts])
def test_an_undefined_energy_is_a_rejected_divergence(kernel):
    def logdensity(x):
        return jnp.where(x > 1, jnp.nan, jnp.where(x < -1, jnp.inf, -(x**2)))

    states, info = chain(kernel(logdensity, hj.Euclidean(), 0.3), 0.0)
    assert np.abs(states.position).max() <= 1
    assert info.is_divergent.sum() > 10
    assert np.isfinite(info.energy).all()
    np.testing.assert_allclose(states.logdensity, -(states.position**2))


def test_a_rejection_flips_a_persistent_momentum():
    kernel = hj.hmc(lambda x: -1e8 * x**2, hj.Euclidean(), 1.0, 1, persistence=1 - 1e-12)
    start = kernel.init(1.0, jax.random.key(0))
    end, info = jax.jit(kernel.step)(jax.random.key(1), start)
    assert not info.is_accepted
    np.testing.assert_allclose(end.momentum, -start.momentum, atol=1e-4)


def test_noise_is_normal_and_uniform():
    normal, uniform = draw_noise(jax.random.key(0), 100_001, 50_000)
    assert normal.shape == (100_001,)
    assert stats.kstest(normal, "norm").pvalue > 1e-3
    assert stats.kstest(uniform, "uniform").pvalue > 1e-3
    # The two numbers of a Box-Muller pair are independent.
    assert abs(np.corrcoef(normal[:50_000] ** 2, normal[50_001:] ** 2)[0, 1]) < 4 / 50_000**0.5


def test_counted_noise_is_independent_between_counters():
    seed, counters = np.array([1, 2], np.uint32), np.arange(20_000)
    normal, uniform = jax.jit(jax.vmap(lambda i: counted_noise(seed, i, 3, 3)))(counters)
    z = np.hstack([normal, stats.norm.ppf(uniform)])
    assert stats.kstest(z.ravel(), "norm").pvalue > 0.01
    pairs = np.hstack([z[1:], z[:-1], z[1:] ** 2])
    assert np.abs(np.corrcoef(pairs.T) - np.eye(18)).max() < 4 / 20_000**0.5


def narrow(x):
    return -50 * x**2


class TestWithAndWithoutJit(chex.TestCase):
    @chex.variants(with_jit=True, without_jit=True)
    def test_a_stable_trajectory_pays_nothing_for_retries(self):
        plain, patient = (hj.hmc(narrow, hj.Euclidean(), 0.1, 3, retry=r) for r in (False, True))
        arguments = jax.random.key(0), plain.init(0.1)
        chex.assert_trees_all_close(
            self.variant(patient.step)(*arguments), self.variant(plain.step)(*arguments)
        )

    @chex.variants(with_jit=True, without_jit=True)
    def test_an_unstable_trajectory_is_tried_again_with_smaller_steps(self):
        kernel = hj.hmc(narrow, hj.Euclidean(), 0.3, 4, jitter=0, retry=True)
        end, info = self.variant(kernel.step)(jax.random.key(0), kernel.init(0.1))
        assert info.acceptance_rate == 0 and info.num_integration_steps > 4
        assert info.is_accepted and not info.is_divergent and end.position != 0.1


def test_a_chain_retries_under_vmap_as_it_would_alone():
    kernel = hj.hmc(lambda x: -(x**4), hj.Euclidean(), 0.5, 3, jitter=0, retry=True)
    chains = jax.random.split(jax.random.key(0), 64), jax.vmap(kernel.init)(np.linspace(0, 6, 64))
    together = jax.jit(jax.vmap(kernel.step))(*chains)
    assert len(np.unique(together[1].num_integration_steps)) > 2
    alone = jax.lax.map(lambda chain: kernel.step(*chain), chains)
    chex.assert_trees_all_close(together, alone, atol=1e-9)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"step_size": 0}, "step_size must lie in"),
        ({"num_steps": 2.5}, "num_steps must be an integer"),
        ({"persistence": 1}, "persistence must lie in"),
        ({"integrator": "leapfrog"}, "integrator must be an Integrator"),
        ({"mass": np.ones(3)}, "`reference`"),
        ({"mass": np.ones(2)}, "3 generators"),
        ({"mass": -1}, "positive definite"),
    ],
)
def test_bad_settings_are_named(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        hj.hmc(lambda x: x[0], hj.Sphere(2), **options)


def test_fixed_noise_serves_in_one_precision_and_then_in_the_other():
    """JAX remembers the precision in which it first met a NumPy array."""
    programs = []
    for wide in True, False:
        with jax.enable_x64(wide):
            programs.append(jax.jit(lambda x: fixed_normal(5, 2) * x))
            assert jax.vmap(programs[-1])(jnp.ones((3, 2))).dtype == jnp.zeros(()).dtype
