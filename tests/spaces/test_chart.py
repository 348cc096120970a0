"""The density of a space's measure in normal coordinates, against its uniform law or its own."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import homjax as hj
from homjax.spaces import chart
from homjax.spaces.product import as_space
from tests.cases import exhaustive, sample_of
from tests.catalogue import SPACES


@sample_of(
    "space",
    [hj.RealProjective(2), hj.SU(2), hj.U(2), hj.SO(4), hj.Stiefel(3, 2), hj.Grassmann(4, 2)],
    hj.ComplexProjective(2),
    hj.SO(3),
    as_space({"a": hj.Torus(1), "b": hj.Power(hj.Sphere(2), 2)}),
    ids=repr,
)
def test_uniform_points_have_the_density_in_normal_coordinates(space):
    """A normal law that lies within the cut locus has mass 1, by importance sampling."""
    scale = 0.35 if space.dim < 5 else 0.7

    @jax.jit
    @jax.vmap
    def draw(key):
        v = chart.coordinates(space, space.lift(space.origin), space.lift(space.random(key)))
        return v, chart.log_stretch(space, v)

    v, stretch = map(np.asarray, draw(jax.random.split(jax.random.key(0), 40_000)))
    ratio = np.exp(stats.norm.logpdf(v, 0, scale).sum(1) - chart.log_constant(space))
    weights = np.nan_to_num(ratio / np.exp(stretch))
    error = stats.sem(weights)
    assert abs(weights.mean() - 1) < 4 * error < 0.15
    assert np.nansum(ratio) / len(v) < weights.mean() * 0.98  # The stretch matters.


@sample_of("name", ["Correlation(4)", "Hyperbolic(3)"], "Simplex(3)", "SPD(3, measure='lebesgue')")
def test_the_density_agrees_with_the_jacobian_of_global_coordinates(name):
    space = SPACES[name]

    @jax.jit
    def both(base, v):
        def coordinates(v):
            return space.coordinates(space.point(chart.position(space, base, v)[0]))

        J, log_jacobian = jax.jacfwd(coordinates, has_aux=True)(v)
        Q, volume = chart.position(space, base, v)
        expected = log_jacobian + jnp.linalg.slogdet(J)[1]
        return volume + chart.log_stretch(space, v), expected, chart.coordinates(space, base, Q)

    v = np.random.default_rng(0).normal(size=space.dim)
    found, expected, back = both(space.lift(space.random(jax.random.key(0))), v)
    np.testing.assert_allclose(found + chart.log_constant(space), expected, atol=1e-8)
    np.testing.assert_allclose(back, v, atol=1e-8)


@pytest.mark.parametrize("n", [2, 3, pytest.param(4, marks=exhaustive)])
def test_a_pose_stretches_as_its_rotation_and_its_translation_do(n):
    space, v = hj.SE(n), np.random.default_rng(0).normal(size=n * (n + 1) // 2)
    J = jax.jit(jax.jacfwd(lambda v: space.exp(np.eye(n + 1), v)[:n, n]))(v)[:, -n:]
    expected = jax.jit(chart.log_stretch, static_argnums=0)(hj.SO(n), v[:-n])
    found = jax.jit(chart.log_stretch, static_argnums=0)(space, v)
    np.testing.assert_allclose(found, expected + np.linalg.slogdet(J)[1], atol=1e-10)


def test_an_unknown_volume_is_not_guessed():
    assert chart.log_constant(as_space([hj.Sphere(2), SPACES["flag"]])) is None
