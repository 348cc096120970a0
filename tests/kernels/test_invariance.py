"""Chains that start from exact draws stay exact, however badly the kernel is tuned."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from scipy.sparse import csr_array

import homjax as hj
from homjax.backend import select
from homjax.dynamics.hamiltonian import Hamiltonian
from homjax.dynamics.mass import Cholesky, Diagonal, Either, Metric
from homjax.kernels import algorithms
from homjax.kernels.metropolis import metropolis_transition
from homjax.linalg import sparse
from homjax.spaces.product import as_space
from tests import targets as t
from tests import truths
from tests.cases import exhaustive, sample_of
from tests.truths import Z_LIMIT

pytestmark = pytest.mark.optimised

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


def evolve(target, init, step, chains=CHAINS, share=lambda info: info.is_accepted):
    """The points after a few steps, in groups of chains, and the share of steps that moved."""

    def chain(key, x):
        keys = jax.random.split(key, STEPS + 1)
        state, info = jax.lax.scan(lambda state, key: step(key, state), init(x, keys[0]), keys[1:])
        return state, share(info)

    start = target.exact(np.random.default_rng(0), chains)
    end, moved = jax.jit(jax.vmap(chain))(jax.random.split(jax.random.key(0), chains), start)
    points = getattr(end, "position", end)
    return jax.tree.map(lambda a: a.reshape(20, -1, *a.shape[1:]), points), moved.mean()


@sample_of(
    ("name", "kernel", "options"),
    [
        ("frame", hj.nuts, {"max_depth": 3}),
        ("groups", hj.nuts, {"max_depth": 3}),
        ("groups", hj.hmc, {"num_steps": 3}),
        ("unbounded", hj.hmc, {"num_steps": 3}),
    ],
    *[
        ("sphere", hj.nuts, {"max_depth": 4}),
        ("sphere", hj.hmc, {"num_steps": 1, "persistence": 0.9, "integrator": hj.omelyan}),
        ("frame", hj.hmc, {"num_steps": 3, "integrator": hj.position_leapfrog}),
        ("subspace", hj.hmc, {"num_steps": 2, "integrator": hj.force_gradient}),
        ("complex line", hj.hmc, {"num_steps": 2, "integrator": hj.campostrini}),
    ],
)
def test_a_bad_frame_and_mass_leave_the_distribution_unchanged(name, kernel, options):
    target = TARGETS[name]()
    algorithm = kernel(target.logdensity, target.space, 0.45, **options, **bad_tuning(target.space))
    points, moved = evolve(target, *algorithm)
    assert moved > 0.3
    assert t.z_of(target, points) < Z_LIMIT


@exhaustive
@sample_of(
    ("name", "kernel", "options"),
    [("unbounded", hj.nuts, {"max_depth": 3})],
    ("frame", hj.hmc, {"num_steps": 2, "persistence": 0.8}),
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


@exhaustive
@pytest.mark.parametrize(
    ("form", "precision"), [("dense", "float64"), ("sparse", "float32")], indirect=["precision"]
)
def test_the_cholesky_mass_of_a_bad_hessian_leaves_the_distribution_unchanged(form, precision):
    """The density's own Hessian does not couple the spheres, and this one does, strongly."""
    count, step_size, chains = (4, 0.4, 10_000) if form == "dense" else (128, 0.25, 1000)
    one = t.von_mises_fisher(2, 4)
    target = t.Target(
        hj.Power(one.space, count),
        lambda x: jnp.sum(jax.vmap(one.logdensity)(x)),
        lambda rng, size: one.exact(rng, size * count).reshape(size, count, 3),
    )
    size, rng = target.space.num_generators, np.random.default_rng(0)
    root = sum(np.diag(rng.normal(size=size - k), -k) for k in range(4))
    hessian = jnp.asarray(root @ root.T + np.eye(size), float)
    plan = sparse.analyse(csr_array(root @ root.T), size**2)
    plan = sparse.dense_plan(size) if form == "dense" else plan
    factor = jax.jit(lambda: sparse.cholesky(plan, sparse.recover(plan, hessian.dot), 0.0))()
    assert factor.is_dense == (form == "dense")
    frame = target.space.frame(target.space.random(jax.random.key(5)), True)
    mass = Metric(Either(True, Cholesky(factor), Diagonal(jnp.ones(size))), frame)
    kernel = hj.hmc(target.logdensity, target.space, step_size, 3, mass=mass)
    points, moved = evolve(target, *kernel, chains=chains)
    assert 0.3 < moved < 0.99
    assert t.z_of(target, points, 4000) < Z_LIMIT
    assert t.z_of(one, points.reshape(20, -1, 3)) < Z_LIMIT


def funnel_draws(rng, size):
    z = rng.normal(size=(size, 3))
    return np.column_stack([z[:, 0], np.exp(1.5 * z[:, :1]) * z[:, 1:]])


# The neck is at x[0] < 0.
FUNNEL = t.Target(
    hj.Euclidean(3),
    lambda x: -(x[0] ** 2 + jnp.sum(x[1:] ** 2) * jnp.exp(-3 * x[0])) / 2 - 3 * x[0],
    funnel_draws,
)


def z_in_funnel(points):
    x = np.asarray(points, float)
    z = np.concatenate([x[..., :1], x[..., 1:] * np.exp(-1.5 * x[..., :1])], axis=-1)
    below = stats.norm.cdf(z[..., :1]) < [0.02, 0.1, 0.3]
    truth = [0, 0, 0, 1, 1, 1, 0.02, 0.1, 0.3]
    return truths.z_score(np.concatenate([z, z**2, below], axis=-1), truth)


def test_retries_leave_a_funnel_unchanged(precision):
    kernel = hj.hmc(FUNNEL.logdensity, FUNNEL.space, 0.6, 2, jitter=0, retry=True)

    def saved(info):
        return info.is_accepted & (info.num_integration_steps > 2)

    points, moved_by_retry = evolve(FUNNEL, *kernel, share=saved)
    assert moved_by_retry > 0.05
    assert z_in_funnel(points) < Z_LIMIT


def test_retries_that_keep_their_length_leave_it_unchanged_too(monkeypatch):
    keeping = functools.partial(algorithms.hmc_transition, keeps_length=True)
    monkeypatch.setattr(algorithms, "hmc_transition", keeping)
    kernel = hj.hmc(FUNNEL.logdensity, FUNNEL.space, 0.6, 2, jitter=0, retry=True)

    def saved(info):  # by a retry of six steps, with the way back of two
        return info.is_accepted & (info.num_integration_steps == 10)

    points, moved_by_retry = evolve(FUNNEL, *kernel, share=saved)
    assert moved_by_retry > 0.02 and z_in_funnel(points) < Z_LIMIT


def test_the_check_catches_a_retry_with_no_look_back():
    """The tempting mistake: a plain Metropolis test of the second try."""
    coarse, fine = (
        hj.hmc(FUNNEL.logdensity, FUNNEL.space, *plan, jitter=0) for plan in [(0.6, 2), (0.2, 4)]
    )

    def step(key, state):
        first = coarse.step(key, state)
        return select(
            (first[1].energy_error > 5) & ~first[1].is_accepted, fine.step(key, state), first
        )

    assert z_in_funnel(evolve(FUNNEL, coarse.init, step)[0]) > 2 * Z_LIMIT
