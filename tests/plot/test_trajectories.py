import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import homjax as hj
from homjax import plot


def equator(angles):
    return np.stack([np.cos(angles), np.sin(angles), 0 * angles], axis=-1)


@pytest.fixture(scope="module")
def spring():
    """x = cos t, so the potential is ½ cos² t and the kinetic energy ½ sin² t."""
    start = hj.PhasePoint(jnp.ones(1), jnp.zeros(1))
    return hj.trajectory(lambda x: -0.5 * x @ x, hj.Euclidean(1), start, 0.01, 200, path=True)


def test_path_follows_a_trajectory():
    start = hj.PhasePoint(jnp.array([1.0, 0, 0]), jnp.array([0, 0, 1.0]))
    path = hj.trajectory(lambda x: 0 * x[0], hj.Sphere(2), start, 0.1, 10, path=True)
    ends = np.array(plot.paths(path, ax=plot.globe(center=(1, 0, 0))).collections[0].get_segments())
    assert_allclose(ends[:, 1], np.outer(np.sin(0.1 * np.arange(1, 11)), [0, 1]), atol=1e-12)


def test_separate_lines_are_not_joined_and_take_their_own_colours():
    lines = np.array([[[0, 0], [1, 0], [2, 0]], [[0, 1], [1, 1], [2, 1]]])
    for values, colours in ([5, 7], [5, 5, 7, 7]), ([[0, 2, 4], [1, 1, 3]], [1, 3, 1, 2]):
        ax = plot.paths(lines, values, ax=plot.torus(), colorbar="δH")
        ax.figure.canvas.draw()
        (drawn,) = ax.collections
        assert_allclose(np.diff(drawn.get_segments(), axis=1), np.tile([1, 0], (4, 1, 1)))
        assert_allclose(drawn.get_array(), colours)
        assert len(np.unique(drawn.get_edgecolor(), axis=0)) == len(set(colours))
        bar = ax.figure.axes[1]
        assert bar.get_ylabel() == "δH" and bar.get_ylim() == (min(colours), max(colours))


def test_lines_break_at_seams():
    angles = np.linspace(2, 4, 21)
    on_torus = plot.paths(np.stack([0 * angles, angles], axis=1), ax=plot.torus())
    for ax in on_torus, plot.paths(equator(angles), ax=plot.equal_area()):
        ends = np.array(ax.collections[0].get_segments())
        assert len(ends) == 19 and np.abs(np.diff(ends, axis=1)).max() < 0.11


def test_lines_fade_behind_the_globe():
    ax = plot.paths(equator(np.array([0, 1, 2, 3.0])), ax=plot.globe(center=(1, 0, 0)))
    near, *far = ax.collections[0].get_alpha()
    assert near == 1 and max(far) < 0.3


def test_energies_of_a_spring(spring):
    curves = {line.get_label(): line.get_xydata().T for line in plot.energies(spring, 0.01).lines}
    t = np.linspace(0, 2, 201)
    assert_allclose(curves["potential"], [t, np.cos(t) ** 2 / 2], atol=1e-4)
    assert_allclose(curves["kinetic"], [t, np.sin(t) ** 2 / 2], atol=1e-4)
    assert_allclose(curves["total"][1], 0.5, atol=1e-4)


def test_energies_of_several_trajectories_follow_one_another(spring):
    twice = jax.tree.map(lambda leaf: np.stack([leaf, leaf]), spring)
    steps, potential = plot.energies(twice).lines[0].get_xydata().T
    assert_allclose(steps, np.r_[0:201, np.nan, 200:401])
    assert_allclose(potential[202:], potential[:201])
