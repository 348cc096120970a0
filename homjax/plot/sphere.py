"""The sphere S², as a globe and as a map. North is x[2], and longitude runs from x[0] to x[1]."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from homjax.plot.chart import Chart, chart_of, show
from homjax.plot.inputs import Axes, as_array, check_near


def from_angles(longitude: Any, latitude: Any) -> np.ndarray:
    """Unit vectors, from radians."""
    ring = np.cos(latitude)
    parts = ring * np.cos(longitude), ring * np.sin(longitude), np.sin(latitude)
    return np.stack(np.broadcast_arrays(*parts), axis=-1)


def _longitude(x: np.ndarray) -> np.ndarray:
    return np.arctan2(x[..., 1], x[..., 0])


def _unit_vectors(name: str, points: Any) -> np.ndarray:
    points = as_array(name, points, (3,), "points of Sphere(2), of shape (..., 3)")
    check_near(name, np.linalg.norm(points, axis=-1) - 1, "Sphere(2)")
    return points


class SphereChart(Chart):
    """Any picture of `Sphere(2)`."""

    @property
    def whole(self) -> Chart:
        return EqualArea()

    def accept(self, name: str, points: Any) -> np.ndarray:
        return _unit_vectors(name, points)

    def decorate(self, ax: Axes) -> None:
        along, every_30 = np.linspace(-np.pi, np.pi, 241), np.radians(np.arange(-180, 180, 30))
        self.draw_grid(ax, from_angles(every_30[:, None], along / 2))
        self.draw_grid(ax, from_angles(along, every_30[4:9, None]))
        self.draw_rim(ax)


@dataclasses.dataclass(frozen=True)
class Globe(SphereChart):
    """The view from far above `center`, with north up."""

    center: tuple[float, ...]

    @property
    def _basis(self) -> np.ndarray:
        """Rightwards, upwards, and towards the viewer."""
        towards = np.array(self.center)
        east = from_angles(_longitude(towards) + np.pi / 2, 0.0)
        return np.stack([east, np.cross(towards, east), towards])

    def project(self, points: np.ndarray) -> np.ndarray:
        return points @ self._basis[:2].T

    def invert(self, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        depth = 1 - x**2 - y**2
        return np.stack([x, y, np.sqrt(np.abs(depth))], axis=-1) @ self._basis, depth >= 0

    def in_front(self, points: np.ndarray) -> np.ndarray:
        return points @ self._basis[2] >= 0


@dataclasses.dataclass(frozen=True)
class EqualArea(SphereChart):
    """Hammer's projection, on which every region has its area on the unit sphere."""

    size = (8.0, 4.1)
    corner = (math.sqrt(8), math.sqrt(2))

    def project(self, points: np.ndarray) -> np.ndarray:
        ring, half = np.hypot(points[..., 0], points[..., 1]), _longitude(points) / 2
        scale = np.sqrt(2 / (1 + ring * np.cos(half)))
        return np.stack([2 * scale * ring * np.sin(half), scale * points[..., 2]], axis=-1)

    def invert(self, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        z = np.sqrt(np.abs(1 - (x / 4) ** 2 - (y / 2) ** 2))
        longitude, latitude = 2 * np.arctan2(z * x, 4 * z**2 - 2), np.arcsin(np.clip(z * y, -1, 1))
        return from_angles(longitude, latitude), x**2 / 8 + y**2 / 2 <= 1

    def adjacent(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        # A step over a pole also jumps in longitude, by a half turn.
        return np.abs(_longitude(a) - _longitude(b)) < np.pi / 2


def facing(center: Any, points: np.ndarray | None, ax: Axes | None) -> Globe:
    """The globe seen from `center`, or else as `ax` has it, or else from above the points' mean."""
    if center is not None:
        center = as_array("center", center, (3,), "one direction, of shape (3,)")
        if center.ndim > 1 or not center.any():
            raise ValueError(f"center is {center}. Pass one direction, such as (1, 0, 0).")
    elif isinstance(shown := chart_of(ax), Globe):
        return shown
    else:
        center = np.zeros(3) if points is None else points.reshape(-1, 3).mean(axis=0)
        if np.linalg.norm(center) < 0.1:
            center = from_angles(0.4, 0.4)
    return Globe(tuple((center / np.linalg.norm(center)).tolist()))


def globe(
    points: Any = None,
    logdensity: Callable[[Any], Any] | None = None,
    *,
    center: Any = None,
    contours: Any = None,
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """Draw points of `Sphere(2)` and shade a density on a globe. The far side shows faintly.

    Args:
        points: Unit vectors, with any leading axes.
        logdensity: A JAX function of one point. The shade is linear in the density.
        center: The direction that faces the viewer. By default the view that `ax` already has, or
            else the mean of the points.
        contours: Shares of the probability. Each gets the outline of the smallest region that holds
            it. With a `logdensity` they are 0.5, 0.9 and 0.99 by default, and `()` draws none.
            Without one, they are estimated from the points.
        ax: The axes to draw on.
        **style: Passed to `ax.scatter`. `c` and `s` may have the leading axes of `points`.
    """
    points = None if points is None else _unit_vectors("points", points)
    return show(facing(center, points, ax), points, logdensity, ax, style, contours)


def equal_area(
    points: Any = None,
    logdensity: Callable[[Any], Any] | None = None,
    *,
    contours: Any = None,
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """Draw on a map of all of `Sphere(2)`, where the density of dots is that of the points.

    The projection is Hammer's, centred on (1, 0, 0). Arguments are as for `globe`.
    """
    return show(EqualArea(), points, logdensity, ax, style, contours)
