"""The density of a space's measure in normal coordinates, against its uniform law or its own."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import homjax as hj
from homjax.linalg.products import as_real
from homjax.spaces import chart
from homjax.spaces.product import as_space
from tests.cases import exhaustive, sample_of
from tests.catalogue import SPACES

STEPS = -1e-3, 0, 1e-3  # of a finite difference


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
    assert_allclose(found + chart.log_constant(space), expected, atol=1e-8)
    assert_allclose(back, v, atol=1e-8)


@pytest.mark.parametrize("n", [2, 3, pytest.param(4, marks=exhaustive)])
def test_a_pose_stretches_as_its_rotation_and_its_translation_do(n):
    space, v = hj.SE(n), np.random.default_rng(0).normal(size=n * (n + 1) // 2)
    J = jax.jit(jax.jacfwd(lambda v: space.exp(np.eye(n + 1), v)[:n, n]))(v)[:, -n:]
    expected = jax.jit(chart.log_stretch, static_argnums=0)(hj.SO(n), v[:-n])
    found = jax.jit(chart.log_stretch, static_argnums=0)(space, v)
    assert_allclose(found, expected + np.linalg.slogdet(J)[1], atol=1e-10)


def test_an_unknown_volume_is_not_guessed():
    assert chart.log_constant(as_space([hj.Sphere(2), SPACES["flag"]])) is None


@sample_of(
    "space",
    [hj.SO(5), hj.U(3), hj.SU(3), hj.Stiefel(4, 1), hj.Grassmann(5, 4), hj.Grassmann(6, 3)],
    hj.SO(4),
    hj.Stiefel(5, 3),
    hj.Grassmann(5, 2),
    ids=repr,
)
def test_a_closed_stretch_and_its_derivatives_are_those_of_the_chart(space):
    """In the entries of a frame, or of a projector, all points have the same unit of volume."""
    base = space.random(jax.random.key(0))

    def entries(v):
        x, _ = chart.position(space, base, v)
        return as_real(x @ x.T if isinstance(space, hj.Grassmann) else x)

    def measured(v):
        J = jax.jacfwd(entries)(v)
        return jnp.linalg.slogdet(J.T @ J)[1] / 2

    direction = np.random.default_rng(0).normal(size=space.dim) / np.sqrt(space.dim)
    values = jax.jit(jax.vmap(measured))
    closed = jax.jit(lambda t, v: chart.log_stretch(space, v + t * direction))
    derivatives = jax.jit(jax.value_and_grad(jax.grad(closed)))
    for v in np.zeros(space.dim), 1.2 * direction[::-1]:
        origin, behind, here, ahead = values(np.stack([0 * v, *(v + t * direction for t in STEPS)]))
        assert_allclose(closed(0.0, v), here - origin, atol=1e-9)
        expected = (ahead - behind) / (2 * STEPS[2]), (ahead - 2 * here + behind) / STEPS[2] ** 2
        assert_allclose(derivatives(0.0, v), expected, atol=1e-5)


def test_the_chart_on_frames_has_its_inverse_and_agrees_with_exp_to_second_order():
    space = hj.Stiefel(5, 3)
    base, v = space.random(jax.random.key(0)), np.random.default_rng(0).normal(size=space.dim)
    frame_at = jax.jit(lambda v: chart.position(space, base, v)[0])
    assert space.contains(frame_at(3 * v))
    assert_allclose(chart.coordinates(space, base, frame_at(3 * v)), 3 * v, atol=1e-9)
    assert_allclose(frame_at(1e-3 * v), space.exp(base, 1e-3 * v), atol=1e-8)
