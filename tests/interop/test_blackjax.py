import functools

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from blackjax.smc import extend_params, resampling
from blackjax.util import run_inference_algorithm
from scipy import integrate

import homjax as hj
from homjax.diagnostics.convergence import mcse
from homjax.interop.blackjax import inner_kernel
from tests.cases import exhaustive, sample_of

SPHERE, EAST = hj.Sphere(2), np.eye(3)[0]
KERNELS = pytest.mark.parametrize("algorithm", [hj.hmc, hj.nuts])


def key(seed):
    return jax.random.key(seed, impl="philox4x32" if jax.__version_info__ >= (0, 10) else None)


def mean_height(kappa):
    """E[x₂] under exp(κ x₂) on the sphere."""
    return 1 / np.tanh(kappa) - 1 / kappa


def z_score(chain, truth):
    return abs(np.mean(chain) - truth) / mcse(np.asarray(chain)[None])


@KERNELS
def test_run_inference_algorithm_samples_von_mises_fisher(algorithm):
    kernel = algorithm(lambda x: 4 * x[2], SPHERE, 0.3)
    _, (states, infos) = run_inference_algorithm(key(0), kernel, 8000, initial_position=EAST)
    height = states.position[100:, 2]
    assert z_score(height, mean_height(4)) < 4 < z_score(height, mean_height(5))
    assert not infos.is_divergent.any()


@sample_of("algorithm, options", [(hj.hmc, {})], (hj.nuts, {"max_depth": 4}))
def test_tempered_smc_finds_the_mean_and_the_normaliser(algorithm, options):
    kernel, n, kappa = inner_kernel(algorithm, SPHERE, **options), 1000, 200.0
    smc = blackjax.tempered_smc(
        lambda x: 0.0,
        lambda x: kappa * (x[2] - 1),
        kernel.step,
        kernel.init,
        extend_params({"step_size": 0.06}),
        resampling.systematic,
        num_mcmc_steps=3,
    )

    def temper(state, inputs):
        state, info = smc.step(inputs[0], state, inputs[1])
        return state, info.log_likelihood_increment

    start = SPHERE.project(np.random.default_rng(0).normal(size=(n, 3)))
    schedule = jax.random.split(key(0), 12), np.geomspace(1 / kappa, 1, 12)
    state, increments = jax.lax.scan(temper, smc.init(start), schedule)

    # Reweighting alone would leave about n/κ distinct particles.
    assert len(np.unique(state.particles[:, 2])) > 0.9 * n
    height, weights = np.asarray(state.particles[:, 2]), np.asarray(state.weights)
    error = np.linalg.norm(weights * (height - weights @ height))
    assert abs(weights @ height - mean_height(kappa)) < 4 * error
    assert abs(weights @ height - mean_height(0.75 * kappa)) > 4 * error
    # Each stage multiplies κ by 1.62, which gives its weights a relative variance of 0.17.
    assert increments.sum() == pytest.approx(-np.log(2 * kappa), abs=4 * np.sqrt(12 * 0.2 / n))


@sample_of("algorithm", [hj.nuts], hj.hmc)
def test_a_gibbs_sweep_with_a_blackjax_block_matches_the_joint_density(algorithm):
    def joint(x, t):
        return t * x[2] - (t - 1) ** 2 / 2

    def sweep(position, key):
        (x, t), (x_key, t_key) = position, jax.random.split(key)
        on_sphere = algorithm(lambda x: joint(x, t), SPHERE, 0.4)
        x = on_sphere.step(x_key, on_sphere.init(x))[0].position
        on_line = blackjax.hmc(lambda t: joint(x, t), 0.5, jnp.ones(1), 3)
        t = on_line.step(t_key, on_line.init(t))[0].position
        return (x, t), (x[2], t)

    _, (height, t) = jax.lax.scan(sweep, (EAST, 0.0), jax.random.split(key(0), 6000))

    def moment(f):
        return integrate.quad(lambda u: f(u) * np.exp(u + u**2 / 2), -1, 1)[0]

    # Given the height u, t is normal with mean 1 + u.
    mean, cross = (moment(f) / moment(lambda u: 1) for f in (lambda u: u, lambda u: u + u**2))
    assert max(z_score(height, mean), z_score(t, 1 + mean), z_score(height * t, cross)) < 4
    assert z_score(height * t, mean * (1 + mean)) > 4


