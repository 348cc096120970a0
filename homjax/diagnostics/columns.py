"""The reported quantities of a run, as named columns of shape (chain, draw)."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from homjax.arguments import is_traced
from homjax.backend import PyTree
from homjax.diagnostics.variables import library, names_of, pooled
from homjax.spaces import statistics
from homjax.spaces.base import Space

_BLOCK = 2**20  # entries of a temporary array
_ROUNDING = 8  # Draws that differ by no more than this many epsilons are constant.


class Columns(NamedTuple):
    """A quantity of the variable `name`, with `values` of shape (chain, draw, column)."""

    name: str
    quantity: statistics.Quantity
    values: np.ndarray

    def label(self, column: int | np.integer) -> str:
        quantity = self.quantity
        label = f"{quantity.derived}({self.name})" if quantity.derived else self.name
        if index := quantity.subscripts(int(column)):
            label += f"[{', '.join(map(str, index))}]"
        return f"{quantity.part} {label}".lstrip()


def columns_of(
    space: Space | None, draws: PyTree, num_chains: int, root: str = "x"
) -> list[Columns]:
    """What is well defined of points of `space`, or without one, the entries of the draws."""
    draws = pooled(draws)
    with np.errstate(all="ignore"):
        found = statistics.quantities(space, draws) if space else statistics.entries_of(draws)
    names = names_of((quantity.path for quantity in found if quantity.values.size), root)
    return [
        Columns(names[q.path], q, q.values.reshape(num_chains, len(q.values) // num_chains, -1))
        for q in found
        if q.values.size
    ]


def locate(variables: list[Columns], index: int | np.integer) -> tuple[Columns, int]:
    """The variable and its column, for a column that is counted through all the variables."""
    column = int(index)
    for columns in variables:
        if column < columns.values.shape[-1]:
            return columns, column
        column -= columns.values.shape[-1]
    raise IndexError(index)


def blocks(x: np.ndarray, least: int = 16) -> Iterator[np.ndarray]:
    """A few columns at a time, as floats. XLA needs no temporaries, so it gets them all."""
    width = max(math.ceil(_BLOCK / (x.shape[0] * x.shape[1])), least)
    width = x.shape[-1] if is_traced(x) else width
    for start in range(0, x.shape[-1], width):
        block = x[..., start : start + width]
        yield block if block.dtype in (np.float32, np.float64) else block.astype(float)


def is_constant(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Whether values between these bounds vary by rounding alone."""
    rounding = _ROUNDING * np.finfo(low.dtype).eps if low.dtype in (np.float32, np.float64) else 0
    low, high = low.astype(float), high.astype(float)
    return high - low <= rounding * library(low).maximum(abs(low), abs(high))


def as_rows(x: np.ndarray) -> np.ndarray:
    """Columns as (row, chain, draw) in float64. What varies by rounding alone becomes constant."""
    x = np.ascontiguousarray(np.moveaxis(x, -1, 0))
    constant = is_constant(x.min(axis=(1, 2)), x.max(axis=(1, 2))) & np.isfinite(x).all(axis=(1, 2))
    return np.where(constant[:, None, None], x[:, :1, :1], x).astype(np.float64)


def from_circular_mean(angles: np.ndarray, sample: np.ndarray, axis: tuple) -> np.ndarray:
    """Angles in [−π, π], measured from the circular mean of `sample` over `axis`."""
    xp = library(angles)
    sin, cos = (xp.mean(f(sample), axis=axis, keepdims=True) for f in (xp.sin, xp.cos))
    angles = angles - xp.arctan2(sin, cos)
    return angles - 2 * math.pi * xp.round(angles / (2 * math.pi))
