"""Maximum likelihood with an unknown normaliser recovers the parameters of exact draws."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from scipy import stats

import homjax as hj
from homjax.estimators.normalizer import log_normalizer
from tests.truths import matrix_fisher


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
