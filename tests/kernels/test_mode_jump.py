"""Exact draws stay exact under jumps from a mixture that fits badly, and not under wrong ones."""

import contextlib
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import homjax as hj
from benchmarks.mixtures import log_sphere_normaliser
from homjax.kernels import mixture as mixtures
from homjax.kernels.mixture import Component, Mixture
from homjax.kernels.mode_jump import mode_jump
from homjax.search.landscape import plain_hamiltonian
from homjax.spaces import chart
from tests import truths
from tests.truths import Z_LIMIT

SIZE, JUMPS, SPHERE = 40_000, 6, hj.Sphere(2)
MEANS = np.array([[0.0, 0.0, 1.0], [0.8, 0.0, -0.6], [0.0, 1.0, 0.0]])
SHARES, CONCENTRATIONS = np.array([0.6, 0.3, 0.1]), np.array([3.0, 12.0, 40.0])
# A half turn, on whose axis the first mode lies.
QUOTIENT = hj.Quotient(SPHERE, jnp.multiply, np.array([[1.0, 1.0, 1.0], [-1.0, -1.0, 1.0]]))


def three_modes(x):
    offsets = np.log(SHARES) - log_sphere_normaliser(2, CONCENTRATIONS)
    return jax.nn.logsumexp(CONCENTRATIONS * (MEANS @ x) + offsets)


def symmetric(x):
    return jnp.logaddexp(three_modes(x), three_modes(x * QUOTIENT.elements[1]))


def exact_draws(seed):
    rng = np.random.default_rng(seed)
    laws = zip(rng.multinomial(SIZE, SHARES), MEANS, CONCENTRATIONS, strict=True)
    return np.concatenate([truths.von_mises_fisher(rng, *law) for law in laws])


def poor_mixture():
    """Its first component reaches past the antipode, and its last row is not in use."""
    bases = SPHERE.project(np.concatenate([MEANS, MEANS[:1]]) + 0.1)
    roots = np.array([1.5, 0.4, 0.2, np.nan])[:, None, None] * np.array([[1, 0], [0.4, 0.8]])
    components = Component(bases, np.full((4, 2), 0.05), roots, np.linalg.inv(roots))
    return jax.tree.map(
        jnp.asarray, Mixture(components, jnp.log(jnp.array([0.7, 0.1, 0.2, 0])), None)
    )


def z_after_jumps(space, logdensity, fresh):
    H, mixture = plain_hamiltonian(space, logdensity), poor_mixture()

    def chain(x, normals, uniforms):
        def jump(at, noise):
            return mode_jump(H, mixture, at, fresh, *noise)

        at, info = jax.lax.scan(jump, H.evaluate(x), (normals, uniforms))
        return at.Q, info.crossed

    rng = np.random.default_rng(0)
    noise = (
        rng.normal(size=(SIZE, JUMPS, mixtures.num_normals(space))),
        rng.random((SIZE, JUMPS, 3)),
    )
    moved, crossed = map(np.asarray, jax.jit(jax.vmap(chain))(exact_draws(1), *noise))
    assert crossed.mean() > 0.03

    def features(x):
        return np.concatenate([x**2, x[:, 2:], x[:, 2:] > 0.9, x[:, :1] * x[:, 1:2]], axis=1)

    return np.abs(stats.ttest_ind(features(moved), features(exact_draws(2))).statistic).max()


@pytest.mark.parametrize("fresh", [True, False])
@pytest.mark.parametrize(("space", "logdensity"), [(SPHERE, three_modes), (QUOTIENT, symmetric)])
def test_exact_draws_stay_exact(space, logdensity, fresh):
    assert z_after_jumps(space, logdensity, fresh) < Z_LIMIT


@contextlib.contextmanager
def without_stretch():
    with mock.patch.object(chart, "log_stretch", lambda space, v: 0.0):
        yield


@contextlib.contextmanager
def all_covered():
    position = mixtures.position
    with mock.patch.object(mixtures, "position", lambda *given: (position(*given)[0], np.True_)):
        yield


@pytest.mark.parametrize(
    ("fault", "space", "logdensity"),
    [(without_stretch, SPHERE, three_modes), (all_covered, QUOTIENT, symmetric)],
)
def test_the_test_has_power(fault, space, logdensity):
    with fault():
        assert z_after_jumps(space, logdensity, fresh=True) > 2 * Z_LIMIT
