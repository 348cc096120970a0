"""On a `Quotient`, a gradient warns exactly when it lacks the term on a moving edge."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import homjax as hj
from homjax.estimators.edges import watch_edges
from homjax.runtime.tracing import trace
from homjax.search.anchor import Anchor
from tests.cases import exhaustive

AXES = hj.Quotient(hj.Torus(1), lambda g, x: x + np.pi * g, [0, 1])
MIRROR = hj.Quotient(hj.Torus(1), jnp.multiply, [1.0, -1.0])


def warns(function, *arguments):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        jax.block_until_ready(function(*arguments))
        jax.effects_barrier()
    return any("edge between two copies" in str(w.message) for w in caught)


@pytest.mark.parametrize(
    ("space", "kappa", "harmonic", "live", "wanted"),
    [
        (AXES, 0.5, 1, "centre", True),
        (AXES, 0.5, 2, "centre", False),
        (AXES, 0.5, 1, "kappa", False),
        (AXES, 20.0, 1, "centre", False),
        (MIRROR, 0.5, 1, "centre", False),
    ],
    ids=["moving", "invariant", "concentration", "narrow", "mirror"],
)
def test_only_a_jump_on_an_edge_that_moves_is_warned_of(space, kappa, harmonic, live, wanted):
    centre = 1.0
    points = centre + stats.vonmises.rvs(kappa, size=(4000, 1), random_state=0) / 2
    points = np.abs(points) if space is MIRROR else points
    anchor = Anchor(jnp.array([centre]), None)

    def total(value):
        numbers = {"centre": centre, "kappa": kappa} | {live: value}
        density = trace(
            lambda x: numbers["kappa"] * jnp.cos(2 * (x[0] - numbers["centre"])), space, "p"
        )
        f = trace(lambda x: jnp.sin(harmonic * (x[0] - centre)), space, "f")
        return watch_edges(space, density, f, anchor, points)

    assert warns(jax.jit(jax.grad(total)), {"centre": centre, "kappa": kappa}[live]) == wanted


@exhaustive
def test_the_gradient_of_an_expectation_has_that_warning_in_a_batch():
    def mean(t):
        def logdensity(x):
            return 0.5 * jnp.cos(2 * (x[0] - t))

        return hj.expectation(jax.random.key(0), lambda x: jnp.sin(x[0]), logdensity, AXES)

    assert warns(jax.jit(jax.vmap(jax.grad(mean))), jnp.array([0.0, 0.1]))
