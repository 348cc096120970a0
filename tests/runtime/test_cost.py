"""The cost of a density is read from its program."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.ode import odeint

import homjax as hj
from homjax.runtime import cost
from homjax.runtime.tracing import trace_logdensity
from homjax.search.effort import is_quick


def traced(function):
    return trace_logdensity(function, hj.Sphere(2))


def regression(rows):
    X = np.ones((rows, 3))
    return lambda x: jnp.sum(jax.nn.softplus(X @ x))


def repeated(length):
    return lambda x: jax.lax.scan(lambda y, _: (jnp.sin(y), None), x, length=length)[0].sum()


def decay(x):
    return odeint(lambda y, t: -y * x**2, jnp.ones(3), jnp.arange(2.0))[-1].sum()


@pytest.mark.parametrize(
    ("function", "costly", "unbounded"),
    [
        (regression(100), False, False),
        (regression(50_000), True, False),
        (repeated(10), False, False),
        (repeated(50_000), True, False),
        (lambda x: jnp.linalg.cholesky(x[0] * np.eye(100))[-1, -1], True, False),
        (decay, True, True),
        (lambda x: hj.distributions.VonMisesFisher(x, 3 + x[0]).log_prob(x), False, False),
    ],
)
def test_what_is_costly(function, costly, unbounded):
    density = traced(function)
    assert (cost.is_costly(density), cost.is_unbounded(density)) == (costly, unbounded)


def test_the_search_is_quick_on_a_costly_density_unless_modes_are_wanted():
    cheap, costly = traced(regression(100)), traced(regression(50_000))
    assert is_quick("auto", costly) and is_quick("quick", cheap, multimodal=True)
    assert not is_quick("auto", cheap)
    assert not is_quick("auto", costly, multimodal=True)
    assert not is_quick("thorough", costly)
    with pytest.raises(ValueError, match=r"search.*thorough"):
        is_quick("fast", cheap)
