"""Clusters of points that valleys of low density divide, however unequal their widths.

This is the clustering by persistence of Chazal, Guibas, Oudot and Skraba, on a graph of neighbours
whose edges never join a dense region to a far sparser one.
"""

import numpy as np

_LANDMARKS = 1500
_NEIGHBOURS = 15
_MOST_COLUMNS = 100
_REACH = 1.25  # of an edge, in distances to the last neighbour
_VALLEY = 1.6  # the fall in log density that divides two peaks, well above its noise
_LEAST_SHARE = 0.01
_BLOCK = 2048  # points


def cluster(x: np.ndarray) -> np.ndarray:
    """A label for each row of x, with 0 for the largest cluster."""
    rows = np.linspace(0, len(x) - 1, min(len(x), _LANDMARKS)).astype(int)
    x = _rescaled(x, rows)
    landmarks = np.unique(x[rows], axis=0) if x.size else x[:0]
    if len(landmarks) < 4 * _NEIGHBOURS:
        return np.zeros(len(x), int)
    distance = _distances(landmarks, landmarks)
    np.fill_diagonal(distance, np.inf)
    nearest = np.sort(np.partition(distance, _NEIGHBOURS, axis=1)[:, :_NEIGHBOURS], axis=1)
    radius = nearest[:, -1]
    # Levina and Bickel's estimate of the dimension turns a radius into a density.
    dimension = 1 / np.mean(np.log(radius[:, None] / nearest[:, :-1]))
    linked = distance <= _REACH * np.minimum(radius[:, None], radius)
    peak = _peaks(linked, -max(dimension, 1) * np.log(radius))

    large = np.bincount(peak)[peak] >= max(_NEIGHBOURS, _LEAST_SHARE * len(peak))
    if len(np.unique(peak[large])) < 2:
        return np.zeros(len(x), int)
    landmarks, radius, peak = landmarks[large], radius[large], peak[large]
    blocks = np.array_split(x, -(-len(x) // _BLOCK))
    labels = np.concatenate([peak[_closest(block, landmarks, radius)] for block in blocks])
    _, labels, sizes = np.unique(labels, return_inverse=True, return_counts=True)
    return np.argsort(np.argsort(-sizes))[labels]


def _rescaled(x: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Each column in units of its spread within a cluster, which gaps between them leave alone.

    Of very many columns, those are kept whose values are most clumped.
    """
    ordered = np.sort(x[rows].astype(np.float64), axis=0)
    window = max(len(rows) // 10, 1)
    total = ordered[-1 - window // 4] - ordered[window // 4]
    local = np.median(ordered[window:] - ordered[:-window], axis=0) if len(rows) > 1 else total
    local = np.where(local > 0, local, total / 10)
    rounding = 64 * np.finfo(np.result_type(x, np.float32)).eps * np.max(np.abs(ordered), axis=0)
    usable = np.flatnonzero((total > rounding) & np.isfinite(x).all(axis=0))
    usable = usable[np.argsort(local[usable] / total[usable])[:_MOST_COLUMNS]]
    return (x[:, usable] - ordered[len(rows) // 2, usable]) / local[usable]


def _distances(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    sizes = np.sum(a * a, axis=1)[:, None] + np.sum(b * b, axis=1)
    return np.sqrt(np.maximum(sizes - 2 * a @ b.T, 1e-15 * sizes + 1e-30))


def _peaks(linked: np.ndarray, height: np.ndarray) -> np.ndarray:
    """The peak that each node belongs to, found by lowering a level through the heights."""
    peak, size = np.full(len(height), -1), np.zeros(len(height), int)
    for node in np.argsort(-height):
        above = np.flatnonzero(linked[node] & (peak >= 0))
        own = peak[above[np.argmax(height[above])]] if above.size else node
        for other in sorted(set(peak[above]), key=lambda top: -height[top]):
            low, high = sorted((own, other), key=lambda top: (height[top], top))
            if low != high and (height[low] - height[node] < _VALLEY or size[low] < _NEIGHBOURS):
                peak[peak == low], own = high, high
                size[high] += size[low]
        peak[node] = own
        size[own] += 1
    return peak


def _closest(x: np.ndarray, landmarks: np.ndarray, radius: np.ndarray) -> np.ndarray:
    """The nearest landmark that has the point within its reach, or else the one that almost has."""
    distance = _distances(x, landmarks)
    reached = distance <= 2 * _REACH * radius
    nearest = np.argmin(np.where(reached, distance, np.inf), axis=1)
    return np.where(reached.any(axis=1), nearest, np.argmin(distance / radius, axis=1))
