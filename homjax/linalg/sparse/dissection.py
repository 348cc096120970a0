"""Nested dissection (George, 1973), arranged as a few batches of dense fronts of like size."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import scipy  # Its submodules load when first used.

if TYPE_CHECKING:
    from scipy.sparse import csr_array

LEAF = 8  # pieces of no more coordinates are not cut


class Fronts(NamedTuple):
    """A row for each front: the coordinates that it eliminates, and the later ones they touch."""

    own: csr_array
    boundary: csr_array


def dissect(pattern: csr_array, dense: np.ndarray, most_entries: int) -> list[Fronts] | None:
    """Batches of fronts in the order of elimination, or None if the separators are too large."""
    depth = _depths(pattern, dense, most_entries)
    if depth is None:
        return None
    size, deepest = len(depth), depth.max() + 1
    overhead = 2**15 + 8 * size  # what one more batch costs to compile and run, in entries
    hashes = _hashes(size)

    # Successive depths may share their fronts. best[d] is the cheapest way to do depths from d on.
    best: dict[int, tuple[int, list]] = {deepest: (0, [])}
    for top in reversed(range(deepest)):
        inside = np.flatnonzero(depth >= top)
        labels = scipy.sparse.csgraph.connected_components(
            pattern[inside][:, inside], directed=False
        )[1]
        pieces = _members(labels, inside, size)
        boundary = _masked(pieces @ pattern, depth < top)
        b, kind, options = np.diff(boundary.indptr), boundary @ hashes, []
        for stop in range(top + 1, deepest + 1):
            k = pieces @ (depth < stop).astype(int)
            packs = _pack(k, b, kind)
            cost, batches = _batch(packs @ k, b[packs.indices[packs.indptr[:-1]]], overhead)
            stage = [(packs[batch], pieces, depth < stop, boundary) for batch in batches]
            options.append((best[stop][0] + cost, best[stop][1] + stage))
        best[top] = min(options, key=lambda option: option[0])
    return [Fronts(_masked(p @ pieces, own), p @ rim) for p, pieces, own, rim in best[0][1]]


def _depths(pattern: csr_array, dense: np.ndarray, most_entries: int) -> np.ndarray | None:
    """The round in which each coordinate joins a separator: dense rows first and leaves last."""
    size = pattern.shape[0]
    _, first, vertex, weight = np.unique(
        pattern @ _hashes(size), return_index=True, return_inverse=True, return_counts=True
    )
    graph = pattern[first][:, first]  # coordinates with equal patterns are one vertex
    depth = np.full(len(first), size + 1)
    depth[vertex[dense]] = 0
    live, entries = np.flatnonzero(depth), float(len(dense)) ** 2
    for now in range(1, size + 1):
        labels = scipy.sparse.csgraph.connected_components(graph[live][:, live], directed=False)[1]
        total = np.bincount(labels, weight[live])[labels]
        if total.max(initial=0) <= LEAF:
            break
        # Small pieces wait, so that those cut together are alike and need little padding.
        due = total > max(LEAF, total.max() / 2)
        part, labels = live[due], np.unique(labels[due], return_inverse=True)[1]
        cut = _separators(graph[part][:, part], weight[part], labels)
        widths = np.bincount(labels, weight[part] * cut)
        if (entries := entries + float(widths @ widths)) > most_entries:
            return None
        depth[part[cut]] = now
        live = live[(depth[live] > now) & (total > LEAF)]
    return np.unique(depth, return_inverse=True)[1][vertex]


def _separators(graph: csr_array, weight: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """In every connected piece at once, the lightest set of vertices that parts its two ends."""
    n, counts = len(labels), np.bincount(labels)
    last = np.cumsum(counts) - 1
    far = [np.zeros(n)]
    for _ in range(3):  # each breadth-first search starts where the last one ended
        ends = np.lexsort((far[-1], labels))[last]
        far.append(
            scipy.sparse.csgraph.dijkstra(graph, indices=ends, unweighted=True, min_only=True)
        )
    rank = np.argsort(np.lexsort((far[2], far[2] - far[3], labels)))
    along = (last[labels] - rank + 0.5) / counts[labels] - 0.5

    # A minimum cut, with each vertex an edge from entrance to exit, costlier off the middle.
    price = weight * (8 + 16 * abs(along)).astype(int)
    wide = price.sum() + 1
    source, sink = scipy.sparse.csr_array(wide * (along <= -0.15)[None]), wide * (along >= 0.15)
    network = scipy.sparse.block_array(
        [
            [
                None,
                scipy.sparse.diags_array(price, dtype=int),
                scipy.sparse.csr_array((n, 1), dtype=int),
                None,
            ],
            [wide * graph, None, None, scipy.sparse.csr_array(sink[:, None])],
            [source, None, None, None],
            [scipy.sparse.csr_array((1, n), dtype=int), None, None, None],
        ],
        format="csr",
        dtype=np.int32,
    )
    slack = network - scipy.sparse.csgraph.maximum_flow(network, 2 * n, 2 * n + 1).flow
    reached = np.zeros(2 * n + 2, bool)
    reached[
        scipy.sparse.csgraph.breadth_first_order(slack > 0, 2 * n, return_predecessors=False)
    ] = True
    return (reached[:n] & ~reached[n : 2 * n]) | (counts[labels] == 1)


def _pack(k: np.ndarray, b: np.ndarray, kind: np.ndarray) -> csr_array:
    """Join pieces of few coordinates k that have the same wide boundary b, to update it once."""
    order = np.flatnonzero(k)[np.argsort(kind[k > 0], kind="stable")]
    share = (np.cumsum(k[order]) - k[order]) // np.maximum(b[order] // 2, 1)
    is_new = (np.diff(share) != 0) | (np.diff(kind[order]) != 0)
    return _members(np.pad(np.cumsum(is_new), (1, 0)), order, len(k))


def _batch(k: np.ndarray, b: np.ndarray, overhead: int) -> tuple[int, list[np.ndarray]]:
    """Split fronts into batches while that saves more padding than it costs: the cost, and them."""

    def padded(order: np.ndarray) -> np.ndarray:
        """Of each leading part: its entries, its gathers and scatters, and its workspace."""
        K, B = np.maximum.accumulate(k[order]), np.maximum.accumulate(b[order])
        return overhead + np.arange(1, len(order) + 1) * ((K + 8) * (K + B) + B * B // 8)

    def split(order: np.ndarray) -> tuple[int, list[np.ndarray]]:
        heads = padded(order)
        costs = heads + np.pad(padded(order[:0:-1])[::-1], (0, 1))
        if (at := np.argmin(costs) + 1) == len(order):
            return heads[-1], [order]
        small, large = split(order[:at]), split(order[at:])
        return small[0] + large[0], small[1] + large[1]

    return split(np.argsort(k * (k + b), kind="stable"))


def _hashes(size: int) -> np.ndarray:
    """Sums of these, which wrap round, tell sets of coordinates apart."""
    return np.random.default_rng(0).integers(2**63, size=size)


def _members(labels: np.ndarray, items: np.ndarray, size: int) -> csr_array:
    return scipy.sparse.csr_array(
        (np.ones(len(items), bool), (labels, items)), (labels.max() + 1, size)
    )


def _masked(matrix: csr_array, columns: np.ndarray) -> csr_array:
    return matrix @ scipy.sparse.diags_array(columns, dtype=bool, format="csr")
