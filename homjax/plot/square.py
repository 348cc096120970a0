"""The torus, cut open into a square."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from homjax.plot.chart import GRID, Chart, show
from homjax.plot.inputs import Axes, as_array


@dataclasses.dataclass(frozen=True)
class Square(Chart):
    """Two angles in [−π, π)."""

    corner = (np.pi, np.pi)

    @property
    def whole(self) -> Chart:
        return self

    def embed(self, points: np.ndarray) -> np.ndarray:
        return np.concatenate([np.cos(points), np.sin(points)], axis=-1)

    def accept(self, name: str, points: Any) -> np.ndarray:
        return as_array(name, points, (2,), "two angles a point, such as draws[..., [0, 1]]")

    def project(self, points: np.ndarray) -> np.ndarray:
        return (points + np.pi) % (2 * np.pi) - np.pi

    def invert(self, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return np.stack([x, y], axis=-1), np.ones(x.shape, bool)

    def adjacent(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return np.abs(self.project(a) - self.project(b)).max(axis=-1) < np.pi

    def decorate(self, ax: Axes) -> None:
        ticks, labels = np.linspace(-np.pi, np.pi, 5), ["−π", "−π/2", "0", "π/2", "π"]
        for axis, line in (ax.xaxis, ax.axvline), (ax.yaxis, ax.axhline):
            axis.set_ticks(ticks, labels)
            line(0, color=GRID, linewidth=0.4, zorder=1)
        ax.set(xlim=ticks[[0, -1]], ylim=ticks[[0, -1]], xlabel="angle 0", ylabel="angle 1")


def torus(
    points: Any = None,
    logdensity: Callable[[Any], Any] | None = None,
    *,
    contours: Any = None,
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """Draw on `Torus(2)`, as a square whose opposite sides are joined.

    Angles are in radians, and are wrapped into [−π, π). Arguments are as for `globe`.
    """
    return show(Square(), points, logdensity, ax, style, contours)
