"""The stereonet of geology and palaeomagnetism. x[0] is north, x[1] is east and x[2] is down."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

from homjax.extras import require
from homjax.plot.chart import INK, chart_of, show
from homjax.plot.inputs import Axes
from homjax.plot.regions import cone
from homjax.plot.sphere import SphereChart, from_angles

_HOLE = 0.6  # of an open symbol, over its width


@dataclasses.dataclass(frozen=True)
class Stereonet(SphereChart):
    """Schmidt's net: Lambert's equal-area projection of the lower hemisphere, seen from above."""

    axial: bool
    behind = 0.45

    def project(self, points: np.ndarray) -> np.ndarray:
        if self.axial:
            points = np.where(points[..., 2:] < 0, -points, points)
        return points[..., [1, 0]] / np.sqrt(1 + np.abs(points[..., 2:]))

    def invert(self, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        down = 1 - x**2 - y**2
        stretch = np.sqrt(np.abs(1 + down))
        return np.stack([stretch * y, stretch * x, down], axis=-1), down >= 0

    def in_front(self, points: np.ndarray) -> np.ndarray:
        return (points[..., 2] >= 0) | self.axial

    def adjacent(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        # An axis that leaves at the rim comes back on the other side.
        return ((a[..., 2] < 0) == (b[..., 2] < 0)) | (not self.axial)

    def embed(self, points: np.ndarray) -> np.ndarray:
        if not self.axial:
            return points
        return (points[..., None] * points[..., None, :]).reshape(*points.shape[:-1], 9)

    def mark_behind(self, dots: Any, front: np.ndarray) -> None:
        """As open symbols, which is the field's convention for directions that point up."""
        path = require("matplotlib.path", "plot").Path
        (solid,) = dots.get_paths()
        hole = path(path.unit_circle().vertices * [-_HOLE / 2, _HOLE / 2], path.unit_circle().codes)
        ring = path.make_compound_path(solid, hole)
        dots.set_paths([solid if is_down else ring for is_down in front])

    def decorate(self, ax: Axes) -> None:
        # The meridians and parallels of a globe whose poles are at north and south.
        along, every_10 = np.linspace(-np.pi / 2, np.pi / 2, 91), np.radians(np.arange(-80, 90, 10))
        for curves in from_angles(every_10[:, None], along), from_angles(along, every_10[:, None]):
            self.draw_grid(ax, curves[..., ::-1])
        self.draw_rim(ax)
        for name, (x, y) in {"N": (0, 1), "E": (1, 0), "S": (0, -1), "W": (-1, 0)}.items():
            ax.text(1.07 * x, 1.07 * y, name, color=INK, ha="center", va="center")
        ax.set(xlim=(-1.14, 1.14), ylim=(-1.14, 1.14))


def stereonet(
    points: Any = None,
    logdensity: Callable[[Any], Any] | None = None,
    *,
    axial: bool | None = None,
    radius: Any = None,
    contours: Any = None,
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """Draw directions or axes on the lower hemisphere, in Schmidt's equal-area net.

    x[0] is north, x[1] is east and x[2] is down, as `Sphere(2).from_degrees(inclination,
    declination)` gives them. Plunge and trend go in the same way. A direction that points up is an
    open symbol at its own declination. Other arguments are as for `globe`.

    Args:
        axial: Whether x and −x are the same, so that every axis is drawn by its lower end. By
            default it is as `ax` already has it, or else false.
        radius: The angle in radians of a cone round each point, or one for each.
    """
    if axial is None:
        axial = chart_of(ax) == Stereonet(axial=True)
    if radius is not None and points is None:
        raise ValueError("radius is that of a cone round each point. Pass points too.")
    if axial and callable(one_end := logdensity):
        logdensity = lambda x: jnp.logaddexp(one_end(x), one_end(-x))  # noqa: E731
    ax = show(Stereonet(bool(axial)), points, logdensity, ax, style, contours)
    if radius is not None:
        cone(points, radius, ax=ax, **{name: style[name] for name in {"color"} & style.keys()})
    return ax
