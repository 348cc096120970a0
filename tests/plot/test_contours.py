"""Contours hold the probability that they name, and a stereonet follows its field's conventions."""

import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.contour import ContourSet
from matplotlib.path import Path
from numpy.testing import assert_allclose
from scipy import stats

import homjax as hj
from homjax import plot

X, Y, Z = np.eye(3)


def outlines(ax):
    """From the outermost contour inwards, the vertices of each."""
    (lines,) = (artist for artist in ax.collections if isinstance(artist, ContourSet))
    return [path.vertices[path.codes != Path.CLOSEPOLY] for path in lines.get_paths()]


def test_a_contour_on_the_globe_counts_the_mass_behind_it():
    ax = plot.globe(logdensity=lambda x: 2 * x[0], center=X, contours=(0.3, 0.8, 0.95))
    # The third lies on the far side. The others are circles, on which the height is a quantile.
    for share, curve in zip((0.8, 0.3), outlines(ax), strict=True):
        height = np.sqrt(1 - np.sum(curve**2, axis=1))
        assert_allclose(np.expm1(2 * height - 2) / np.expm1(-4), share, atol=0.005)
    assert {text.get_text() for text in ax.texts} == {"30%", "80%"}


def test_a_wide_component_is_outlined_beside_a_sharp_one_by_default():
    def logdensity(a):
        sharp, wide = -jnp.sum((a - 2) ** 2) / 0.005, -jnp.sum((a + 1) ** 2) / 0.5
        return jnp.logaddexp(sharp + np.log(100), wide)

    _, ninety, _ = outlines(plot.torus(logdensity=logdensity))
    radii = np.linalg.norm(ninety[ninety.max(axis=1) < 1] + 1, axis=1)
    # The level leaves out the share e of the wide half, and e/100 of the sharp one.
    assert_allclose(radii, 0.5 * np.sqrt(-2 * np.log(0.2 / 1.01)), rtol=0.01)


def test_contours_of_draws_reach_across_the_seam():
    angles = stats.norm([np.pi, 0], 0.4).rvs((1500, 2), 0)
    (curve,) = outlines(plot.torus(angles, contours=0.9))
    radii = np.hypot(np.pi - np.abs(curve[:, 0]), curve[:, 1])
    assert_allclose(radii, 0.4 * np.sqrt(-2 * np.log(0.1)), rtol=0.12)
    assert curve[:, 0].min() < -2 < 2 < curve[:, 0].max()


def test_no_contour_is_drawn_that_the_pixels_cannot_measure():
    with pytest.warns(UserWarning, match="narrower than the picture's pixels"):
        ax = plot.torus(logdensity=lambda a: -1e6 * jnp.sum(a**2), contours=0.9)
    assert not ax.collections
    assert not plot.torus(logdensity=lambda a: 0 * a[0]).collections


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"points": X, "contours": 90}, "between 0 and 1"),
        ({"points": X, "contours": 0.9}, "at least 20 points"),
        ({"contours": 0.9}, "Pass one of them"),
        ({"radius": 0.1}, "Pass points too"),
    ],
)
def test_a_mistake_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        plot.stereonet(**options)


def test_a_net_has_north_up_keeps_areas_and_leaves_upward_directions_open():
    x = hj.Sphere(2).from_degrees([0, 0, 90, 30, -30], [0, 90, 0, 180, 180])
    (dots,) = plot.stereonet(x).collections
    half = -np.sqrt(0.5)  # Half of the hemisphere is steeper than 30°.
    assert_allclose(dots.get_offsets(), [[0, 1], [1, 0], [0, 0], [0, half], [0, half]], atol=1e-9)
    rings = [np.sum(path.codes == Path.MOVETO) == 2 for path in dots.get_paths()]
    assert rings == [False] * 4 + [True]


def test_an_axis_is_drawn_by_its_lower_end_and_its_cone_comes_back_across_the_rim():
    axis = np.array([0, 0.995, -0.1]) / np.hypot(0.995, 0.1)
    ax = plot.stereonet(axis, axial=True, radius=0.3)
    dots, cone = ax.collections
    assert dots.get_offsets()[0, 0] < -0.9
    steps = np.array(cone.get_segments())
    assert steps[..., 0].min() < -0.9 < 0.9 < steps[..., 0].max()
    assert np.linalg.norm(np.diff(steps, axis=1), axis=-1).max() < 0.02
    assert plot.stereonet(-Z, ax=ax) is ax


def test_the_contours_of_axes_count_both_ends():
    (curve,) = outlines(plot.stereonet(None, lambda x: -20 * x[2], axial=True, contours=0.9))
    assert_allclose(20 * np.sum(curve**2, axis=1), -np.log(0.1), rtol=0.03)


def test_the_labels_of_rotations_lie_above_the_draws_and_apart():
    ax = plot.rotations(stats.special_ortho_group(3).rvs(500, 0))
    assert min(text.zorder for text in ax.texts) > max(dots.zorder for dots in ax.collections)
    places = np.array([text.get_position() for text in ax.texts])
    assert np.linalg.norm(places - np.roll(places, 1, axis=0), axis=1).min() > 0.15
