"""Checks of what the figures are given."""

from typing import TYPE_CHECKING, Any

import numpy as np

from homjax.arguments import is_traced
from homjax.data import unwrapped
from homjax.extras import require

if TYPE_CHECKING:
    from matplotlib.axes import Axes
else:
    Axes = Any

# Far above float32 rounding, and far below what the eye can see.
TOLERANCE = 1e-3


def as_axes(ax: Axes | None, size: tuple[float, float]) -> Axes:
    """`ax`, or the axes of a new figure of that size in inches."""
    if ax is None:
        return require("matplotlib.pyplot", "plot").subplots(figsize=size, layout="constrained")[1]
    if not isinstance(ax, require("matplotlib.axes", "plot").Axes):
        raise TypeError(
            f"ax must be one matplotlib Axes, not {type(ax).__name__}. Pass one from "
            "plt.subplots(), or leave it out."
        )
    if ax.name != "rectilinear":
        raise ValueError(
            f"ax has the projection {ax.name!r}, but homjax.plot does its own projecting. Make the "
            "axes without `projection`."
        )
    return ax


def as_array(name: str, value: Any, shape: tuple[int, ...], what: str) -> np.ndarray:
    """`value` as finite floats whose last axes are `shape`, which `what` describes."""
    if is_traced(value):
        raise TypeError(f"{name} is traced, so it has no values to draw. Plot outside jax.jit.")
    if hasattr(value, "draws") or isinstance(value, dict):
        raise TypeError(
            f"{name} is a {type(value).__name__}, not an array. Pass result.draws, or one part "
            "of it on a product of spaces."
        )
    value = unwrapped(name, value, matrices=len(shape) != 1)
    try:
        array = np.asarray(value)
    except ValueError:
        raise ValueError(f"{name} has parts of different shapes. Pass one array.") from None
    if array.dtype.kind not in "iuf":
        raise TypeError(f"{name} is not an array of real numbers. Pass {what}.")
    if array.shape[max(array.ndim - len(shape), 0) :] != shape or not array.size:
        raise ValueError(f"{name} has shape {array.shape}. Pass {what}.")
    if not np.isfinite(array).all():
        raise ValueError(f"{name} has entries that are NaN or infinite. Leave those points out.")
    return array.astype(float)


def check_near(name: str, gap: np.ndarray, space: str) -> None:
    """Refuse points that break a constraint of `space` by `gap`."""
    if (worst := np.abs(gap).max()) > TOLERANCE:
        raise ValueError(
            f"{name} is up to {worst:.2g} off {space}. Pass homjax.{space}.project({name})."
        )
