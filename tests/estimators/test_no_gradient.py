"""Differentiating the draws of `sample` is an error that points to `expectation`."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import homjax as hj
from homjax.runtime.no_gradient import forbid_gradient
from homjax.runtime.tracing import trace
from tests.cases import sample_of

SPHERE = hj.Sphere(1)
KAPPA = np.float64(2.0)


@pytest.fixture(scope="module")
def draws():
    """`sample` as a function of κ, traced once so that every transformation shares its program."""
    weights = jnp.ones(2)
    traced = trace(lambda x: weights @ x, SPHERE, "logdensity")
    options = {"num_chains": 1, "num_warmup": 0, "num_samples": 5}

    def draws(kappa):
        logdensity = dataclasses.replace(traced, data=[kappa * weights])
        return hj.sample(jax.random.key(0), logdensity, SPHERE, **options).draws

    return draws


def stand_in(kappa):
    """What `sample` does with its outputs, at no cost in compilation."""
    return forbid_gradient(jax.lax.stop_gradient(kappa) * jnp.ones(2, complex), kappa).real


TRANSFORMS = {
    "grad": jax.grad,
    "jacfwd": jax.jacfwd,
    "jit(grad)": lambda f: jax.jit(jax.grad(f)),
    "grad(jit)": lambda f: jax.grad(jax.jit(f)),
    "jit(jacfwd)": lambda f: jax.jit(jax.jacfwd(f)),
    "jacfwd(jit)": lambda f: jax.jacfwd(jax.jit(f)),
    "hessian": jax.hessian,
    "vmap(grad)": lambda f: lambda x: jax.vmap(jax.grad(f))(jnp.stack([x, x]))[0],
    "grad(scan)": lambda f: jax.grad(lambda x: jax.lax.map(f, jnp.stack([x, x])).mean()),
}


@sample_of("name", ["jacfwd", "grad(jit)"], "grad", "jit(grad)")
def test_derivative_of_draws_points_to_expectation(draws, name):
    with pytest.raises(TypeError, match=r"homjax\.expectation"):
        TRANSFORMS[name](lambda kappa: draws(kappa).sum())(KAPPA)


def test_stop_gradient_on_draws_is_allowed(draws):
    value, slope = jax.value_and_grad(lambda k: k * jax.lax.stop_gradient(draws(k)).sum())(KAPPA)
    assert slope == pytest.approx(value / KAPPA) and slope != 0


@pytest.mark.parametrize("name", TRANSFORMS)
def test_every_transformation_refuses(name):
    with pytest.raises(TypeError, match=r"homjax\.expectation"):
        TRANSFORMS[name](lambda kappa: (stand_in(kappa) ** 2).sum())(KAPPA)


@pytest.mark.parametrize("name", TRANSFORMS)
def test_every_transformation_allows_stop_gradient(name):
    def constant_draws(kappa):
        return kappa**2 * jax.lax.stop_gradient(stand_in(kappa)).sum()

    def constant_parameters(kappa):
        return kappa**2 * stand_in(jax.lax.stop_gradient(kappa)).sum()

    truth = 8 if name == "hessian" else 16
    assert TRANSFORMS[name](constant_parameters)(KAPPA) == truth
    if name == "jacfwd":  # It cannot know that a tangent will be discarded, and says so.
        with pytest.raises(TypeError, match="except in forward mode"):
            jax.jacfwd(constant_draws)(KAPPA)
    else:
        assert TRANSFORMS[name](constant_draws)(KAPPA) == truth
