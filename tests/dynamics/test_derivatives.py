"""Derivatives of trajectories, which are slow to compile.

`make test` runs a sample of the spaces. `make test-exhaustive` runs every space with every
integrator, but for second derivatives takes the integrators in turn. `make test-derivatives` pairs
them all.
"""

import os

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads

import homjax as hj
from homjax.spaces.product import Product
from tests.cases import EXHAUSTIVE, exhaustive
from tests.catalogue import SPACES, bumpy, dense_mass

INTEGRATORS = ["leapfrog", "position_leapfrog", "omelyan", "campostrini", "force_gradient"]


def origin(space):
    """The position at which closed forms divide by zero and eigenvalues repeat."""
    if isinstance(space, Product):
        return space.tree.unflatten(map(origin, space.factors))
    if isinstance(space, hj.Power):
        return jax.tree.map(
            lambda leaf: np.broadcast_to(leaf, space.shape + leaf.shape), origin(space.space)
        )
    if hasattr(space, "base_point"):
        return np.eye(len(space.base_point), dtype=space.template.dtype)
    shape, dtype = space.template.shape, space.template.dtype
    if isinstance(space, hj.Euclidean | hj.Positive | hj.Simplex | hj.Torus):
        return np.zeros(shape)
    if len(shape) == 2:
        return np.eye(*shape, dtype=dtype)
    return np.eye(*shape, dtype=dtype)[int(isinstance(space, hj.DeSitter))]


def outcome(space, integrator, framed):
    """A scalar of the end, as a function of offsets in Q, P, step size, mass and a parameter.

    At zero offsets there is no momentum and no force, so the whole trajectory rests at the origin.
    """
    rng, Q0 = np.random.default_rng(0), origin(space)
    P0, W, probe = rng.normal(size=(3, space.num_generators)) / np.sqrt(space.num_generators)
    fixed = space.frame(Q0, True) if framed else None
    # Only the anchored spaces read the reference, which spares the others a lift.
    options = {"reference": space.point(Q0)} if framed and space.needs_reference else {}
    mass = dense_mass(space) if framed else 1.0
    moved = jax.jit(space.drift)(fixed, Q0, P0, 1e-2 * W)[0]
    direction = jax.tree.map(lambda a, b: 10 * (np.asarray(a) - b), moved, Q0)

    def function(offsets):
        Q = jax.tree.map(lambda a, b: a + offsets[0] * b, Q0, direction)
        end = hj.trajectory(
            bumpy(space, offsets[4]),
            space,
            hj.PhasePoint(Q, offsets[1] * P0),
            0.4 + offsets[2] / 10,
            2,
            integrator=getattr(hj, integrator),
            mass=mass + offsets[3] / 5 * (np.eye(len(P0)) if framed else 1),
            **options,
        )
        return bumpy(space)(space.point(end.Q)) + jnp.sum(probe * end.P) + end.energy_error

    return jax.jit(function)


AT_REST, IN_MOTION = np.zeros(5), np.array([0.3, 1.0, 0.2, 0.4, 0.9])


def differences(function, x, step=3e-6):
    """Central differences of fourth order."""
    near, far = (
        np.array([function(x + h) - function(x - h) for h in width * np.eye(5)])
        for width in (step, 2 * step)
    )
    return (8 * near - far) / (12 * step)


def covering(*sample, every_pair=True):
    """The sample, or if asked, every space with the integrators, and with the frames in turn."""
    pairs = [
        (name, integrator)
        for i, name in enumerate(SPACES)
        for integrator in (INTEGRATORS if every_pair else [INTEGRATORS[i % len(INTEGRATORS)]])
    ]
    every = [
        (name, integrator, i % 2 == 1 and name != "DeSitter(2)")  # It takes no mass matrix.
        for i, (name, integrator) in enumerate(pairs)
    ]
    cases = every if EXHAUSTIVE else sample
    return pytest.mark.parametrize(("name", "integrator", "framed"), cases)


@covering(
    ("ComplexProjective(2)", "leapfrog", True),
    ("Simplex(3)", "position_leapfrog", True),
    ("Hyperbolic(3)", "omelyan", False),
    ("SO(3)", "force_gradient", True),
    ("SU(3)", "leapfrog", False),
    ("Stiefel(3, 2)", "position_leapfrog", True),
    ("SPD(3, measure='lebesgue')", "campostrini", True),
)
def test_gradient_matches_finite_differences(name, integrator, framed):
    both = jax.jit(jax.value_and_grad(outcome(SPACES[name], integrator, framed)))
    for x in AT_REST, IN_MOTION:
        np.testing.assert_allclose(
            both(x)[1], differences(lambda x: both(x)[0], x), atol=1e-6, equal_nan=False
        )
    assert np.all(both(IN_MOTION)[1] != 0)


def test_hessian_matches_finite_differences_of_the_gradient():
    gradient = jax.grad(outcome(SPACES["Sphere(3)"], "omelyan", False))
    both = jax.jit(lambda x: (gradient(x), jax.jacfwd(gradient)(x)))
    for x in AT_REST, IN_MOTION:
        wanted = differences(lambda x: both(x)[0], x)
        np.testing.assert_allclose(both(x)[1], wanted, atol=1e-6, equal_nan=False)


@exhaustive
@covering(every_pair="HOMJAX_EVERY_PAIR" in os.environ)
def test_second_derivatives_in_both_modes(name, integrator, framed):
    function = outcome(SPACES[name], integrator, framed)
    for x in AT_REST, IN_MOTION:
        check_grads(function, (x,), order=2, modes=("fwd", "rev"), eps=3e-6)


@exhaustive
@pytest.mark.parametrize(
    "space", [hj.SO(3, expm="projectors"), hj.SPD(2, "invariant", expm="diagonalize")], ids=repr
)
def test_hessian_at_rest_avoids_the_derivatives_of_eigenvectors(space):
    def corner(t):
        start = origin(space), t * jnp.ones(3)
        return hj.trajectory(lambda x: t * x[0, 1], space, start, 0.4, 2).Q[0, 0]

    values = jax.jit(jax.vmap(corner))(np.array([-1e-4, 0, 1e-4]))
    assert jax.jit(jax.hessian(corner))(0.0) == pytest.approx(1e8 * np.diff(values, 2)[0], 1e-5)


def test_reverse_mode_memory_grows_as_the_square_root_of_the_steps():
    space = hj.Sphere(999)

    def memory(num_steps):
        def end(Q, P):
            return hj.trajectory(lambda x: x[0] ** 2, space, (Q, P), 0.1, num_steps).Q[1]

        compiled = jax.jit(jax.grad(end)).lower(space.template, space.template).compile()
        return compiled.memory_analysis().temp_size_in_bytes

    assert memory(40_000) < 11 * memory(400)
    assert memory(10_000) < 10_000 * 1000 * 8 / 4  # A quarter of the positions alone.