# A pole that is pinned 30 times as tightly in one direction as in the other, and a shift of it.
PAIR, STIFFNESS = {"x": SPHERE, "y": hj.Euclidean()}, np.array([1e4, 10.0, 0.0])


def bingham(x):
    return jnp.where(x[2] > 0, -jnp.sum(STIFFNESS * x**2), -jnp.inf)


def conditional(point, t):
    return bingham(point["x"]) - (point["y"] - t) ** 2 / 2e4


@pytest.fixture(scope="module", params=[False, pytest.param(True, marks=exhaustive, id="jit")])
def tuned(request):
    warmup = hj.window_adaptation(hj.hmc, lambda point: conditional(point, 0.0), PAIR)
    run = functools.partial(warmup.run, num_steps=300)
    return (jax.jit(run) if request.param else run)(key(0))


def test_a_tuned_kernel_serves_as_a_gibbs_block(tuned):
    (state, parameters), info = tuned

    @jax.jit
    def gibbs(parameters):
        def sweep(carry, key):
            (point, t), (block_key, t_key) = carry, jax.random.split(key)
            block = hj.hmc(lambda point: conditional(point, t), PAIR, **parameters)
            point = block.step(block_key, block.init(point))[0].position
            # With t ~ N(0, 100²), y has variance 2 × 100².
            t = point["y"] / 2 + np.sqrt(5e3) * jax.random.normal(t_key)
            return (point, t), point

        return jax.lax.scan(sweep, (state.position, 0.0), jax.random.split(key(1), 4000))[1]

    points = gibbs(parameters)
    assert info.ok and parameters["num_steps"] < 10
    assert z_score(points["y"] ** 2, 2e4) < 4 < z_score(points["y"] ** 2, 1e4)
    assert z_score(points["x"][:, 0] ** 2, 5e-5) < 4 < z_score(points["x"][:, 0] ** 2, 1e-4)


def test_a_tuned_kernel_moves_the_particles_of_smc(tuned):
    (_, parameters), info = tuned
    kernel, n = inner_kernel(hj.hmc, PAIR, **parameters), 1000
    smc = blackjax.tempered_smc(
        lambda point: conditional(point, 0.0),
        lambda point: point["y"] / 50,
        kernel.step,
        kernel.init,
        {},
        resampling.systematic,
        num_mcmc_steps=4,
    )

    def temper(state, inputs):
        return smc.step(inputs[0], state, inputs[1])[0], None

    start = jax.tree.map(lambda leaf: jnp.repeat(leaf, n // len(leaf), axis=0), info.positions)
    schedule = jax.random.split(key(2), 8), np.linspace(1 / 8, 1, 8)
    state = jax.jit(lambda start: jax.lax.scan(temper, smc.init(start), schedule)[0])(start)
    # The likelihood shifts y ~ N(0, 100²) by 100²/50.
    y, weights = np.asarray(state.particles["y"]), np.asarray(state.weights)
    assert len(np.unique(y)) > 0.9 * n
    assert abs(weights @ y - 200) < 4 * np.linalg.norm(weights * (y - 200)) < 20


def test_a_mass_among_the_parameters_keeps_the_energy():
    kernel = inner_kernel(hj.hmc, hj.Hyperbolic(2), step_size=1e-3, num_steps=1)

    @jax.jit
    def energy_error(x):
        state = kernel.init(x, lambda x: -x[0])
        return kernel.step(key(0), state, lambda x: -x[0], mass=jnp.ones(2))[1].energy_error

    assert abs(energy_error(jnp.array([np.cosh(1), np.sinh(1), 0]))) < 1e-6


def test_bad_arguments_are_refused():
    with pytest.raises(TypeError, match="Do not call it"):
        inner_kernel(hj.hmc(jnp.sum, SPHERE), SPHERE)
    with pytest.raises(ValueError, match="persistence"):
        inner_kernel(hj.hmc, SPHERE, persistence=0.5).init(EAST, jnp.sum)
