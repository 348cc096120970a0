"""A quick search for the quantities that mix worst, which neither sorts nor transforms the draws.

Each draw is reduced to the side that it lies on of the median and of a quantile in each tail. Like
ranks, these ignore the size of an outlier. The variance of their means over batches then gives an
autocorrelation time: over short batches for slow mixing, and over half chains for disagreement.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from homjax.arguments import is_traced
from homjax.diagnostics.columns import Columns, blocks, from_circular_mean
from homjax.diagnostics.variables import library

_BATCHES = 8  # in each half of a chain
_NARROW = 32  # columns
_WIDE = 256  # columns a pass. With fewer, a long run wastes most of each read from memory.
_SUBSAMPLE = 128  # draws that place the quantiles
_RANKS = np.round(np.array([0, 0.05, 0.25, 0.5, 0.75, 0.95, 1]) * (_SUBSAMPLE - 1)).astype("i4")
_TAIL_WEIGHT = 0.6  # A sign has about this share of the autocorrelation of the rank that it cuts.


class Screen(NamedTuple):
    """Rough measures of each column.

    Attributes:
        time: Long wherever R-hat is high or an ESS is low, and infinite if a draw is not finite.
        reach: How far the shorter tail reaches, in interquartile ranges. A normal one has about 2.
    """

    time: np.ndarray
    reach: np.ndarray


def screen(variables: list[Columns]) -> list[Screen]:
    """It takes a few passes of comparisons over the draws."""
    return [Screen(*found) for found in by_column(_measures, variables)]


def by_column(
    measure: Callable[[np.ndarray, np.ndarray], np.ndarray], variables: list[Columns]
) -> list[np.ndarray]:
    """For each variable, an array (measure, column).

    `measure` takes floats (chain, draw, column) with angles centred, and their rough quantiles at
    0, 5, 25, 50, 75, 95 and 100%.
    """
    # Narrow variables are measured together, as the cost of a call would outweigh that of a pass.
    alike: dict[tuple, list[int]] = {}
    for i, (_, quantity, x) in enumerate(variables):
        alone = i if x.shape[-1] > _NARROW else None
        alike.setdefault((quantity.circular, x.dtype, alone), []).append(i)
    found: dict[int, np.ndarray] = {}
    for (circular, *_), members in alike.items():
        parts = [variables[i].values for i in members]
        xp = library(parts[0])
        x = parts[0] if len(parts) == 1 else xp.concatenate(parts, axis=-1)
        with np.errstate(all="ignore"):
            measures = [measure(*_with_quantiles(block, circular)) for block in blocks(x, _WIDE)]
        ends = np.cumsum([part.shape[-1] for part in parts])
        split = xp.split(xp.concatenate(measures, axis=1), ends[:-1], axis=1)
        found |= dict(zip(members, split, strict=True))
    return [found[i] for i in range(len(variables))]


def _with_quantiles(x: np.ndarray, circular: bool) -> tuple[np.ndarray, np.ndarray]:
    chains, draws, _ = x.shape
    picked = np.divmod(np.linspace(0, chains * draws - 1, _SUBSAMPLE).astype(int), draws)
    if circular:
        x = from_circular_mean(x, x[picked][None], (0, 1))
    return x, library(x).sort(x[picked].T.copy()).T[_RANKS]


def _measures(x: np.ndarray, quantiles: np.ndarray) -> np.ndarray:
    xp, (_, draws, width) = library(x), x.shape
    finite = xp.isfinite(x)
    worst = xp.zeros(width)
    if is_traced(x) or not finite.all():
        worst = xp.where(finite.all(axis=(0, 1)), 0, np.inf)
    if draws < 2:
        return xp.stack([worst, xp.zeros(width)])
    least, low, first, middle, third, high, most = quantiles
    reach = xp.where(third > first, xp.minimum(most - middle, middle - least) / (third - first), 0)

    batches = min(_BATCHES, max(draws // 16, 1))
    length = draws // (2 * batches)
    below, above, upper = (_batch_means(side, batches) for side in (x < low, x > high, x > middle))
    shares = xp.stack([upper, below, above, below + above])

    p = xp.mean(shares, axis=(1, 2))
    short = xp.var(shares, axis=(1, 2), ddof=1) * length
    long = xp.var(xp.mean(shares, axis=2), axis=1, ddof=1) * length * batches
    times = xp.maximum(short, long) / xp.maximum(p * (1 - p), 1e-30)
    longest = xp.maximum(times[0], _TAIL_WEIGHT * times[1:].max(axis=0))
    return xp.stack([xp.maximum(worst, longest), reach])


def _batch_means(flags: np.ndarray, batches: int) -> np.ndarray:
    """Of each half of each chain. The few draws that fill no batch are left out at the start."""
    chains, draws, width = flags.shape
    length = draws // (2 * batches)
    flags = flags[:, draws - 2 * batches * length :].reshape(chains, 2 * batches, length, width)
    counts = flags.view(np.uint8).sum(axis=2, dtype=np.min_scalar_type(length))
    return counts.reshape(2 * chains, batches, width).astype(float) / length
