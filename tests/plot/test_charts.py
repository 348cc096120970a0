"""Points and densities are drawn where they belong."""

from functools import partial

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose

import homjax as hj
from homjax import plot

X, Y, Z = np.eye(3)
DIRECTION = np.array([0.48, -0.64, 0.6])
BOOSTED = np.array([1.5, -1.0, 0.5])

# For each figure: a point, and a density that peaks there.
FIGURES = {
    "globe": (partial(plot.globe, center=(1, -0.3, 0.2)), DIRECTION, lambda x: 30 * x @ DIRECTION),
    "equal_area": (plot.equal_area, DIRECTION, lambda x: 30 * x @ DIRECTION),
    "torus": (plot.torus, np.array([2.0, -1.0]), lambda a: 9 * jnp.cos(a - np.r_[2, -1]).sum()),
    "poincare": (plot.poincare, BOOSTED, lambda x: -9 * x @ (BOOSTED * [1, -1, -1])),
}


def dots(ax):
    return np.asarray(ax.collections[-1].get_offsets())


def rendered(ax, xy):
    """The colour on the canvas at a place in data coordinates."""
    ax.figure.canvas.draw()
    column, row = ax.transData.transform(xy).astype(int)
    return np.asarray(ax.figure.canvas.buffer_rgba())[::-1][row, column, :3]


def test_globe_has_north_up_and_east_right():
    assert_allclose(dots(plot.globe([X, Y, Z], center=X)), [[0, 0], [1, 0], [0, 1]], atol=1e-12)
    assert_allclose(dots(plot.globe([X, Z], center=3 * Y)), [[-1, 0], [0, 1]], atol=1e-12)


def test_globe_from_a_pole_is_not_mirrored():
    assert np.linalg.det(dots(plot.globe([X, Y], center=Z))) == pytest.approx(1)


def test_globe_faces_the_points_and_keeps_its_view():
    ax = plot.globe(DIRECTION)
    assert_allclose(dots(ax), [[0, 0]], atol=1e-12)
    assert_allclose(dots(plot.globe(Z, ax=ax)), [[0, 0.8]], atol=1e-12)
    ax.clear()
    assert_allclose(dots(plot.globe(Z, ax=ax)), [[0, 0]], atol=1e-12)


def test_far_side_is_faint():
    ax = plot.globe([DIRECTION, -DIRECTION], center=X, s=200)
    near, far = (rendered(ax, xy).mean() for xy in dots(ax))
    assert near < 80 and 180 < far < 240


def test_map_places_landmarks():
    root = np.sqrt(2)
    expected = [[0, 0], [0, root], [2 / np.sqrt(1 + 1 / root), 0], [2 * root, 0]]
    assert_allclose(dots(plot.equal_area([X, Z, Y, [-1, 0, 0]])), expected, atol=1e-12)


@pytest.mark.parametrize("center", [X, DIRECTION, np.array([-0.6, 0.48, -0.64])])
def test_map_keeps_the_area_of_a_cap(center):
    u = np.cross(center, Z) / np.linalg.norm(np.cross(center, Z))
    angle = np.linspace(0, 2 * np.pi, 2000)[:, None]
    rim = np.cos(angle) * u + np.sin(angle) * np.cross(center, u)
    x, y = dots(plot.equal_area(np.cos(0.3) * center + np.sin(0.3) * rim)).T
    assert np.trapezoid(x, y) == pytest.approx(2 * np.pi * (1 - np.cos(0.3)), rel=1e-4)


def test_torus_wraps_angles():
    assert_allclose(dots(plot.torus([[1, -2], [4, -7]])), [[1, -2], [4 - 2 * np.pi, 2 * np.pi - 7]])


def test_disc_radius_is_tanh_of_half_the_distance():
    point = [np.cosh(3), 0.6 * np.sinh(3), -0.8 * np.sinh(3)]
    assert_allclose(dots(plot.poincare(point)), np.tanh(1.5) * np.array([[0.6, -0.8]]))


@pytest.mark.parametrize(
    ("space", "point"), [(hj.Hyperbolic(2), BOOSTED), (hj.DeSitter(2), [2.0, 1.0, 2.0])]
)
def test_hyperboloid_has_time_up_and_passes_through_its_points(space, point):
    ax = plot.hyperboloid(space, point, height=point[0], elevation=30)
    assert_allclose(dots(ax), [[point[1], point[0] * np.sqrt(0.75) + point[2] / 2]])
    top_ring = ax.lines[10].get_xydata()
    assert np.linalg.norm(top_ring - dots(ax), axis=1).min() < 0.06


@pytest.mark.parametrize("name", FIGURES)
def test_shade_is_darkest_under_the_mode(name):
    figure, mode, logdensity = FIGURES[name]
    (place,) = dots(figure(mode))
    ax = figure(logdensity=logdensity)
    image, (left, right, bottom, top) = ax.images[0].get_array(), ax.images[0].get_extent()
    row, column = (np.array(np.unravel_index(image.argmax(), image.shape)) + 0.5) / image.shape
    peak = left + column * (right - left), bottom + row * (top - bottom)
    assert_allclose(peak, place, atol=0.02)
    assert rendered(ax, place)[0] < 100 < 200 < rendered(ax, place * [1, -1])[0]


def test_shade_is_the_density_over_its_peak():
    image = plot.equal_area(logdensity=lambda x: 1e4 + 2 * x[2]).images[0].get_array()
    # Pixels have equal areas, so their mean is that of exp(2z − 2) over the sphere.
    assert image.mean() == pytest.approx(np.sinh(2) / 2 / np.exp(2), rel=0.01)


def test_shade_is_zero_where_the_density_is():
    ax = plot.globe(logdensity=lambda x: jnp.where(x[2] > 0, 0.0, -jnp.inf), center=X)
    assert_allclose(ax.images[0].get_array()[[100, 300], 200], [0, 1])


@pytest.mark.parametrize("name", FIGURES)
def test_leading_axes_are_flattened_with_their_colours(name):
    figure, point, _ = FIGURES[name]
    given, colours = plt.subplots()[1], np.arange(24.0).reshape(2, 3, 4)
    ax = figure(jnp.tile(point, (2, 3, 4, 1)).astype("float32"), c=colours, lw=1, ax=given)
    assert ax is given and dots(ax).shape == (24, 2)
    assert_allclose(ax.collections[-1].get_array(), np.arange(24))
