import numpy as np
from matplotlib.path import Path
from numpy.testing import assert_allclose
from scipy.linalg import expm

from homjax import plot


def test_a_cone_lies_at_its_angle_from_the_mean():
    (lines,) = plot.cone([0.6, 0, 0.8], 0.3).collections
    assert_allclose(np.linalg.norm(lines.get_segments(), axis=-1), np.sin(0.3))
    means, radii = np.array([[1, 0, 0], [0, 0.6, 0.8]]), np.array([0.2, 0.5])
    (lines,) = plot.cone(means, radii, ax=plot.equal_area()).collections
    (x, y), (u, v) = np.reshape(lines.get_segments(), (2, -1, 2, 2)).T.swapaxes(0, 1)
    areas = np.abs(np.sum(x * v - u * y, axis=0)) / 2
    assert_allclose(areas, 2 * np.pi * (1 - np.cos(radii)), rtol=1e-3)


def test_the_ellipse_of_a_pose_holds_its_share_of_the_positions():
    rng = np.random.default_rng(0)
    root = 0.01 * rng.normal(size=(2, 3, 3)) * [[1], [10], [1]]
    w, a, b = np.moveaxis(root @ rng.normal(size=(4, 1000, 2, 3, 1)), -2, 0)[..., 0]
    steps = np.stack([0 * w, -w, a, w, 0 * w, b, *[0 * w] * 3], axis=-1).reshape(*w.shape, 3, 3)
    mean = np.array([[[0.6, -0.8, 5], [0.8, 0.6, 1], [0, 0, 1]], np.eye(3)])
    draws = mean @ expm(steps)
    for ax in (
        plot.poses(draws, prob=0.8),
        plot.poses(mean=mean, covariance=root @ root.mT, prob=0.8),
    ):
        headings, ellipses = (lines.get_segments() for lines in ax.collections[-2:])
        for i in range(2):
            inside = Path(ellipses[i]).contains_points(draws[:, :, i, :2, 2].reshape(-1, 2))
            assert abs(inside.mean() - 0.8) < 4 * np.sqrt(0.8 * 0.2 / 4000)
        step = headings[0][1] - headings[0][0]
        assert_allclose([headings[0][0], step / np.hypot(*step)], [[5, 1], [0.6, 0.8]], atol=0.02)
