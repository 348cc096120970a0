"""Training loops whose gradients come from the estimators."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from scipy import special, stats

import homjax as hj
from homjax.estimators.normalizer import log_normalizer
from tests.cases import exhaustive
from tests.truths import Z_LIMIT, matrix_fisher


@exhaustive
def test_fit_recovers_matrix_fisher_parameters():
    F = np.array([[2.0, 1.0, 0.0], [-0.5, 1.5, 0.5], [0.0, -1.0, 0.5]])
    data = matrix_fisher(np.random.default_rng(0), 2000, F, special_group=True)
    optimiser = optax.sgd(1.0, momentum=0.5)

    def loss(F, key):
        log_z = log_normalizer(
            key, lambda R: jnp.sum(F * R), hj.SO(3), num_particles=512, spacing=0.3
        )
        return log_z - jnp.sum(F * data.mean(0))

    def step(carry, key):
        F, state = carry
        updates, state = optimiser.update(jax.grad(loss)(F, key), state)
        return (F + updates, state), F

    start, keys = jnp.zeros((3, 3)), jax.random.split(jax.random.key(0), 150)
    path = jax.lax.scan(step, (start, optimiser.init(start)), keys)[1]

    # Wald's statistic: the information of an exponential family is the covariance of the data.
    information = len(data) * np.cov(data.reshape(-1, 9).T)

    def wald(estimate):
        error = np.ravel(estimate - F)
        return error @ information @ error

    assert wald(path[60:].mean(0)) < stats.chi2.ppf(0.9999, 9) < wald(0.85 * F)


@exhaustive
def test_tempered_gradients_learn_the_weight_of_a_mode_from_a_carried_state():
    def share(logit, key, **options):
        def logdensity(x):  # The poles hold shares σ(±logit), and no trajectory joins them.
            return jnp.logaddexp(logit + 50 * (x[2] - 1), np.log(4) - 200 * (x[2] + 1))

        options |= {"tempering": 6, "num_samples": 100, "return_state": True}
        return hj.expectation(key, lambda x: x[2] > 0, logdensity, hj.Sphere(2), **options)

    def step(carry, key):
        logit, state = carry
        (value, state), slope = jax.value_and_grad(share, has_aux=True)(logit, key, init=state)
        return (logit - 4 * (value - 0.8) * slope, state), (logit, value, slope)

    state = share(-1.0, jax.random.key(0), num_warmup=300)[1]
    keys = jax.random.split(jax.random.key(1), 60)
    logits, values, slopes = np.array(jax.lax.scan(step, (-1.0, state), keys)[1])
    truth = special.expit(logits)
    for errors in (values - truth, slopes - truth * (1 - truth)):
        error = np.std(errors, ddof=1) / np.sqrt(len(errors))
        assert abs(np.mean(errors)) < Z_LIMIT * error < 0.03
    assert abs(np.mean(truth[-20:]) - 0.8) < 0.03
