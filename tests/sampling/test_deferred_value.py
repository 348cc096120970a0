"""A density with many logarithms is valued at the end of a trajectory alone."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import homjax as hj
from homjax.dynamics.integrators import Integrator
from homjax.runtime.tracing import trace_logdensity
from homjax.sampling.layout import has_many_logarithms
from homjax.search.landscape import plain_hamiltonian

SPHERE = hj.Sphere(2)


def shares(count, logarithm=jnp.log):
    """With the logarithm, the squared coordinates have the law Dirichlet(2.5, 4.5, 6.5)."""
    powers = np.tile([2.0, 4.0, 6.0], (count, 1)) / count
    floor = np.full((count, 3), 1e-30)
    return lambda x: jnp.sum(powers * logarithm(x**2 + floor))


def test_the_rule_counts_logarithms_and_not_other_work():
    def defers_value(logdensity):
        return has_many_logarithms(trace_logdensity(logdensity, SPHERE))

    assert defers_value(shares(200))
    assert defers_value(jax.jit(shares(200)))
    assert not defers_value(shares(10))
    assert not defers_value(shares(200, jnp.sin))


@pytest.mark.parametrize("integrator", [hj.omelyan, hj.position_leapfrog])
def test_the_trajectory_is_the_same(integrator):
    H = plain_hamiltonian(SPHERE, shares(5))
    start = H.evaluate(SPHERE.lift(jnp.array([0.6, 0.48, 0.64]))), jnp.array([0.3, -0.2, 0.1])
    usual, deferred = (
        integrator.integrate(dataclasses.replace(H, defers_value=defers), start, 0.05, 4)
        for defers in (False, True)
    )
    assert abs(usual[0].value - start[0].value) > 1e-3
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-12), usual, deferred)


@pytest.mark.filterwarnings("ignore::homjax.SamplingWarning")  # The signs are eight modes.
def test_sample_takes_the_path_and_is_right(monkeypatch):
    taken, integrate = [], Integrator.integrate

    def noted(self, H, *arguments):
        taken.append(H.defers_value)
        return integrate(self, H, *arguments)

    monkeypatch.setattr(Integrator, "integrate", noted)
    result = hj.sample(jax.random.key(0), shares(200), SPHERE)
    assert taken and all(taken)

    squares = np.asarray(result.draws) ** 2
    batches = squares.reshape(40, -1, 3).mean(axis=1)
    error = batches.std(axis=0, ddof=1) / np.sqrt(len(batches))

    def z_score(concentrations):
        return np.max(np.abs(batches.mean(axis=0) - concentrations / concentrations.sum()) / error)

    assert z_score(np.array([2.5, 4.5, 6.5])) < 4 < z_score(np.array([2.0, 4.0, 6.0]))
    lp = jax.vmap(shares(200))(result.draws[0])
    np.testing.assert_allclose(result.stats["lp"][0], lp, atol=1e-9)
