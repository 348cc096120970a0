"""The rows of a summary: the moments, interval and diagnostics of one quantity."""

import os
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from homjax.diagnostics import convergence
from homjax.diagnostics.columns import Columns, as_rows, from_circular_mean
from homjax.diagnostics.screen import screen

COLUMNS = ("mean", "sd", "lower", "upper", "mcse", "ess_bulk", "ess_tail", "r_hat")

_BLOCK = 2**17  # values at a time, so that the many passes over them stay in the cache
_MOST_THREADS = 8


def tabulate(
    columns: Columns, batch: tuple[int, ...], most: int, prob: float
) -> dict[str, np.ndarray]:
    """The name and the `COLUMNS` of each entry, or of the `most` that seem to mix worst.

    The quantity has the axes `batch` before its own, and so have the `COLUMNS`.
    """
    x, quantity = columns.values, columns.quantity
    first = quantity._replace(values=np.moveaxis(quantity.values, 0, len(batch))[(0,) * len(batch)])
    width = first.values[0].size
    chosen = np.arange(width)
    if width > most:
        times = screen([columns])[0].time.reshape(-1, width)
        failed = np.isinf(times).all(axis=1, keepdims=True)
        chosen = np.sort(np.argsort(-np.where(failed, 0, times).max(axis=0), kind="stable")[:most])
        x = x[..., np.add.outer(width * np.arange(len(times)), chosen).ravel()]
    size = max(_BLOCK // (x.shape[0] * x.shape[1]), 1)

    def block(start: int) -> np.ndarray:
        part = x[..., start : start + size]
        part = part if part.dtype in (np.float32, np.float64) else part.astype(np.float64)
        with np.errstate(all="ignore"):
            return _rows(as_rows(part), quantity.circular, prob)

    with ThreadPoolExecutor(min(os.cpu_count() or 1, _MOST_THREADS)) as pool:
        rows = np.concatenate(list(pool.map(block, range(0, x.shape[-1], size))), axis=1)
    labels = np.array([columns._replace(quantity=first).label(column) for column in chosen])
    return {
        "name": labels,
        **dict(zip(COLUMNS, rows.reshape(-1, *batch, len(chosen)), strict=True)),
    }


def _rows(x: np.ndarray, circular: bool, prob: float) -> np.ndarray:
    if circular:
        resultant = np.mean(np.exp(1j * x), axis=(1, 2))
        mean, length = np.angle(resultant), np.minimum(np.abs(resultant), 1)
        x = from_circular_mean(x, x, (1, 2))
        # The error of the circular mean, by the delta method.
        sd, mcse = np.sqrt(2 * np.log(1 / length)), convergence.mcse(np.sin(x)) / length
    else:
        mean, mcse = np.mean(x, axis=(1, 2)), convergence.mcse(x)
        sd = np.std(x, axis=(1, 2)) * np.sqrt(np.divide(x[0].size, x[0].size - 1))
    interval = np.quantile(x, [(1 - prob) / 2, (1 + prob) / 2], axis=(1, 2))
    interval += mean if circular else 0
    constant = (np.ptp(x, axis=(1, 2)) == 0) & (x.shape[-1] >= convergence.LEAST_DRAWS)
    sd, mcse = np.where(constant, 0, [sd, mcse])
    mixing = convergence.ess_bulk(x), convergence.ess_tail(x), convergence.r_hat(x)
    return np.stack([mean, sd, *interval, mcse, *mixing])
