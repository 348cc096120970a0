"""Chains that start from exact draws stay exact, however badly the kernel is tuned."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import homjax as hj
from homjax.dynamics.hamiltonian import Hamiltonian
from homjax.dynamics.mass import Diagonal
from homjax.kernels.metropolis import metropolis_transition
from homjax.spaces.product import as_space
from tests import targets as t
from tests.truths import Z_LIMIT

CHAINS, STEPS = 20_000, 5

TARGETS = {
    "sphere": lambda: t.product(x=t.von_mises_fisher(3, 4), y=t.gamma(2.0)),
    "frame": lambda: t.matrix_fisher(hj.Stiefel(4, 2), 3, 1),
    "subspace": lambda: t.angular_gaussian(hj.Grassmann(3, 2), 2, 1, 0.6),
    "complex line": lambda: t.angular_gaussian(hj.ComplexProjective(1), 2, 1),
    "groups": lambda: t.product(
        a=t.sharp_matrix_fisher(hj.SO(3), 3, 1, 0.5), b=t.matrix_fisher(hj.SU(2), 2, 1)
    ),
    "unbounded": lambda: t.product(a=t.wishart(2, "lebesgue"), b=t.hyperboloid(2, 0.5)),
}


def bad_tuning(space):
    """A mass with a condition number of 25, on generators fixed at an arbitrary point."""
    space = as_space(space)
    axes = np.linalg.qr(np.random.default_rng(0).normal(size=(space.num_generators,) * 2))[0]
    mass = axes * np.geomspace(0.6, 15, len(axes)) @ axes.T
    return {"mass": mass, "reference": space.random(jax.random.key(5))}


def evolve(target, init, step):
    """The points after a few steps, as 400 groups of chains, and the share of steps that moved."""

    def chain(key, x):
        keys = jax.random.split(key, STEPS + 1)
        state, info = jax.lax.scan(lambda state, key: step(key, state), init(x, keys[0]), keys[1:])
        return state, info.is_accepted

    start = target.exact(np.random.default_rng(0), CHAINS)
    end, moved = jax.jit(jax.vmap(chain))(jax.random.split(jax.random.key(0), CHAINS), start)
    points = getattr(end, "position", end)
    return jax.tree.map(lambda a: a.reshape(20, -1, *a.shape[1:]), points), moved.mean()


@pytest.mark.parametrize(
    ("name", "kernel", "options"),
    [
        ("sphere", hj.hmc, {"num_steps": 3}),
        ("sphere", hj.nuts, {"max_depth": 4}),
        ("sphere", hj.hmc, {"num_steps": 1, "persistence": 0.9, "integrator": hj.omelyan}),
        ("frame", hj.hmc, {"num_steps": 3, "integrator": hj.position_leapfrog}),
        ("frame", hj.nuts, {"max_depth": 3}),
        ("subspace", hj.hmc, {"num_steps": 2, "integrator": hj.force_gradient}),
        ("complex line", hj.hmc, {"num_steps": 2, "integrator": hj.campostrini}),
        ("groups", hj.nuts, {"max_depth": 3}),
        ("unbounded", hj.hmc, {"num_steps": 3}),
    ],
)
def test_a_bad_frame_and_mass_leave_the_distribution_unchanged(name, kernel, options):
    target = TARGETS[name]()
    algorithm = kernel(target.logdensity, target.space, 0.45, **options, **bad_tuning(target.space))
    points, moved = evolve(target, *algorithm)
    assert moved > 0.3
    assert t.z_of(target, points) < Z_LIMIT


@pytest.mark.parametrize(
    ("name", "kernel", "options"),
    [
        ("frame", hj.hmc, {"num_steps": 2, "persistence": 0.8}),
        ("unbounded", hj.nuts, {"max_depth": 3}),
    ],
)
def test_the_papers_frame_leaves_the_distribution_unchanged(name, kernel, options):
    target = TARGETS[name]()
    points, moved = evolve(target, *kernel(target.logdensity, target.space, 0.35, **options))
    assert moved > 0.3
    assert t.z_of(target, points) < Z_LIMIT


def test_the_check_catches_a_mass_matrix_in_a_moving_frame():
    """The tempting mistake: a mass matrix on velocities that turn with the point."""
    target = t.von_mises_fisher(2, 1)
    frame = target.space.frame(jnp.eye(3)[0], False)
    H = Hamiltonian(target.logdensity, target.space, Diagonal(jnp.array([4, 1, 0.1])), frame)

    def step(key, x):
        momentum_key, accept_key = jax.random.split(key)
        start = H.evaluate(x), H.momentum(x, jax.random.normal(momentum_key, (3,)))
        uniform = jax.random.uniform(accept_key)
        (site, _), info = metropolis_transition(H, hj.leapfrog, start, 0.4, 3, uniform)
        return site.Q, info

    assert t.z_of(target, evolve(target, lambda x, key: x, step)[0]) > 2 * Z_LIMIT
