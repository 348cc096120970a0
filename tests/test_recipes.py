"""The recipes of docs/spaces.md, taken from the page, describe the sets and measures they claim."""

import re
from pathlib import Path
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import homjax as hj
from tests.cases import exhaustive
from tests.truths import Z_LIMIT, z_score

KEY = jax.random.key(0)


@pytest.fixture(scope="module")
def page():
    text = (Path(__file__).parents[1] / "docs/spaces.md").read_text("utf-8")
    section, names = text.split("## Recipes")[1].split("\n## ")[0], {"hj": hj, "jnp": jnp}
    for block in re.findall(r"```python\n(.*?)```", section, re.S):
        exec(block, names)
    return SimpleNamespace(**names)


def at_random_copies(space, function, count):
    """The function at random points, and at another copy of each."""

    def both(key):
        x = space.random(key)
        return function(x), function(space.relabel(key, x))

    return map(np.asarray, jax.jit(jax.vmap(both))(jax.random.split(KEY, count)))


def test_a_constant_density_gives_hilbert_schmidt_states(page):
    rho, again = at_random_copies(page.states, page.density_matrix, 2000)
    assert_allclose(rho, again, atol=1e-12)
    # For a qubit they fill the Bloch ball evenly, so the cube of the radius is uniform.
    eigenvalues = np.linalg.eigvalsh(rho)
    assert_allclose(eigenvalues.sum(1), 1)
    cubes = np.diff(eigenvalues).T ** 3
    assert z_score(cubes, 1 / 2) < Z_LIMIT < z_score(cubes, 0.43)


def test_every_copy_gives_the_same_low_rank_matrix(page):
    matrices, again = at_random_copies(page.low_rank, page.matrix, 8)
    assert_allclose(matrices, again, atol=1e-12)
    assert np.all(np.linalg.matrix_rank(matrices) == 2)


def test_every_copy_gives_the_same_essential_matrix_up_to_sign(page):
    E, again = at_random_copies(page.cameras, page.essential, 8)
    assert_allclose(np.linalg.svdvals(E), np.tile([1, 1, 0], (8, 1)), atol=1e-12)
    assert_allclose(np.abs(np.sum(E * again, axis=(1, 2))), 2)


@exhaustive
@pytest.mark.filterwarnings("error::homjax.SamplingWarning")
def test_tomography_agrees_with_the_beta_law_of_one_probability(page):
    def logdensity(a):
        up = page.density_matrix(a)[0, 0].real
        return 9 * jnp.log(up) + 2 * jnp.log1p(-up)

    rho = hj.sample(KEY, logdensity, page.states, keep=page.density_matrix).draws
    up = rho[..., 0, 0].real  # Its prior is Beta(2, 2).
    assert z_score(up, 11 / 15) < Z_LIMIT < z_score(up, 10 / 13)


@exhaustive
@pytest.mark.filterwarnings("error::homjax.SamplingWarning")
def test_a_noisy_matrix_is_fitted_by_its_own_decomposition(page):
    Y = np.random.default_rng(0).normal(size=(6, 4)) * [9, 4, 0.1, 0.1]
    result = hj.sample(KEY, lambda x: -50 * jnp.sum((page.matrix(x) - Y) ** 2), page.low_rank)
    mean, (U, s, Vt) = result.summary().mean, np.linalg.svd(Y)
    assert_allclose(mean["s"], s[:2], atol=0.03)
    assert_allclose(page.matrix(mean), U[:, :2] * s[:2] @ Vt[:2], atol=0.05)


@exhaustive
@pytest.mark.filterwarnings("error::homjax.SamplingWarning")
def test_two_cameras_are_placed_from_their_rays(page):
    truth = {"R": hj.SO(3).exp(np.eye(3), [0.1, -0.3, 0.2]), "t": np.array([0.8, 0, 0.6])}
    points = np.random.default_rng(0).normal([0, 0, 4], 1.5, (40, 3))
    first, second = hj.Sphere(2).project(np.stack([points, points @ truth["R"].T + truth["t"]]))

    def logdensity(x):
        return -jnp.sum(jnp.sum(second @ page.essential(x) * first, axis=1) ** 2) / (2 * 0.003**2)

    mean = hj.sample(KEY, logdensity, page.cameras).summary().mean
    assert page.cameras.distance(mean, truth) < 0.01
