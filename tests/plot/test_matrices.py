import numpy as np
from matplotlib.colors import to_rgba
from numpy.testing import assert_allclose

from homjax import plot

SIGMA = np.array([[4.0, 0.5, -1.5], [0.5, 1.0, 0.0], [-1.5, 0.0, 2.0]])


def test_rotations_show_columns_not_rows():
    cycle = np.array([[0, 0, 1], [1, 0, 0], [0, 1, 0]])  # x to y, y to z, z to x
    ax = plot.rotations(np.tile(cycle, (2, 5, 1, 1)), center=(1, 0, 0))
    places = [1, 0], [0, 1], [0, 0]
    for dots, spoke, place in zip(ax.collections, ax.lines[-3:], places, strict=True):
        assert_allclose(dots.get_offsets(), np.tile(place, (10, 1)), atol=1e-12)
        assert_allclose(spoke.get_xydata(), [[0, 0], place], atol=1e-12)
        assert_allclose(dots.get_facecolor()[0], to_rgba(spoke.get_color()))


def test_rotations_face_all_three_axes():
    ax = plot.rotations(np.diag([-1, -1, 1]))
    assert [dots.get_alpha() for dots in ax.collections] == [1, 1, 1]
    assert_allclose([np.linalg.norm(d.get_offsets()) for d in ax.collections], np.sqrt(2 / 3))


def test_ellipse_is_the_level_set_of_the_chosen_block():
    ax = plot.ellipses(SIGMA, pair=(2, 0), center=(10, -5), radius=2)
    (curve,) = ax.collections[0].get_segments()
    y = curve - [10, -5]
    assert_allclose(np.sum(y @ np.linalg.inv([[2, -1.5], [-1.5, 4]]) * y, axis=1), 4)
    assert_allclose(np.ptp(y, axis=0), 4 * np.sqrt([2, 4]), rtol=1e-3)
    assert ax.get_xlim()[0] < curve[:, 0].min() < curve[:, 0].max() < ax.get_xlim()[1] < 14


def test_ellipses_are_thinned_evenly_with_their_centres():
    index = np.arange(1.0, 10.0).reshape(3, 3, 1)
    ax = plot.ellipses(index[..., None] ** 2 * np.eye(2), center=index * [1, 0], max_ellipses=3)
    spans = [(curve[:, 0].min(), curve[:, 0].max()) for curve in ax.collections[0].get_segments()]
    assert_allclose(spans, [(0, 2), (0, 10), (0, 18)], atol=1e-12)
