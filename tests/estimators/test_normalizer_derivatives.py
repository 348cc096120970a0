"""The derivatives of `log_normalizer` against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np

import homjax as hj
from homjax.estimators.normalizer import log_normalizer
from tests.closed_forms import derivative, rotation_fisher_log_z, second_derivative
from tests.truths import Z_LIMIT

KEY = jax.random.key(0)


def test_defaults_reach_matrix_fisher_and_its_first_two_derivatives():
    s = np.array([40.0, 10.0, -5.0])

    def log_z(theta):
        value = log_normalizer(KEY, lambda R: theta * jnp.sum(np.diag(s) * R), hj.SO(3))
        return value, value

    def truth(theta):
        return rotation_fisher_log_z(theta * s)

    (slope, value), (curvature, _) = jax.jvp(jax.grad(log_z, has_aux=True), (1.0,), (1.0,))
    variance = second_derivative(truth, 1.0)
    assert value.shape == () and abs(value - truth(1.0)) < 0.05
    assert abs(slope - derivative(truth, 1.0)) < Z_LIMIT * np.sqrt(variance / 3000)
    # The statistic is nearly χ² with 3 degrees of freedom, of kurtosis 7.
    assert abs(curvature / variance - 1) < Z_LIMIT * np.sqrt(6 / 3000)


def test_jit_and_vmap_give_gradients_of_value_and_weights_and_nan_on_failure():
    def run(kappa):
        def logdensity(x):  # NaN below the equator, in its derivatives too
            return jnp.where(kappa > 0, kappa * jnp.log(x[0]), 0)

        options = {"num_particles": 1024, "max_temperatures": 200, "details": True}
        result = log_normalizer(KEY, logdensity, hj.Sphere(2), **options)
        outputs = jnp.stack([result.value, result.weights @ result.particles[:, 0]])
        return outputs, outputs

    slopes, values = jax.jit(jax.vmap(jax.jacrev(run, has_aux=True)))(jnp.array([2.0, 1e9]))
    # x[0] is Beta(κ + 1, 1). Each tolerance is about four standard errors.
    assert np.all(np.abs(values[0] - np.array([-np.log(6), 3 / 4])) < [0.14, 0.03])
    assert np.all(np.abs(slopes[0] - np.array([-1 / 3, 1 / 16])) < [0.05, 0.016])
    assert np.isnan(values[1]).all() and np.isnan(slopes[1]).all()


def test_a_batch_can_be_differentiated_after_it_is_made():
    """As in a training step. A custom derivative that loses the batch's axis fails in tracing."""

    def log_z(pull):
        return log_normalizer(KEY, lambda x: pull @ x, hj.Sphere(2), num_particles=64)

    step = jax.grad(lambda pulls: jax.vmap(log_z)(pulls).sum())
    assert jax.eval_shape(step, jnp.ones((5, 3))).shape == (5, 3)
