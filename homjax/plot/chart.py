"""A flat picture of a two-dimensional space, and the draws and densities on it."""

import abc
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from homjax.extras import require
from homjax.plot.contours import USUAL, Contours, as_shares, levels_of_density, of_draws
from homjax.plot.inputs import Axes, as_axes

INK, GRID = "#22303c", "#8b97a3"
COLORS = ("#d55e00", "#009e73", "#0072b2")
_SHADES = ("#ffffff", "#dcebf3", "#a9d2e3", "#6fb3d2", "#3f8fc0")
_PIXELS, _PIXELS_FOR_DRAWS = 400, 160
_CONTOUR = "#174a7c"


class Chart(abc.ABC):
    """A map from a space to the plane. Charts that draw alike are equal."""

    size = (4.5, 4.5)
    corner = (1.0, 1.0)  # The chart lies between −corner and corner.
    behind = 0.2  # What is left of the opacity of anything on the far side.

    @abc.abstractmethod
    def accept(self, name: str, points: Any) -> np.ndarray:
        """`points` as an array, if they are on the space."""

    @abc.abstractmethod
    def project(self, points: np.ndarray) -> np.ndarray:
        """Where points are drawn."""

    def invert(self, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The points that are drawn at (x, y), and whether any is."""
        raise NotImplementedError

    @property
    def whole(self) -> "Chart | None":
        """A chart of all the space whose pixels have equal areas. Without one, no contours."""
        return None

    def embed(self, points: np.ndarray) -> np.ndarray:
        """Vectors whose straight distances are like those between the points."""
        return points

    def pixels(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """`invert` at the centres of count × count pixels, on axes (y, x)."""
        return self.invert(*np.meshgrid(*_centres(self, count)))

    def mark_behind(self, dots: Any, front: np.ndarray) -> None:
        """Set apart the dots of a scatter that are on the far side. By default they fade."""
        dots.set_alpha(dots.get_alpha() * np.where(front, 1, self.behind))

    def in_front(self, points: np.ndarray) -> np.ndarray:
        """Whether points face the viewer."""
        return np.ones(points.shape[:-1], bool)

    def adjacent(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """Whether the short way from a to b stays clear of the chart's seams."""
        return np.ones(a.shape[:-1], bool)

    @abc.abstractmethod
    def decorate(self, ax: Axes) -> None:
        """Draw the outline and the grid."""

    def segments(self, curves: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The flattened steps of curves `(..., step, point)`, which to keep, and which face us."""
        a, b = (end.reshape(-1, end.shape[-1]) for end in (curves[..., :-1, :], curves[..., 1:, :]))
        ends = np.stack([self.project(a), self.project(b)], axis=1)
        return ends, self.adjacent(a, b), self.in_front(a) & self.in_front(b)

    def draw_grid(self, ax: Axes, curves: np.ndarray) -> None:
        """Faint lines along the near side of `curves`."""
        for curve in curves:
            xy = np.where(self.in_front(curve)[:, None], self.project(curve), np.nan)
            ax.plot(*xy.T, color=GRID, linewidth=0.4, alpha=0.6, zorder=1)

    def draw_rim(self, ax: Axes) -> None:
        """The ellipse that bounds the chart, in place of the axes' own border."""
        angle = np.linspace(0, 2 * np.pi, 361)
        x, y = self.corner
        ax.plot(x * np.cos(angle), y * np.sin(angle), color=INK, linewidth=0.9, zorder=1)
        ax.set(xlim=(-1.02 * x, 1.02 * x), ylim=(-1.02 * y, 1.02 * y))
        ax.set_axis_off()


def chart_of(ax: Any) -> Chart | None:
    """The chart that `ax` shows, if it has one and has not been cleared since."""
    lines = getattr(ax, "lines", ())
    return next((line.homjax_chart for line in lines if hasattr(line, "homjax_chart")), None)


def show(
    chart: Chart,
    points: Any,
    logdensity: Callable[[Any], Any] | None,
    ax: Axes | None,
    style: dict[str, Any],
    contours: Any = None,
) -> Axes:
    """Draw the chart unless `ax` has it already, and then the density and the points."""
    points = None if points is None else chart.accept("points", points)
    image = None if logdensity is None else _log_density(chart, logdensity)
    outlines = _contours(chart, points, logdensity, image, contours)
    ax = as_axes(ax, chart.size)
    if chart_of(ax) is None:
        ax.set_aspect("equal")
        chart.decorate(ax)
        # Kept on an artist, so that clearing the axes forgets it.
        vars(ax.lines[-1]).update(homjax_chart=chart)
    elif chart_of(ax) != chart:
        raise ValueError(f"ax already shows {chart_of(ax)}, not {chart}. Pass other axes.")
    if image is not None:
        _shade(chart, ax, image)
    if outlines is not None:
        _outline(chart, ax, outlines)
    if points is not None:
        scatter(chart, ax, points, style)
    return ax


def scatter(chart: Chart, ax: Axes, points: np.ndarray, style: dict[str, Any]) -> None:
    """Dots that shrink as they grow in number, and fade on the far side."""
    batch, points = points.shape[:-1], points.reshape(-1, points.shape[-1])
    aliases = require("matplotlib.collections", "plot").PathCollection
    style = require("matplotlib.cbook", "plot").normalize_kwargs(style, aliases)
    for name in {"c", "s"} & style.keys():
        if batch and np.shape(style[name])[: len(batch)] == batch:
            style[name] = np.reshape(
                style[name], (len(points), *np.shape(style[name])[len(batch) :])
            )
    size = np.clip(200 / np.sqrt(len(points)), 1, 30)
    defaults: dict[str, float | str] = {"s": size, "linewidth": 0, "zorder": 3}
    if not {"c", "color", "facecolor"} & style.keys():
        defaults["color"] = INK
    alpha = style.pop("alpha", 1.0 if len(points) < 500 else 0.6)
    dots = ax.scatter(*chart.project(points).T, alpha=alpha, **(defaults | style))
    if not (front := chart.in_front(points)).all():
        chart.mark_behind(dots, front)


def _centres(chart: Chart, count: int) -> list[np.ndarray]:
    """The x and the y of the centres of the pixels."""
    return [half * ((2 * np.arange(count) + 1) / count - 1) for half in chart.corner]


def _log_density(chart: Chart, logdensity: Callable[[Any], Any]) -> np.ndarray:
    """Its value at each pixel, and NaN off the space."""
    if not callable(logdensity):
        raise TypeError(f"logdensity must be a function of a point, not {logdensity!r}.")
    points, inside = chart.pixels(_PIXELS)
    values = np.asarray(jax.lax.map(logdensity, points[inside], batch_size=4096))
    if values.ndim != 1 or values.dtype.kind not in "iuf":
        raise ValueError(
            f"logdensity returns {values.dtype}{list(values.shape[1:])}. Return one real number."
        )
    if not np.isfinite(values).any():
        raise ValueError("logdensity is finite nowhere in view. Check it at a point of the space.")
    image = np.full(inside.shape, np.nan)
    image[inside] = values
    return image


def _contours(
    chart: Chart,
    points: np.ndarray | None,
    logdensity: Callable[[Any], Any] | None,
    image: np.ndarray | None,
    asked: Any,
) -> Contours | None:
    """Those of the density if there is one, whose `image` is given, and else of the points."""
    shares = as_shares(asked) if asked is not None else USUAL if logdensity else ()
    if not shares or (whole := chart.whole) is None:
        return None
    if logdensity is not None and image is not None:
        everywhere = image if whole == chart else _log_density(whole, logdensity)
        return Contours(image, levels_of_density(everywhere, shares, asked is not None))
    if points is None:
        raise ValueError("contours outline points or a logdensity. Pass one of them too.")
    grid, inside = chart.pixels(_PIXELS_FOR_DRAWS)
    found = of_draws(chart.embed(points.reshape(-1, points.shape[-1])), chart.embed(grid), shares)
    return found._replace(log_density=np.where(inside, found.log_density, np.nan))


def _outline(chart: Chart, ax: Axes, contours: Contours) -> None:
    image = contours.log_density
    finite = image[np.isfinite(image)]
    # A level at the top of a flat density has no outline, and one may be out of view.
    names = {
        level: f"{100 * share:g}%"
        for share, level in contours.levels.items()
        if finite.min() < level < finite.max()
    }
    if not names:
        return
    image, levels = np.clip(image, finite.min(), finite.max()), sorted(names)
    style: dict[str, Any] = {"colors": _CONTOUR, "linewidths": 0.9, "linestyles": "solid"}
    lines = ax.contour(*_centres(chart, len(image)), image, levels, zorder=4, **style)
    halo = require("matplotlib.patheffects", "plot").withStroke(linewidth=2.5, foreground="white")
    for label in ax.clabel(lines, fmt=names, fontsize="x-small"):
        label.set_path_effects([halo])


def _shade(chart: Chart, ax: Axes, log_density: np.ndarray) -> None:
    density = np.exp(np.minimum(log_density - log_density[np.isfinite(log_density)].max(), 0))
    colors = require("matplotlib.colors", "plot").LinearSegmentedColormap.from_list("", _SHADES)
    (x, y), limits = chart.corner, {"xlim": ax.get_xlim(), "ylim": ax.get_ylim()}
    ax.imshow(density, colors, vmin=0, vmax=1, origin="lower", extent=(-x, x, -y, y), zorder=0)
    ax.set(**limits)
