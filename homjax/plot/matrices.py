"""Rotations as the axes they turn, and positive definite matrices as ellipses."""

import math
from typing import Any

import numpy as np

from homjax.arguments import between, count
from homjax.extras import require
from homjax.plot.chart import COLORS, scatter, show
from homjax.plot.inputs import TOLERANCE, Axes, as_array, as_axes, check_near
from homjax.plot.sphere import facing

_LABEL: dict[str, Any] = {
    "ha": "center",
    "va": "center",
    "color": "white",
    "fontweight": "bold",
    "zorder": 5,  # above the draws
}
_BADGE = {"boxstyle": "circle,pad=0.2", "edgecolor": "white", "linewidth": 1.5}
_LABEL_WIDTH = 0.16
_SIDESTEPS = np.array([[0, 0], [1, 0], [-1, 0], [0, 1], [0, -1], [2, 0], [-2, 0], [0, 2]])


def rotations(points: Any, *, center: Any = None, ax: Axes | None = None, **style: Any) -> Axes:
    """Draw points of `SO(3)` on a globe, as the three places to which each sends the axes.

    Column j of every rotation is a dot of colour j, and a spoke ends at that column's mean, so it
    is short where the column is uncertain. Arguments are as for `globe`.
    """
    R = as_array("points", points, (3, 3), "points of SO(3), of shape (..., 3, 3)")
    check_near("points", R.mT @ R - np.eye(3), "SO(3)")
    check_near("points", np.linalg.det(R) - 1, "SO(3)")
    chart = facing(center, R.mT, ax)
    ax = show(chart, None, None, ax, {})
    taken: list[np.ndarray] = []
    for j, (name, color) in enumerate(zip("xyz", COLORS, strict=True)):
        tip = chart.project(R[..., j].reshape(-1, 3).mean(axis=0))
        ax.plot([0, tip[0]], [0, tip[1]], color=color, linewidth=1.5, zorder=2)
        x, y = place = _label_place(tip, taken)
        taken.append(place)
        ax.text(x, y, name, bbox=_BADGE | {"facecolor": color}, **_LABEL)
        scatter(chart, ax, R[..., j], ({} if "c" in style else {"color": color}) | style)
    return ax


def _label_place(tip: np.ndarray, taken: list[np.ndarray]) -> np.ndarray:
    """Halfway along a spoke, or else beside that, clear of the places that are `taken`."""
    places = (tip / 2 + 1.1 * _LABEL_WIDTH * step for step in _SIDESTEPS)
    return next(p for p in places if all(np.linalg.norm(p - q) > _LABEL_WIDTH for q in taken))


def ellipses(
    points: Any,
    *,
    pair: tuple[int, int] = (0, 1),
    center: Any = (0.0, 0.0),
    radius: float = 1.0,
    max_ellipses: int = 100,
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """Draw covariances Σ, points of `SPD(n)`, as the ellipses (y − c)ᵀ Σ⁻¹ (y − c) = radius².

    Args:
        points: Symmetric positive definite matrices, with any leading axes.
        pair: The two variables whose 2 × 2 block is drawn.
        center: The centre c, or one for each matrix.
        radius: The size, in standard deviations.
        max_ellipses: The most to draw, evenly spaced through the draws.
        ax: The axes to draw on.
        **style: Passed to matplotlib's `LineCollection`.
    """
    factors = _factors(points, pair)
    center = as_array("center", center, (2,), "two coordinates, or two for each matrix")
    if center.shape[:-1] not in ((), factors.shape[:-2]):
        raise ValueError(
            f"center has shape {center.shape}. Pass shape (2,) or {factors.shape[:-1]}."
        )
    between("radius", radius, 0, math.inf)
    factors, centers = factors.reshape(-1, 2, 2), np.broadcast_to(center, factors.shape[:-1])
    number = min(len(factors), count("max_ellipses", max_ellipses))
    chosen = np.linspace(0, len(factors) - 1, number).astype(int)
    style = {"linewidth": 0.8, "alpha": min(1, 1.5 / math.sqrt(number))} | style
    centers, roots = centers.reshape(-1, 2)[chosen], radius * factors[chosen]
    return draw_ellipses(as_axes(ax, (4.5, 4.5)), centers, roots, style)


def draw_ellipses(ax: Axes, centers: np.ndarray, roots: np.ndarray, style: dict[str, Any]) -> Axes:
    """The images of the unit circle under each y → center + root y."""
    angle = np.linspace(0, 2 * np.pi, 121)
    curves = centers[:, None] + np.stack([np.cos(angle), np.sin(angle)], axis=-1) @ roots.mT
    lines = require("matplotlib.collections", "plot").LineCollection(curves, color=COLORS[2])
    for name, value in style.items():  # In turn, so that an alias overrides a default.
        lines.set(**{name: value})
    ax.add_collection(lines)
    ax.autoscale_view()
    return ax


def as_pair(pair: Any, n: int) -> np.ndarray:
    """Two different indices below n."""
    index = np.asarray(pair)
    valid = index.shape == (2,) and index.dtype.kind in "iu" and set(pair) <= set(range(n))
    if not valid or pair[0] == pair[1]:
        raise ValueError(f"pair must be two different indices from 0 to {n - 1}, not {pair!r}.")
    return index


def _factors(points: Any, pair: Any) -> np.ndarray:
    """The Cholesky factors of the blocks of `points` on a pair of variables."""
    what = "points of SPD(n) for n of 2 or more, of shape (..., n, n)"
    S = as_array("points", points, (), what)
    if S.ndim < 2 or S.shape[-1] != S.shape[-2] or S.shape[-1] < 2:
        raise ValueError(f"points has shape {S.shape}. Pass {what}.")
    index = as_pair(pair, S.shape[-1])
    block = S[..., index[:, None], index]
    symmetric = np.abs(block - block.mT).max() <= TOLERANCE * np.abs(block).max()
    if not symmetric or np.linalg.eigvalsh(block).min() <= 0:
        raise ValueError("points is not symmetric positive definite. Pass Σ, not a factor of it.")
    return np.linalg.cholesky(block)
