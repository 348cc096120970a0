"""Trajectories, and their energies."""

import math
from typing import Any

import numpy as np

from homjax.arguments import between
from homjax.dynamics.trajectory import Trajectory
from homjax.extras import require
from homjax.plot.chart import COLORS, GRID, INK, chart_of
from homjax.plot.inputs import Axes, as_array, as_axes

_NO_PATH = "Pass the result of homjax.trajectory(..., path=True)."


def paths(
    points: Any, values: Any = None, *, ax: Axes, colorbar: str | None = None, **style: Any
) -> Axes:
    """Draw lines on axes that show a space, such as those that `globe` or `torus` made.

    Args:
        points: A `trajectory(..., path=True)`, or points whose last leading axis runs along a
            line. Any axes before that hold separate lines.
        values: Numbers to colour by, one a point or one a line, such as `energy_error`.
        ax: The axes to draw on, which say what the space is.
        colorbar: The label of a colour bar for `values`. By default there is no bar.
        **style: Passed to matplotlib's `LineCollection`.
    """
    if (chart := chart_of(ax)) is None:
        raise ValueError("ax shows no space. Pass axes that do, such as ax=homjax.plot.globe().")
    points = chart.accept("points", points.Q if isinstance(points, Trajectory) else points)
    if points.ndim < 2 or points.shape[-2] < 2:
        raise ValueError(f"points has shape {points.shape}, so it has no steps. {_NO_PATH}")
    if colorbar is not None and values is None:
        raise ValueError("colorbar labels the colours of `values`. Pass values too.")
    ends, keep, front = chart.segments(points)
    lines = require("matplotlib.collections", "plot").LineCollection(
        ends[keep], color=INK, linewidth=1.4, zorder=2
    )
    if values is not None:
        lines.set(array=_at_midpoints(values, points.shape[:-1])[keep], edgecolor=None)
    lines.set(**style)
    if keep.any():
        lines.set_alpha(style.get("alpha", 1.0) * np.where(front[keep], 1, chart.behind))
    ax.add_collection(lines)
    ax.autoscale_view()
    if colorbar is not None:
        # Apart from the lines, as a colour bar cannot show their array of opacities.
        scale = require("matplotlib.cm", "plot").ScalarMappable(lines.norm, lines.cmap)
        lines.autoscale_None()
        ax.figure.colorbar(scale, ax=ax, label=colorbar, shrink=0.6)
    return ax


def _at_midpoints(values: Any, shape: tuple[int, ...]) -> np.ndarray:
    values = as_array("values", values, (), "one number a point, or one a line")
    if values.shape not in (shape, shape[:-1]):
        raise ValueError(
            f"values has shape {values.shape}. Pass one number a point, of shape {shape}, or one "
            f"a line, of shape {shape[:-1]}."
        )
    values = np.broadcast_to(values if values.shape == shape else values[..., None], shape)
    return (values[..., :-1] + values[..., 1:]).ravel() / 2


def energies(
    trajectory: Trajectory, step_size: float | None = None, *, ax: Axes | None = None
) -> Axes:
    """Draw the potential, kinetic and total energy along a trajectory.

    Args:
        trajectory: A `trajectory(..., path=True)`. With leading axes it holds several, which are
            drawn one after another.
        step_size: The time of one step. Without it, the horizontal axis counts steps.
        ax: The axes to draw on.
    """
    if not isinstance(trajectory, Trajectory) or np.ndim(trajectory.potential) == 0:
        raise TypeError(f"trajectory has no steps to draw. {_NO_PATH}")
    unit = 1 if step_size is None else between("step_size", step_size, -math.inf, math.inf)
    steps = np.shape(trajectory.potential)[-1] - 1
    V, T = (
        np.reshape(part, (-1, steps + 1)) for part in (trajectory.potential, trajectory.kinetic)
    )
    time = float(unit) * (steps * np.arange(len(V))[:, None] + np.arange(steps + 1))

    def with_gaps(rows: np.ndarray) -> np.ndarray:
        return np.pad(rows, ((0, 0), (0, 1)), constant_values=np.nan).ravel()[:-1]

    ax = as_axes(ax, (6.5, 3.2))
    curves = ("potential", V, COLORS[2]), ("kinetic", T, COLORS[0]), ("total", V + T, INK)
    for label, energy, color in curves:
        ax.plot(with_gaps(time), with_gaps(np.asarray(energy)), color=color, label=label)
    for start in time[1:, 0]:
        ax.axvline(start, color=GRID, linewidth=0.5)
    ax.set(xlabel="step" if step_size is None else "time", ylabel="energy", xmargin=0)
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, frameon=False, borderpad=0)
    return ax
