"""Contours of probability: the edges of the smallest regions that hold given shares of a law."""

import warnings
from typing import Any, NamedTuple

import numpy as np

from homjax.plot.inputs import as_array

USUAL = (0.5, 0.9, 0.99)

# With a larger share in one pixel, the sum over pixels no longer gives the mass.
_MOST_IN_A_PIXEL = 0.15
_MOST_DRAWS, _LEAST_DRAWS = 2000, 20
_ROWS_AT_ONCE = 1000


class Contours(NamedTuple):
    log_density: np.ndarray  # (y, x), and NaN off the space
    levels: dict[float, float]  # for each share, the log density at its contour


def as_shares(contours: Any) -> tuple[float, ...]:
    """The argument `contours`, checked."""
    if np.size(contours) == 0:
        return ()
    what = "shares of the probability between 0 and 1, such as (0.5, 0.9)"
    shares = as_array("contours", contours, (), what).ravel()
    if not np.all((shares > 0) & (shares < 1)):
        raise ValueError(f"contours is {contours!r}. Pass {what}.")
    return tuple(shares.tolist())


def levels_of_density(
    log_density: np.ndarray, shares: tuple[float, ...], asked: bool
) -> dict[float, float]:
    """From its values on cells of equal area that cover the space. None if they are too coarse."""
    highest_first = np.sort(log_density[np.isfinite(log_density)])[::-1]
    masses = np.exp(highest_first - highest_first[0])
    held = np.cumsum(masses) / np.sum(masses)
    if held[0] > _MOST_IN_A_PIXEL:
        if asked:
            warnings.warn(
                "logdensity has a peak that is narrower than the picture's pixels, so no contours "
                "are drawn. Show its draws, or a cone round it.",
                stacklevel=2,
            )
        return {}
    return {share: highest_first[np.searchsorted(held, share)] for share in shares}


def of_draws(draws: np.ndarray, grid: np.ndarray, shares: tuple[float, ...]) -> Contours:
    """From a kernel estimate. The levels are those above which that share of the draws lie.

    Each draw's kernel reaches to its k-th neighbour, so a wide cluster and a narrow one can share a
    picture. For a normal law, that k gives the usual bandwidth at its centre.

    Args:
        draws: (draw, feature) Points, embedded so that straight distances make sense.
        grid: (y, x, feature) The pixels, embedded alike.
    """
    if len(draws) < _LEAST_DRAWS:
        raise ValueError(
            f"contours needs a logdensity, or at least {_LEAST_DRAWS} points, and there are "
            f"{len(draws)}. Pass more, or leave contours out."
        )
    draws = draws[np.linspace(0, len(draws) - 1, min(len(draws), _MOST_DRAWS)).astype(int)]
    between = _squared_distances(draws, draws)
    neighbour = round(len(draws) ** (2 / 3) / 2)
    variances = np.maximum(np.partition(between, neighbour, axis=1)[:, neighbour], 1e-12)

    def estimate(squares: np.ndarray) -> np.ndarray:
        density = np.exp(-squares / (2 * variances)) @ (1 / variances)
        return np.log(density + np.finfo(float).tiny)

    np.fill_diagonal(between, np.inf)  # A draw's own kernel would lift it above its contour.
    levels = np.quantile(estimate(between), 1 - np.array(shares))
    pixels = grid.reshape(-1, grid.shape[-1])
    blocks = np.array_split(pixels, -(-len(pixels) // _ROWS_AT_ONCE))
    image = np.concatenate([estimate(_squared_distances(block, draws)) for block in blocks])
    return Contours(image.reshape(grid.shape[:-1]), dict(zip(shares, levels, strict=True)))


def _squared_distances(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.sum(a**2, axis=1)[:, None] + np.sum(b**2, axis=1) - 2 * a @ b.T
