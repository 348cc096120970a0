"""The hyperbolic plane in the Poincaré disc, and both hyperboloids as surfaces."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from homjax.arguments import between
from homjax.plot.chart import Chart, show
from homjax.plot.inputs import Axes, as_array, check_near
from homjax.spaces.hyperbolic import DeSitter, Hyperbolic

_TURN = np.linspace(0, 2 * np.pi, 121)


def _on_hyperboloid(name: str, points: Any, space: Hyperbolic | DeSitter) -> np.ndarray:
    x = as_array(name, points, (3,), f"points of {space!r}, of shape (..., 3)")
    radius = np.linalg.norm(x[..., 1:], axis=-1)
    if isinstance(space, Hyperbolic):
        check_near(name, x[..., 0] / np.hypot(1, radius) - 1, repr(space))
    else:
        check_near(name, radius / np.hypot(1, x[..., 0]) - 1, repr(space))
    return x


def _revolve(height: Any, radius: Any, angle: Any) -> np.ndarray:
    parts = height, radius * np.cos(angle), radius * np.sin(angle)
    return np.stack(np.broadcast_arrays(*parts), axis=-1)


@dataclasses.dataclass(frozen=True)
class Disc(Chart):
    """The Poincaré disc, where a point at distance r from the origin has radius tanh(r/2)."""

    def accept(self, name: str, points: Any) -> np.ndarray:
        return _on_hyperboloid(name, points, Hyperbolic(2))

    def project(self, points: np.ndarray) -> np.ndarray:
        return points[..., 1:] / (1 + points[..., :1])

    def invert(self, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        gap = 1 - x**2 - y**2
        inside = gap > 1e-3
        points = np.stack([2 - gap, 2 * x, 2 * y], axis=-1) / np.where(inside, gap, 1)[..., None]
        return points, inside

    def decorate(self, ax: Axes) -> None:
        r = np.arange(1.0, 5.0)[:, None]
        self.draw_grid(ax, _revolve(np.cosh(r), np.sinh(r), _TURN))
        self.draw_rim(ax)


@dataclasses.dataclass(frozen=True)
class Surface(Chart):
    """A hyperboloid up to |x[0]| = `height`, with x[0] upwards, seen from `elevation` degrees."""

    space: Hyperbolic | DeSitter
    height: float
    elevation: float

    def accept(self, name: str, points: Any) -> np.ndarray:
        return _on_hyperboloid(name, points, self.space)

    def project(self, points: np.ndarray) -> np.ndarray:
        tilt = math.radians(self.elevation)
        return points @ np.array([[0, math.cos(tilt)], [1, 0], [0, math.sin(tilt)]])

    def decorate(self, ax: Axes) -> None:
        if isinstance(self.space, Hyperbolic):
            s = np.linspace(0, math.acosh(self.height), 61)
            height, radius = np.cosh(s), np.sinh(s)
        else:
            s = np.linspace(-1, 1, 61) * math.asinh(self.height)
            height, radius = np.sinh(s), np.cosh(s)
        self.draw_grid(ax, _revolve(height[::6, None], radius[::6, None], _TURN))
        self.draw_grid(ax, _revolve(height, radius, _TURN[:-1:5, None]))
        ax.set_axis_off()


def poincare(
    points: Any = None,
    logdensity: Callable[[Any], Any] | None = None,
    *,
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """Draw on `Hyperbolic(2)` in the Poincaré disc, with rings at distances 1 to 4 from its centre.

    The shade is the density with respect to hyperbolic area, of which a pixel near the rim holds
    far more than one at the centre. Arguments are as for `globe`.
    """
    return show(Disc(), points, logdensity, ax, style)


def hyperboloid(
    space: Hyperbolic | DeSitter,
    points: Any = None,
    *,
    height: float = 2.5,
    elevation: float = 22.0,
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """Draw `Hyperbolic(2)` or `DeSitter(2)` as a wire surface, with x[0] up and x[1] to the right.

    The wires reach to |x[0]| = `height`, and are seen from `elevation` degrees above the horizon.
    The other arguments are as for `globe`.
    """
    if not isinstance(space, Hyperbolic | DeSitter) or space.n != 2:
        raise ValueError(f"space must be Hyperbolic(2) or DeSitter(2), not {space!r}.")
    between("height", height, 1 if isinstance(space, Hyperbolic) else 0, math.inf)
    between("elevation", elevation, -90, 90)
    return show(Surface(space, float(height), float(elevation)), points, None, ax, style)
