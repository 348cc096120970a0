"""Credible regions: the cone round a direction, and the ellipse round a pose."""

import math
from typing import Any

import numpy as np

from homjax.arguments import between
from homjax.extras import require
from homjax.plot.chart import COLORS, INK, chart_of
from homjax.plot.inputs import TOLERANCE, Axes, as_array, as_axes, check_near
from homjax.plot.matrices import as_pair, draw_ellipses
from homjax.plot.sphere import EqualArea, SphereChart, globe
from homjax.plot.trajectories import paths

_MOST_DOTS = 20_000


def cone(mean: Any, radius: Any, *, ax: Axes | None = None, **style: Any) -> Axes:
    """Draw the circle at an angle `radius` from the direction `mean`, such as a summary's.

    Args:
        mean: Points of `Sphere(2)`, with any leading axes.
        radius: An angle in radians, or one for each point.
        ax: Axes that `globe`, `equal_area` or `stereonet` made. By default, a new globe that faces
            the mean.
        **style: Passed to matplotlib's `LineCollection`.
    """
    mean, radius = EqualArea().accept("mean", mean), as_array("radius", radius, (), "an angle")
    if radius.shape not in ((), mean.shape[:-1]) or not np.all((radius >= 0) & (radius <= 3.1416)):
        raise ValueError("radius must be an angle from 0 to π radians, or one for each mean.")
    if ax is None or not isinstance(chart_of(ax), SphereChart):
        middle = mean.reshape(-1, 3).mean(axis=0)
        ax = globe(center=middle if middle.any() else None, ax=ax)
    across = np.linalg.svd(mean[..., None, :])[2][..., 1:, :]
    turn, radius = np.linspace(0, 2 * np.pi, 241), radius[..., None, None]
    ring = np.stack([np.cos(turn), np.sin(turn)], axis=-1) @ across
    rim = np.cos(radius) * mean[..., None, :] + np.sin(radius) * ring
    usual: dict[str, Any] = {"color": COLORS[0], "zorder": 4}
    return paths(rim, ax=ax, **usual | style)


def poses(
    draws: Any = None,
    *,
    mean: Any = None,
    covariance: Any = None,
    prob: float = 0.9,
    pair: tuple[int, int] = (0, 1),
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """Draw points of `SE(n)` from above: each pose's position, its first axis and its ellipse.

    Pass `draws`, or a `mean` and `covariance` as a summary or `laplace` gives them, or all three.

    Args:
        draws: Poses with axes (chain, draw) before those of any `Power`, shown as dots. With a
            `mean`, any axes may come before that mean's.
        mean: Poses with any leading axes. By default the mean of the draws.
        covariance: That of the body twist round each mean. By default the draws give the ellipses.
        prob: The share of a normal law that an ellipse holds.
        pair: The two coordinates of the translation that are shown.
        ax: The axes to draw on.
        **style: Passed to the `LineCollection` of the ellipses.
    """
    if (draws is None and covariance is None) or (mean is None and covariance is not None):
        raise ValueError("There is no spread to draw. Pass draws, or both mean and covariance.")
    size = math.sqrt(-2 * math.log1p(-between("prob", prob, 0, 1)))
    mean = None if mean is None else _poses("mean", mean)
    if draws is not None:
        draws = _poses("draws", draws)
        shape = draws.shape[min(draws.ndim - 2, 2) :] if mean is None else mean.shape
        if draws.shape[-len(shape) :] != shape:
            raise ValueError(f"draws has shape {draws.shape}. Pass draws of the mean's, {shape}.")
        draws = draws.reshape(-1, *shape)
        mean = draws.mean(axis=0) if mean is None else mean
    shown = as_pair(pair, mean.shape[-1] - 1)
    centres, headings = mean[..., shown, -1], mean[..., shown, 0]
    if covariance is None:
        offsets = np.moveaxis(draws[..., shown, -1] - centres, 0, -1)
        spread = offsets @ offsets.mT / len(draws)
    else:
        R = mean[..., shown, :-1]
        spread = R @ _of_translation(covariance, mean) @ R.mT
    # Not a Cholesky factor, since a pose that is held fixed has no spread.
    variances, axes = np.linalg.eigh(spread.reshape(-1, 2, 2))
    roots = size * axes * np.sqrt(np.maximum(variances, 0))[:, None]

    ax = as_axes(ax, (6.0, 4.5))
    ax.set_aspect("equal", adjustable="datalim")
    if draws is not None:
        dots = draws[:: math.ceil(len(draws) * len(roots) / _MOST_DOTS)][..., shown, -1]
        x, y = dots.reshape(-1, 2).T
        ax.scatter(x, y, s=2, color=INK, alpha=0.2, linewidth=0, zorder=1)
    centres, length = centres.reshape(-1, 2), np.linalg.norm(roots, axis=1).max(axis=1).mean()
    tips = centres + 1.5 * length * headings.reshape(-1, 2)
    collection = require("matplotlib.collections", "plot").LineCollection
    ax.add_collection(collection(np.stack([centres, tips], axis=1), color=COLORS[0], zorder=3))
    return draw_ellipses(ax, centres, roots, {"linewidth": 1.2, "zorder": 2} | style)


def _poses(name: str, value: Any) -> np.ndarray:
    what = "points of SE(n), of shape (..., n + 1, n + 1)"
    g = as_array(name, value, (), what)
    if g.ndim < 2 or g.shape[-1] != g.shape[-2] or g.shape[-1] < 3:
        raise ValueError(f"{name} has shape {g.shape}. Pass {what}.")
    R, n = g[..., :-1, :-1], g.shape[-1] - 1
    check_near(name, R.mT @ R - np.eye(n), f"SE({n})")
    check_near(name, g[..., -1, :] - np.eye(n + 1)[-1], f"SE({n})")
    return g


def _of_translation(covariance: Any, mean: np.ndarray) -> np.ndarray:
    """The block of a twist's covariance that moves the body's origin."""
    n = mean.shape[-1] - 1
    shape = (*mean.shape[:-2], n * (n + 1) // 2, n * (n + 1) // 2)
    C = as_array("covariance", covariance, shape, f"one for each mean, of shape {shape}")
    if C.shape != shape or np.linalg.eigvalsh(C).min() < -TOLERANCE * np.abs(C).max():
        raise ValueError(f"covariance must be positive semidefinite, and of shape {shape}.")
    return C[..., -n:, -n:]
